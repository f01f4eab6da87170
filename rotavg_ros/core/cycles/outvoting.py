"""Find edges of the spanning tree that the edges across them outvote."""

from dataclasses import replace

import numpy as np
from scipy.spatial import cKDTree

from rotavg_ros.core.algebra import so3
from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.cycles.consensus import Consensus
from rotavg_ros.core.cycles.cycles import Cycles
from rotavg_ros.core.cycles.revisits import AGREE_SIGMAS, Revisits, neighbour_pairs
from rotavg_ros.core.measurements.table import LOOP, NEAR_GAP, Edges

_LONG_RUN = 25  # loops; a revisit this long counts as two places
_TRIES = 4


def outvoted_by_near_edges(cycles: Cycles, near: np.ndarray, gate: float) -> np.ndarray:
    """Tree edges that more near edges agree against than for."""
    edges, forest = cycles.edges, cycles.forest
    content = cycles.against_tree(near).sigmas() <= gate
    e, f = neighbour_pairs(edges, near[~content], forest)
    agree = cycles.between(e, f).sigmas() <= AGREE_SIGMAS
    against = np.union1d(e[agree], f[agree])
    if not len(against):
        return against
    voters = np.r_[against, near[content]]
    votes = np.r_[np.ones(len(against)), -np.ones(content.sum())]
    margin = forest.crossings(edges.i[voters], edges.j[voters], votes) - 1
    # The same votes also fall on the wrong edge's neighbours, so only a peak is blamed.
    below = np.full(len(margin), -np.inf)
    np.maximum.at(below, forest.parent, margin)
    above, beyond = margin[forest.parent], margin[forest.parent[forest.parent]]
    # Two wrong edges in a row share a peak. Along a longer ridge, no edge is singled out.
    peak = (margin > above) | ((margin == above) & (margin > beyond) & (content.mean() > 0.5))
    return forest.edge[(margin > 0) & (margin > below) & peak]


def outvoted_by_loops(
    cycles: Cycles, revisits: Revisits, consensus: Consensus, accepted: np.ndarray
) -> tuple[int, int] | None:
    """A tree edge that rejected or strained revisits agree against, and a loop to take its place.

    Only an edge that no well-fitting cycle runs over can be to blame.
    """
    edges, forest, noise = cycles.edges, cycles.forest, consensus.noise
    dissenting = ~consensus.chosen | consensus.strained
    groups = np.flatnonzero(dissenting)
    if not len(groups):
        return None
    leaders, size = revisits.leader[groups], revisits.size[groups]

    def crossings(rows: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        counted = np.ones(len(rows)) if weights is None else weights
        return forest.crossings(edges.i[rows], edges.j[rows], counted).round()

    vouching = accepted & ~np.isin(revisits.group, groups) & ~forest.holds(len(edges))
    suspect = (crossings(np.flatnonzero(vouching)) == 0) & (forest.edge >= 0)
    dissent, step_variance = crossings(leaders, size), noise.step_variance(edges)
    for first in np.argsort(-size, kind="stable")[:_TRIES]:
        on_path = suspect & (crossings(leaders[[first]]) > 0)
        if not on_path.any():
            continue
        errors = cycles.between(np.full(len(leaders), leaders[first]), leaders)
        allowance = replace(noise, drift=1.0).allowance(errors.path[0], step_variance)
        allies = errors.sigmas(allowance) <= AGREE_SIGMAS
        members = np.flatnonzero(np.isin(revisits.group, groups[allies]))
        votes = crossings(members) * on_path
        if votes.max() < 2:
            continue
        witness, reference = _closest(edges, members, np.flatnonzero(vouching))
        suspects = np.flatnonzero(votes == votes.max())
        vertex, mismatch = _most_to_blame(cycles, witness, reference, suspects)
        blamed = int(forest.edge[vertex])
        if edges.kinds[blamed] == LOOP:
            wins = votes[vertex] > revisits.size[revisits.group[blamed]]
        else:
            # Odometry is overruled only by many, from several places, who agree where it broke.
            places = crossings(leaders[allies])[vertex] + (size[first] >= _LONG_RUN)
            places += (
                reference is not None and abs(edges.j[witness] - edges.j[reference]) <= NEAR_GAP
            )
            located = mismatch < (0.15 if places >= 3 else 0.05 if places == 2 else 0)
            majority = dissent[vertex] * (0.25 if places >= 3 else 0.6)
            wins = located and votes[vertex] >= max(3, majority)
        if wins:
            return blamed, int(leaders[first])
    return None


def _closest(edges: Edges, members: np.ndarray, vouching: np.ndarray) -> tuple[int, int | None]:
    """The dissenting loop and the accepted one with the shortest cycle, if that is worth having."""
    shortest = int(members[(edges.j - edges.i)[members].argmin()])
    if len(vouching := vouching[edges.kinds[vouching] == LOOP]):
        points = np.c_[edges.i, edges.j]
        lengths, nearest = cKDTree(points[vouching]).query(points[members], p=1)
        if lengths.min() < edges.j[shortest] - edges.i[shortest]:
            return int(members[lengths.argmin()]), int(vouching[nearest[lengths.argmin()]])
    return shortest, None


def _most_to_blame(
    cycles: Cycles, witness: int, reference: int | None, vertices: np.ndarray
) -> tuple[int, float]:
    """Of the vertices' tree edges, the likeliest to be wrong, and the share it leaves unexplained.

    A wrong rotation swings what follows about that edge, so the correction leaves that edge's
    position in place.
    """
    edges, forest = cycles.edges, cycles.forest
    rows = forest.edge[vertices]
    if (edges.kinds[rows] == LOOP).any():
        return int(vertices[edges.kinds[rows].argmax()]), 1.0
    asked = cycles.corrections.take(np.array([witness]))
    granted = (
        Poses.identity(1) if reference is None else cycles.corrections.take(np.array([reference]))
    )
    if not edges.metric[witness]:
        return int(vertices[0]), 1.0
    at = cycles.poses.t[:, vertices]
    # Corrections move the loop's later side. On its earlier side, the inverse ones apply.
    earlier = np.abs(vertices - edges.i[witness]) < np.abs(vertices - edges.j[witness])
    moved = np.where(
        earlier,
        granted.inverse().apply(at) - asked.inverse().apply(at),
        asked.apply(at) - granted.apply(at),
    )
    left = np.sqrt(so3.squared_norm(moved))
    # Set against how far the correction moves a typical place on the way.
    way = cycles.poses.t[:, edges.i[witness] : edges.j[witness] + 1]
    typical = np.sqrt(so3.squared_norm(asked.apply(way) - granted.apply(way)).mean())
    return int(vertices[left.argmin()]), float(left.min() / max(typical, 1e-12))
