"""The paper's two ways to weigh edges before IRLS: cycle consistency, and RANSAC.

Both take edges i < j with a prior `trust` (1 for odometry, 0 for an edge already removed) and
return weights from 0 to 1. An edge in no cycle keeps the weight 1.
"""

import numpy as np

from rotavg_ros.core.algebra.trees import Forest
from rotavg_ros.core.algebra.triangles import Triangles, sample_triangles
from rotavg_ros.core.measurements.table import Edges
from rotavg_ros.core.paper.tree_cycles import TreeCycles

_TRIANGLE_ROUNDS = 5
_TREE_ROUNDS = 2
_RANSAC_TREES = 24
_PATH_CYCLES = 20_000  # More cycles than this tell nothing new about a tree's edges.
_FALL_OFF = 3  # An error of five allowances leaves less than a hundredth of the weight.
_SHARPNESS = 4  # How steeply belief in an edge follows its record.
_INERTIA = 0.05  # The say of an edge's own standing, beside that of its cycles.
_TINY = 1e-200  # Gives an edge without votes the weight 1.


def cycle_weights(
    count: int,
    i: np.ndarray,
    j: np.ndarray,
    i_R_j: np.ndarray,
    trust: np.ndarray,
    epsilon: float,
    rng: np.random.Generator,
) -> np.ndarray:
    """Each edge's mean consistency over its cycles, weighted by their size.

    The cycles are sampled triangles, and those that close a tree of the best edges. Every edge of
    a cycle sees the same error, so a cycle counts for one edge as far as its others are believed.
    """
    result, used = np.zeros(len(i)), np.flatnonzero(trust > 0)
    if not len(used):
        return result
    i, j, i_R_j, trust = i[used], j[used], i_R_j[:, used], trust[used]
    weights, short = _weigh_triangles(sample_triangles(count, i, j, i_R_j, rng), epsilon, trust)
    for _ in range(_TREE_ROUNDS):
        cycles = TreeCycles(count, i, j, i_R_j, _tree_costs(trust, weights, short))
        weights = _weigh_cycles(cycles, short, epsilon, trust, weights, rng)
    result[used] = weights
    return result


def renewed_cycle_weights(
    count: int,
    edges: Edges,
    trust: np.ndarray,
    known: np.ndarray,
    epsilon: float,
    rng: np.random.Generator,
) -> tuple[np.ndarray, Forest]:
    """As `cycle_weights`, given the weights of the first edges; and the tree that it used.

    Only the later edges, and those that meet them, have their cycles weighed. Every other cycle
    votes for the weights as they are.
    """
    i, j, i_R_j = edges.i, edges.j, edges.i_R_j

    def meeting(chosen: np.ndarray | slice) -> np.ndarray:
        ends = np.zeros(count, bool)
        ends[i[chosen]] = ends[j[chosen]] = True
        return ends[i] | ends[j]

    touched = meeting(slice(len(known), None))
    near = np.flatnonzero(meeting(touched))  # They hold all triangles of the touched ones.
    vertices, ends = np.unique(np.r_[i[near], j[near]], return_inverse=True)
    a, b = ends.reshape(2, -1)
    triangles = sample_triangles(len(vertices), a, b, i_R_j[:, near], rng)
    local, votes = _weigh_triangles(triangles, epsilon, trust[near])
    # A new loop that no triangle tests starts light: in the tree, it would escape its own cycle.
    weights, short = np.r_[known, np.full(len(i) - len(known), _INERTIA)], np.zeros((2, len(i)))
    tested = touched[near] & (votes[1] > 0)
    weights[near[tested]], short[:, near[tested]] = local[tested], votes[:, tested]
    cycles = TreeCycles(count, i, j, i_R_j, _tree_costs(trust, weights, short))
    old, new = cycles.only(~touched[cycles.edge]), cycles.only(touched[cycles.edge])
    belief = np.exp(-_doubt(trust, weights))[old.edge]
    say = old.spread(old.a, old.b, old.size * (belief + _INERTIA), len(i)) + _INERTIA * ~touched
    votes = short + np.array([say * weights, say])
    return _weigh_cycles(new, votes, epsilon, trust, weights, rng), cycles.forest


