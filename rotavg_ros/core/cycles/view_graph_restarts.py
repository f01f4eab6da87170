"""Re-initialise a view graph's cameras that IRLS has left in the wrong cluster of their edges.

With its neighbours fixed, each edge k of a camera proposes an orientation for it,

    P[k] = N[k] neighbour_R_camera[k]             N[k]: the neighbour's orientation

Each of the most trusted proposals is a hypothesis h, which the camera's other edges vote on:

    log likelihood[h] = Σ_k share[k] (W log(1 + odds(d(P[h], P[k]))) - rate d(P[h], N[k]))
    posterior[h]      ∝ reliability[h] distinctness[h] likelihood[h]

    d             the chordal distance between rotations, 2 sin(angle / 2)
    odds          `inlier_odds`; taken as 0 for k = h
    reliability   how well the neighbour's other edges confirm N[k], from 0 to 1
    distinctness  less than 1 if other neighbours face the same way (Kish's design effect)
    W             Σ weight, where an edge's weight is its reliability times its independence
    share         weight times distinctness, scaled to sum to 1
    rate          of an exponential prior on an edge's angle: photos that match tend to face alike

The camera takes the orientation R, its present one or a hypothesis, with the least expected error
Σ_h posterior[h] d(R, P[h]). That is the posterior's median rather than its mode, so where no
proposals agree, it is the middle one.

There are n cameras and m edges. `level`, the noise level, is two sigmas about one axis, in radians.
"""

from typing import NamedTuple

import numpy as np

from rotavg_ros.core.algebra import so3
from rotavg_ros.core.measurements.edge_table import EdgeTable

_AGREES_WITHIN = 2  # noise levels; four sigmas if the noise is Gaussian
_EXACT_FIT_ODDS = 300  # that an edge without residual is an inlier; even at 6.6 noise levels
_MAX_HYPOTHESES = 48  # for a camera, from its most trusted edges; each is compared with all edges
_MIN_SUPPORT = 0.1  # edges; credited to every neighbour, so that no proposal has the weight 0
_SIMILAR_ANGLE = np.radians(10)  # rad; photos that face the same way within it show much the same
_SIMILAR_CORRELATION = 0.4  # between the errors of a camera's edges to two such photos
_SIMILARITY_SAMPLE = 100  # neighbours that suffice to tell how many are similar
_MAX_EXPONENT = 30  # exp(-30) is as good as zero, and underflow is slow
_RANDOM_DISTANCE = 16 / (3 * np.pi)  # rad, chordal; the mean between unrelated orientations


class _Proposals(NamedTuple):
    """One column for each edge of a camera, the most trusted first."""

    world_R: np.ndarray  # (4, k): P
    neighbour_R: np.ndarray  # (4, k): N
    reliability: np.ndarray  # (k,)
    weight: np.ndarray  # (k,)

    def only(self, columns: slice) -> "_Proposals":
        return _Proposals(
            self.world_R[:, columns],
            self.neighbour_R[:, columns],
            self.reliability[columns],
            self.weight[columns],
        )


def inlier_odds(squared_angles: np.ndarray, level: float) -> np.ndarray:
    """How much likelier a residual is for an inlier than for an outlier.

    Outliers fall anywhere. Inliers have no one precision, so their density falls as the cube of the
    angle, which favours no scale: odds ∝ (1 + angle² / level²)^(-3/2).
    """
    base = 1 + squared_angles / level**2
    return _EXACT_FIT_ODDS / (base * np.sqrt(base))


