"""Move the cameras of a view graph that IRLS has left in the wrong cluster of their edges."""

import numpy as np

from rotavg_ros.core.algebra import so3
from rotavg_ros.core.measurements.table import Edges

_AGREES = 2  # noise levels; four sigma if the noise is Gaussian
_ODDS = 300  # that an edge which fits exactly is true; they are even at 6.6 noise levels
_SEATS = 48  # tried for a camera, from its most trusted edges
_UNSUPPORTED = 0.1  # edges; what is credited to a neighbour that no other edge holds in place
_ALIKE = np.radians(10)  # Photos that face the same way within this show much the same view.
_ALIKE_CORRELATION = 0.4  # between the errors of a camera's edges to two such photos
_CENSUS = 100  # neighbours that suffice to tell how many are alike
_RANDOM_TURN = 16 / (3 * np.pi)  # rad, chordal; the mean angle between unrelated orientations


def odds_of_true(squared_angles: np.ndarray, level: float) -> np.ndarray:
    """How much likelier a residual is for a true edge than for a false one.

    False edges fall anywhere. True ones have no one precision, so their density falls as the cube
    of the angle, which favours no scale.
    """
    spread = 1 + squared_angles / level**2
    return _ODDS / (spread * np.sqrt(spread))


def reseat(
    edges: Edges, world_R: np.ndarray, trust: np.ndarray, novelty: np.ndarray, level: float
) -> np.ndarray:
    """Give each camera that half of its edges dispute the seat with the least expected error.

    Every edge proposes a seat for its camera, and the camera's other edges say how likely that is.
    """
    count, own, other = world_R.shape[1], np.r_[edges.j, edges.i], np.r_[edges.i, edges.j]
    predicted = so3.multiply(world_R.take(edges.i, axis=1), edges.i_R_j)
    cosines = np.einsum("ij,ij->j", predicted, world_R.take(edges.j, axis=1))
    agrees = np.tile(_squared_angles(cosines) < (_AGREES * level) ** 2, 2)
    degree, agreeing = np.bincount(own, minlength=count), np.bincount(own, agrees, count)
    doubtful = (2 * agreeing <= degree) & (degree > 0)

    rows = np.flatnonzero(doubtful[own])
    rows = rows[np.lexsort((-trust[rows % len(edges)], own[rows]))]
    other_R_own = np.hstack([edges.i_R_j, so3.conjugate(edges.i_R_j)]).take(rows, axis=1)
    neighbours = world_R.take(other[rows], axis=1)
    votes = so3.multiply(neighbours, other_R_own)
    # A neighbour that only this edge holds in place would merely echo the camera.
    held = agreeing[other[rows]] - agrees[rows] + _UNSUPPORTED
    standing = held / (held + 1)
    say = standing * novelty[rows % len(edges)]
    attraction = _attraction(edges.i_R_j[3, agrees[: len(edges)]])

    seated = world_R.copy()
    for camera, stop in zip(np.flatnonzero(doubtful), np.cumsum(degree[doubtful]), strict=True):
        its = slice(stop - degree[camera], stop)
        seated[:, camera] = _best_seat(
            world_R[:, camera],
            votes[:, its],
            neighbours[:, its],
            standing[its],
            say[its],
            attraction,
            level,
        )
    return seated


def _attraction(cosines: np.ndarray) -> float:
    """How fast true edges grow rare with their turn, per radian, beyond what chance gives.

    Photos that match tend to face the same way. Where they do not, this is zero.
    """
    if not len(cosines):
        return 0.0
    turn = float(np.sqrt(_squared_angles(cosines)).mean())
    return max(1 / max(turn, _ALIKE) - 1 / _RANDOM_TURN, 0.0)


def _distinctness(neighbours: np.ndarray) -> np.ndarray:
    """Each neighbour's worth beside the others (Kish): like photos repeat one mistake."""
    stride, single = 1 + neighbours.shape[1] // _CENSUS, neighbours.astype(np.float32)
    squared = _squared_angles(single[:, ::stride].T @ single)
    apart = np.minimum(squared / float(_ALIKE**2), 30)  # Underflow is slow.
    alike = stride * np.exp(-apart).sum(axis=0)
    return 1 / (1 + _ALIKE_CORRELATION * np.maximum(alike - 1, 0))


def _best_seat(
    present: np.ndarray,
    votes: np.ndarray,
    neighbours: np.ndarray,
    standing: np.ndarray,
    say: np.ndarray,
    attraction: float,
    level: float,
) -> np.ndarray:
    """The posterior's median rather than its mode: where no votes agree, it is the middle one."""
    distinct = _distinctness(neighbours)
    share = say * distinct / (say @ distinct)
    seats = np.column_stack([present, votes[:, :_SEATS]])
    squared = _squared_angles(seats.T @ votes).astype(np.float32)
    evidence = np.log(1 + odds_of_true(squared[1:], level))
    np.fill_diagonal(evidence, 0)  # That a vote fits its own seat proves nothing.
    turns = np.sqrt(_squared_angles(seats.T[1:] @ neighbours))
    # Each edge is evidence, but that the camera faces like its neighbours counts only once.
    support = (say.sum() * evidence - attraction * turns) @ share
    posterior = (standing * distinct)[:_SEATS] * np.exp(support - support.max())
    return seats[:, (np.sqrt(squared[:, :_SEATS]) @ posterior).argmin()]


def _squared_angles(cosines: np.ndarray) -> np.ndarray:
    """From the dot products of quaternions; chordal, so exact for small angles."""
    return 4 * np.maximum(1 - cosines**2, 0)