def _weigh_triangles(
    triangles: Triangles, epsilon: float, trust: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The weights, and the votes that gave them."""
    weights = np.ones(len(trust))
    for _ in range(_TRIANGLE_ROUNDS):
        votes = _triangle_votes(triangles, epsilon, trust, weights)
        weights = _mean(votes)
    return weights, votes


def _tree_costs(trust: np.ndarray, weights: np.ndarray, short: np.ndarray) -> np.ndarray:
    """Among equals, the tree takes the edges that most triangles vouch for."""
    return -trust * weights * (1 + 1e-6 * short[0])


def _weigh_cycles(
    cycles: TreeCycles,
    votes: np.ndarray,
    epsilon: float,
    trust: np.ndarray,
    weights: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """The weights, once these cycles have added their votes."""
    consistency = _consistency(cycles.error, cycles.allowance(epsilon, trust))
    # The closing edges answer first, as the less trusted; only those that stand blame the tree.
    votes = votes + _closing_votes(cycles, consistency, _doubt(trust, weights))
    weights[cycles.edge] = _mean(votes)[cycles.edge]
    return _mean(votes + _path_votes(cycles, consistency, trust, weights, rng))


def _consistency(error: np.ndarray, allowed: np.ndarray | float) -> np.ndarray:
    """1 within the allowance. Beyond it the L1 weight, raised so that gross errors drop out."""
    return (allowed / np.maximum(error, allowed)) ** _FALL_OFF


def _doubt(trust: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Minus the log of the belief in each edge. Slight losses must not add up along a long path."""
    return -np.log(trust) - _SHARPNESS * np.log(np.clip(2 * weights, 1e-6, 1))


def _mean(votes: np.ndarray) -> np.ndarray:
    """Votes are (2, m): each edge's weighted sum of consistencies, and its sum of weights."""
    return np.minimum((votes[0] + _TINY) / (votes[1] + _TINY), 1)


def _triangle_votes(
    triangles: Triangles, epsilon: float, trust: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    edge, second, third, error = triangles
    belief = np.exp(-_doubt(trust, weights))
    say = 3 * belief[second] * belief[third]
    votes = [np.bincount(edge, v, len(trust)) for v in (say * _consistency(error, epsilon), say)]
    # Odometry holds where only discredited edges speak against it.
    return np.array(votes) + _INERTIA * (trust >= 1)


def _closing_votes(cycles: TreeCycles, consistency: np.ndarray, doubt: np.ndarray) -> np.ndarray:
    say = cycles.size * np.exp(-np.minimum(cycles.along_tree(doubt), 200))
    votes = np.zeros((2, len(doubt)))
    votes[:, cycles.edge] = say * consistency, say
    return votes


def _path_votes(
    cycles: TreeCycles,
    consistency: np.ndarray,
    trust: np.ndarray,
    weights: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Cut each cycle into a triangle floor(sqrt(size)) times; spread each side's vote along it."""
    draws = np.sqrt(cycles.size).astype(np.intp)
    chosen = rng.permutation(len(draws))[:_PATH_CYCLES]
    cycle = np.repeat(chosen, draws[chosen])
    corners = cycles.vertices(cycle, _triples(cycles.size[cycle], rng))
    # Three corners cut the way through the tree in four. The closing edge joins the outer two.
    cuts = np.vstack([cycles.a[cycle], corners, cycles.b[cycle]])
    start, end = cuts[:-1].ravel(), cuts[1:].ravel()
    doubt = _doubt(trust, weights)
    total = cycles.forest.accumulate(doubt)
    sides = cycles.forest.between(total, start, end).reshape(4, -1)
    sides[[0, 3]] = sides[0] + sides[3]
    others = (cycles.along_tree(doubt) + doubt[cycles.edge])[cycle] - sides
    share = np.broadcast_to((cycles.size / draws)[cycle], sides.shape)
    say = share * np.exp(-others)
    agreed, said, crossing = (
        cycles.spread(start, end, values.ravel(), len(trust))
        for values in (say * consistency[cycle], say, share)
    )
    # However many discredited cycles cross an edge, it keeps the weight that it had.
    inertia = _INERTIA * crossing * (crossing > 0.5)  # Less is rounding error.
    return np.array([agreed + inertia * weights, said + inertia]) * (inertia > 0)


def _triples(size: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """(3, n): three different numbers below each size, ascending. A pair of edges has only two."""
    first, second = rng.integers(0, size), rng.integers(0, size - 1)
    low, high = np.minimum(first, second), np.maximum(first, second + (second >= first))
    third = rng.integers(0, np.maximum(size - 2, 1))
    third += third >= low
    third += third >= high
    return np.sort([low, high, np.minimum(third, size - 1)], axis=0)


def ransac_weights(
    count: int,
    i: np.ndarray,
    j: np.ndarray,
    i_R_j: np.ndarray,
    trust: np.ndarray,
    epsilon: float,
    rng: np.random.Generator,
) -> np.ndarray:
    """1 for the edges that agree with the best of some random spanning trees, else 0.

    A blind draw of a hundred edges is almost never clean, so edges that were part of a consistent
    cycle are preferred in later draws.
    """
    best, vouched = np.zeros(len(i)), np.zeros(len(i))
    if not (trust > 0).any():
        return best
    worth = 1 / (1.01 - trust)  # A few false loops that agree must not displace odometry.
    for draw in range(_RANSAC_TREES):
        # The first tree keeps all the odometry; later ones leave it ever more readily.
        distrust = 1 - trust + 0.02 * (draw / _RANSAC_TREES) ** 2
        cost = rng.exponential(size=len(i)) * distrust / (1 + vouched) ** _SHARPNESS
        cycles = TreeCycles(count, i, j, i_R_j, np.where(trust > 0, cost, np.inf))
        agree = cycles.error <= cycles.allowance(epsilon, trust)
        inliers = (trust > 0).astype(float)
        inliers[cycles.edge] = agree
        if inliers @ worth > best @ worth:
            best = inliers
        vouched[cycles.edge] += agree
        vouched += cycles.spread(cycles.a[agree], cycles.b[agree], np.ones(agree.sum()), len(i)) > 0
    return best
