"""Find edges of the spanning tree that the edges across them outvote."""

import numpy as np

from rotavg_ros.core import so3
from rotavg_ros.core.cycles import Cycles
from rotavg_ros.core.edges import LOOP
from rotavg_ros.core.noise import Noise
from rotavg_ros.core.revisits import AGREE_SIGMAS, Revisits, neighbour_pairs

_LONG_RUN = 25  # loops; a revisit this long is believed on its own
_TRIES = 8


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
    return forest.edge[(margin > 0.5) & (margin >= margin[forest.parent]) & (margin > below)]


def outvoted_by_loops(
    cycles: Cycles, revisits: Revisits, chosen: np.ndarray, vouching: np.ndarray, noise: Noise
) -> tuple[int, int] | None:
    """A tree edge that rejected revisits agree against, and the loop to take its place.

    Only an edge that no accepted cycle (through the `vouching` edges) runs over can be to blame.
    """
    edges, forest = cycles.edges, cycles.forest
    leaders, size = revisits.leader[~chosen], revisits.size[~chosen]
    if not len(leaders):
        return None

    def crossings(rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return forest.crossings(edges.i[rows], edges.j[rows], weights)

    vouching = vouching[~forest.holds(len(edges))[vouching]]
    suspect = (crossings(vouching, np.ones(len(vouching))) < 0.5) & (forest.edge >= 0)
    dissent, step_variance = crossings(leaders, size), noise.step_variance(edges)
    for first in np.argsort(-size, kind="stable")[:_TRIES]:
        leader = leaders[first]
        on_path = suspect & (crossings(leaders[[first]], np.ones(1)) > 0.5)
        if not on_path.any():
            continue
        errors = cycles.between(np.full(len(leaders), leader), leaders)
        allies = errors.sigmas(noise.allowance(errors.path[0], step_variance)) <= AGREE_SIGMAS
        members = np.flatnonzero(np.isin(revisits.group, revisits.group[leaders[allies]]))
        votes = crossings(members, np.ones(len(members))) * on_path
        vertices = np.flatnonzero(votes > votes.max() - 0.5)
        vertex, pinned = _most_to_blame(cycles, leader, vertices, noise)
        blamed = int(forest.edge[vertex])
        places = crossings(leaders[allies], np.ones(allies.sum()))[vertex]
        if edges.kinds[blamed] == LOOP:
            wins = votes[vertex] > revisits.size[revisits.group[blamed]]
        else:
            # Two false revisits can share a rotation by chance, but hardly a whole pose.
            enough = 2 if edges.metric[leader] else 4
            witnessed = places >= enough or votes[vertex] >= _LONG_RUN or pinned
            wins = witnessed and votes[vertex] >= max(3, dissent[vertex] / 4)
        if wins:
            return blamed, int(leader)
    return None


def _most_to_blame(
    cycles: Cycles, loop: int, vertices: np.ndarray, noise: Noise
) -> tuple[int, bool]:
    """Of the vertices' tree edges, the likeliest to be wrong, and whether geometry pins it down.

    A wrong rotation swings what follows about that edge, so the loop's correction leaves that
    edge's position in place.
    """
    edges, forest = cycles.edges, cycles.forest
    joins = vertices[edges.kinds[forest.edge[vertices]] == LOOP]
    if len(joins):
        return int(joins[0]), False
    if not edges.metric[loop]:
        return int(vertices[so3.angle(edges.i_R_j[:, forest.edge[vertices]]).argmax()]), False
    correction, at = cycles.corrections.take(np.array([loop])), cycles.poses.t[:, vertices]
    moved = so3.squared_norm(correction.apply(at) - at)
    # A translation that jumps shows as a step that is unlike the one before it.
    steps = edges.i_t_j[:, forest.edge[vertices]]
    jump = so3.squared_norm(steps - edges.i_t_j[:, forest.edge[forest.parent[vertices]]])
    best = int((np.sqrt(moved) - np.sqrt(jump)).argmin())
    swung = so3.angle(correction.R)[0] > np.radians(10)
    return int(vertices[best]), bool(swung and moved[best] < (2 * noise.step) ** 2)