def reinitialize_cameras(
    edges: EdgeTable, world_R: np.ndarray, trust: np.ndarray, independence: np.ndarray, level: float
) -> np.ndarray:
    """`world_R`, (4, n), with new orientations for cameras that half of their edges disagree with.

    `trust`, (m,), ranks the hypotheses. `independence`, (m,), scales each edge's vote.
    """
    count = world_R.shape[1]
    predicted = so3.multiply(world_R.take(edges.i, axis=1), edges.i_R_j)
    dots = np.einsum("ij,ij->j", predicted, world_R.take(edges.j, axis=1))
    edge_agrees = _squared_distances(dots) < (_AGREES_WITHIN * level) ** 2

    # Every edge is two arcs, (2m,), from a neighbour to a camera: first i -> j, then j -> i.
    arc_neighbour = np.r_[edges.i, edges.j]
    arc_camera = np.r_[edges.j, edges.i]
    arc_agrees = np.tile(edge_agrees, 2)
    degree = np.bincount(arc_camera, minlength=count)
    agreeing = np.bincount(arc_camera, arc_agrees, count)
    disputed = (2 * agreeing <= degree) & (degree > 0)

    # The arcs to disputed cameras, by camera and then by falling trust.
    arcs = np.flatnonzero(disputed[arc_camera])
    arcs = arcs[np.lexsort((-trust[arcs % len(edges)], arc_camera[arcs]))]
    neighbour_R = world_R.take(arc_neighbour[arcs], axis=1)
    neighbour_R_camera = np.hstack([edges.i_R_j, so3.conjugate(edges.i_R_j)]).take(arcs, axis=1)
    # The edge itself is no support: a neighbour that rests on it alone only repeats the camera.
    support = agreeing[arc_neighbour[arcs]] - arc_agrees[arcs] + _MIN_SUPPORT
    reliability = support / (support + 1)
    proposals = _Proposals(
        world_R=so3.multiply(neighbour_R, neighbour_R_camera),
        neighbour_R=neighbour_R,
        reliability=reliability,
        weight=reliability * independence[arcs % len(edges)],
    )
    rate = _angle_prior_rate(edges.i_R_j[3, edge_agrees])

    new_R = world_R.copy()
    for camera, stop in zip(np.flatnonzero(disputed), np.cumsum(degree[disputed]), strict=True):
        own = proposals.only(slice(stop - degree[camera], stop))
        new_R[:, camera] = _best_orientation(world_R[:, camera], own, rate, level)
    return new_R


def _angle_prior_rate(quaternion_w: np.ndarray) -> float:
    """How fast inliers grow rare with their angle, per radian, beyond what chance gives.

    It is fitted to the edges that agree, and is zero if their cameras face every way.
    """
    if not len(quaternion_w):
        return 0.0
    # w is a quaternion's dot product with the identity.
    mean_distance = float(np.sqrt(_squared_distances(quaternion_w)).mean())
    return max(1 / max(mean_distance, _SIMILAR_ANGLE) - 1 / _RANDOM_DISTANCE, 0.0)


def _distinctness(neighbour_R: np.ndarray) -> np.ndarray:
    """One over each neighbour's design effect, (k,): similar photos repeat one mistake."""
    stride = 1 + neighbour_R.shape[1] // _SIMILARITY_SAMPLE
    quats = neighbour_R.astype(np.float32)
    squared = _squared_distances(quats[:, ::stride].T @ quats)  # (sample, k)
    exponent = np.minimum(squared / float(_SIMILAR_ANGLE**2), _MAX_EXPONENT)
    cluster_size = stride * np.exp(-exponent).sum(axis=0)  # by a Gaussian kernel
    return 1 / (1 + _SIMILAR_CORRELATION * np.maximum(cluster_size - 1, 0))


def _best_orientation(
    present_R: np.ndarray, proposals: _Proposals, rate: float, level: float
) -> np.ndarray:
    """The orientation, (4,), with the least expected error."""
    distinctness = _distinctness(proposals.neighbour_R)
    share = proposals.weight * distinctness / (proposals.weight @ distinctness)
    # The present orientation, and then the H hypotheses.
    candidates = np.column_stack([present_R, proposals.world_R[:, :_MAX_HYPOTHESES]])
    squared = _squared_distances(candidates.T @ proposals.world_R).astype(np.float32)  # (1 + H, k)

    evidence = np.log(1 + inlier_odds(squared[1:], level))  # (H, k)
    np.fill_diagonal(evidence, 0)  # That a proposal fits itself proves nothing.
    to_neighbours = np.sqrt(_squared_distances(candidates.T[1:] @ proposals.neighbour_R))  # (H, k)
    # Each edge is evidence, but that the camera faces like its neighbours counts only once.
    log_likelihood = (proposals.weight.sum() * evidence - rate * to_neighbours) @ share
    prior = (proposals.reliability * distinctness)[:_MAX_HYPOTHESES]
    posterior = prior * np.exp(log_likelihood - log_likelihood.max())

    expected_error = np.sqrt(squared[:, :_MAX_HYPOTHESES]) @ posterior  # (1 + H,)
    return candidates[:, expected_error.argmin()]


def _squared_distances(dots: np.ndarray) -> np.ndarray:
    """d², from the dot products of quaternions. For small angles, d is the angle."""
    return 4 * np.maximum(1 - dots**2, 0)
