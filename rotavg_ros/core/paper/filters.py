"""The paper's two ways to weigh edges before IRLS: cycle consistency, and RANSAC.

Both return one weight for each of the m edges, from 0 to 1. An edge in no cycle keeps the weight 1.

In cycle consistency, every cycle C votes on its edges, and an edge's weight is the mean of its
votes. `tree_cycles` defines a cycle's error and its allowance, which is ε for a triangle.

    consistency[C] = min(allowance / error, 1)³
    weight[e]      = Σ v[C, e] consistency[C] / Σ v[C, e]        over the cycles through e
    v[C, e]        = |C| Π belief[f]                             over the other edges f of C
    belief[f]      = trust[f] min(2 weight[f], 1)⁴

The paper has v = |C|, the cycle's size. But all edges of a cycle see the same error, so here it
counts for one of them only as far as the others are believed, and the weights are iterated. Beliefs
are multiplied along the tree as sums of their negative logarithms.

The cycles are sampled triangles, and the fundamental cycles of a tree of the best edges. As in the
paper, a long cycle is cut into three sides at random vertices, ⌊√|C|⌋ times. The tree's edges get
the vote of the side that they lie on, for which f runs over the other two sides.
"""

from dataclasses import dataclass

import numpy as np

from rotavg_ros.core.algebra.trees import Forest
from rotavg_ros.core.algebra.triangle_consistency import Triangles, sample_triangles
from rotavg_ros.core.paper.tree_cycles import RotationGraph, TreeCycles

# Cycle consistency
_TRIANGLE_ROUNDS = 5  # of voting; each passes beliefs on by one triangle
_TREE_ROUNDS = 2  # The second tree avoids the outliers that the first one has shown.
_MAX_CUT_CYCLES = 20_000  # More cycles than this tell nothing new about a tree's edges.
_CONSISTENCY_POWER = 3  # An error of five allowances leaves less than a hundredth of the weight.
_BELIEF_POWER = 4  # steep, so that an outlier's cycles hardly count against its neighbours
_FULL_BELIEF_WEIGHT = 0.5  # Slight losses of weight must not add up along a long path.
_MIN_BELIEF_BASE = 1e-6  # keeps the logarithm finite for a weight of zero
_MAX_NEG_LOG_BELIEF = 200  # nats; keeps a cycle's vote far above `_TINY_VOTE`
_TINY_VOTE = 1e-200  # the weight of a vote for 1, which counts only where there is no other
_SELF_VOTE = 0.05  # the weight of an edge's vote for itself; any believed cycle outvotes it
_NEW_EDGE_WEIGHT = 0.05  # low, so that a new loop stays out of the tree and its cycle is tested
_TIE_BREAK = 1e-6  # of a tree cost, for each vote of a triangle; too little to outweigh a weight
_ANY_PATH = 0.5  # A path adds at least 1 to a sum over paths, so less is rounding error.

# RANSAC
_RANSAC_TREES = 24  # few, since each draw learns from those before it
_CONFIRMATION_POWER = 4  # steep: one consistent cycle makes an edge 16 times as cheap
_FULL_TRUST = 1.01  # just over odometry's, so that a step scores as much as some 50 loops
_LAST_ODOMETRY_DISTRUST = 0.02  # beside a loop's 0.5; it lets late trees avoid a wrong step


@dataclass(frozen=True, eq=False)
class _Votes:
    """The two sums of each edge's weighted mean, each (m,)."""

    weighted_sum: np.ndarray  # Σ v consistency
    total_weight: np.ndarray  # Σ v

    @staticmethod
    def none(edge_count: int) -> "_Votes":
        return _Votes(np.zeros(edge_count), np.zeros(edge_count))

    def __add__(self, other: "_Votes") -> "_Votes":
        return _Votes(
            self.weighted_sum + other.weighted_sum, self.total_weight + other.total_weight
        )

    def mean(self) -> np.ndarray:
        return np.minimum((self.weighted_sum + _TINY_VOTE) / (self.total_weight + _TINY_VOTE), 1)


def cycle_weights(graph: RotationGraph, epsilon: float, rng: np.random.Generator) -> np.ndarray:
    """Each edge's mean consistency over its cycles; 0 if it has no trust. `epsilon` is in rad."""
    all_weights = np.zeros(graph.edge_count)
    used = np.flatnonzero(graph.trust > 0)
    if not len(used):
        return all_weights
    graph = graph.only(used)
    triangle_votes = _vote_by_triangles(graph, epsilon, rng)
    weights = triangle_votes.mean()
    for _ in range(_TREE_ROUNDS):
        cycles = _cycles_of_best_tree(graph, weights, triangle_votes)
        weights = _reweigh_by_cycles(cycles, weights, triangle_votes, epsilon, rng)
    all_weights[used] = weights
    return all_weights


def updated_cycle_weights(
    graph: RotationGraph, old_weights: np.ndarray, epsilon: float, rng: np.random.Generator
) -> tuple[np.ndarray, Forest]:
    """As `cycle_weights`, given the weights of the first edges; and the tree that it used.

    Only the affected edges have their cycles weighed: the new ones, and those that share a vertex
    with them. Every other cycle votes for the weights as they are.
    """
    old_count = len(old_weights)
    affected = _sharing_a_vertex(graph, slice(old_count, None))
    triangle_votes = _vote_by_triangles_on(graph, affected, epsilon, rng)
    weights = np.r_[old_weights, np.full(graph.edge_count - old_count, _NEW_EDGE_WEIGHT)]
    weights = np.where(triangle_votes.total_weight > 0, triangle_votes.mean(), weights)

    cycles = _cycles_of_best_tree(graph, weights, triangle_votes)
    old_cycles = cycles.only(~affected[cycles.edge])
    new_cycles = cycles.only(affected[cycles.edge])
    closing_belief = np.exp(-_neg_log_belief(graph, weights))[old_cycles.edge]
    cycle_vote_weight = old_cycles.size * (closing_belief + _SELF_VOTE)
    vote_weight = old_cycles.spread(old_cycles.a, old_cycles.b, cycle_vote_weight)
    vote_weight += np.where(affected, 0.0, _SELF_VOTE)
    votes = triangle_votes + _Votes(vote_weight * weights, vote_weight)
    return _reweigh_by_cycles(new_cycles, weights, votes, epsilon, rng), cycles.forest


def _sharing_a_vertex(graph: RotationGraph, edges: np.ndarray | slice) -> np.ndarray:
    """A mask, (m,), of `edges` and of all that meet them."""
    is_end = np.zeros(graph.vertex_count, bool)
    is_end[graph.i[edges]] = True
    is_end[graph.j[edges]] = True
    return is_end[graph.i] | is_end[graph.j]


def _consistency(error: np.ndarray, allowance: np.ndarray | float) -> np.ndarray:
    """1 within the allowance. Beyond it the L1 weight, raised so that gross errors drop out."""
    return (allowance / np.maximum(error, allowance)) ** _CONSISTENCY_POWER


def _neg_log_belief(graph: RotationGraph, weights: np.ndarray) -> np.ndarray:
    base = np.clip(weights / _FULL_BELIEF_WEIGHT, _MIN_BELIEF_BASE, 1)
    return -np.log(graph.trust) - _BELIEF_POWER * np.log(base)


def _vote_by_triangles(graph: RotationGraph, epsilon: float, rng: np.random.Generator) -> _Votes:
    """The last round of votes of sampled triangles, starting from weights of 1."""
    triangles = sample_triangles(graph.vertex_count, graph.i, graph.j, graph.i_R_j, rng)
    consistency = _consistency(triangles.error, epsilon)
    votes = _Votes.none(graph.edge_count)
    for _ in range(_TRIANGLE_ROUNDS):
        votes = _triangle_votes(graph, triangles, consistency, votes.mean())
    return votes


def _vote_by_triangles_on(
    graph: RotationGraph, chosen: np.ndarray, epsilon: float, rng: np.random.Generator
) -> _Votes:
    """The same for the edges under the mask `chosen`, from their neighbourhood alone."""
    nearby = np.flatnonzero(_sharing_a_vertex(graph, chosen))  # All their triangles lie in these.
    local = graph.only(nearby)
    vertices, ends = np.unique(np.r_[local.i, local.j], return_inverse=True)
    i, j = ends.reshape(2, -1)
    local_votes = _vote_by_triangles(
        local._replace(vertex_count=len(vertices), i=i, j=j), epsilon, rng
    )
    wanted = chosen[nearby]
    votes = _Votes.none(graph.edge_count)
    votes.weighted_sum[nearby[wanted]] = local_votes.weighted_sum[wanted]
    votes.total_weight[nearby[wanted]] = local_votes.total_weight[wanted]
    return votes


def _triangle_votes(
    graph: RotationGraph, triangles: Triangles, consistency: np.ndarray, weights: np.ndarray
) -> _Votes:
    belief = np.exp(-_neg_log_belief(graph, weights))
    vote_weight = 3 * belief[triangles.second] * belief[triangles.third]  # |C| = 3
    weighted_sum = np.bincount(triangles.edge, vote_weight * consistency, graph.edge_count)
    total_weight = np.bincount(triangles.edge, vote_weight, graph.edge_count)
    # Odometry votes for the weight 1, which it keeps if only outliers contradict it.
    self_vote = np.where(graph.is_odometry, _SELF_VOTE, 0.0)
    return _Votes(weighted_sum + self_vote, total_weight + self_vote)


def _cycles_of_best_tree(
    graph: RotationGraph, weights: np.ndarray, triangle_votes: _Votes
) -> TreeCycles:
    """Among equals, the tree takes the edges that most triangles confirm."""
    tie_break = 1 + _TIE_BREAK * triangle_votes.weighted_sum
    return TreeCycles(graph, cost=-graph.trust * weights * tie_break)


def _reweigh_by_cycles(
    cycles: TreeCycles, weights: np.ndarray, votes: _Votes, epsilon: float, rng: np.random.Generator
) -> np.ndarray:
    """The new weights, once these cycles have added to the `votes` so far."""
    consistency = _consistency(cycles.error, cycles.allowance(epsilon))
    # The closing edges are less trusted, so they go first. Only those that keep their weight then
    # count against the tree.
    votes = votes + _votes_on_closing_edges(cycles, consistency, weights)
    weights = weights.copy()
    weights[cycles.edge] = votes.mean()[cycles.edge]
    votes = votes + _votes_on_tree_edges(cycles, consistency, weights, rng)
    return votes.mean()


def _votes_on_closing_edges(
    cycles: TreeCycles, consistency: np.ndarray, weights: np.ndarray
) -> _Votes:
    path_neg_log_belief = cycles.along_tree(_neg_log_belief(cycles.graph, weights))
    vote_weight = cycles.size * np.exp(-np.minimum(path_neg_log_belief, _MAX_NEG_LOG_BELIEF))
    votes = _Votes.none(cycles.graph.edge_count)
    votes.weighted_sum[cycles.edge] = vote_weight * consistency
    votes.total_weight[cycles.edge] = vote_weight
    return votes


def _votes_on_tree_edges(
    cycles: TreeCycles, consistency: np.ndarray, weights: np.ndarray, rng: np.random.Generator
) -> _Votes:
    """Cut each cycle into three sides ⌊√size⌋ times, and spread each side's vote along it."""
    cut_counts = np.sqrt(cycles.size).astype(np.intp)
    chosen = rng.permutation(len(cut_counts))[:_MAX_CUT_CYCLES]
    cycle = np.repeat(chosen, cut_counts[chosen])  # (k,): the cycle of each of k cuts
    corners = cycles.vertices(cycle, _random_triples(cycles.size[cycle], rng))  # (3, k)
    # Three corners cut the way through the tree into four paths.
    path_ends = np.vstack([cycles.a[cycle], corners, cycles.b[cycle]])  # (5, k)
    start, end = path_ends[:-1].ravel(), path_ends[1:].ravel()

    # Sums of negative log beliefs, (4, k): on each path's side, and on the rest of its cycle.
    on_edge = _neg_log_belief(cycles.graph, weights)
    on_side = cycles.forest.path_sums(cycles.forest.accumulate(on_edge), start, end).reshape(4, -1)
    on_side[[0, 3]] = on_side[0] + on_side[3]  # The closing edge joins the outer two paths.
    on_cycle = cycles.along_tree(on_edge) + on_edge[cycles.edge]
    on_rest = on_cycle[cycle] - on_side

    size_per_cut = np.broadcast_to((cycles.size / cut_counts)[cycle], on_side.shape)
    vote_weight = size_per_cut * np.exp(-on_rest)
    weighted_sum = cycles.spread(start, end, (vote_weight * consistency[cycle]).ravel())
    total_weight = cycles.spread(start, end, vote_weight.ravel())
    total_size = cycles.spread(start, end, size_per_cut.ravel())

    # However many cycles of outliers cross an edge, it keeps the weight that it had.
    self_vote = _SELF_VOTE * total_size
    crossed = total_size > _ANY_PATH
    return _Votes(
        np.where(crossed, weighted_sum + self_vote * weights, 0.0),
        np.where(crossed, total_weight + self_vote, 0.0),
    )


def _random_triples(size: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """(3, k): three different numbers below each size, ascending. A size of 2 repeats one."""
    # Each is drawn from the numbers that are left, and then skips those that are taken.
    first = rng.integers(0, size)
    second = rng.integers(0, size - 1)
    second += second >= first
    low, high = np.minimum(first, second), np.maximum(first, second)
    third = rng.integers(0, np.maximum(size - 2, 1))
    third += third >= low
    third += third >= high
    return np.sort([low, high, np.minimum(third, size - 1)], axis=0)


def ransac_weights(graph: RotationGraph, epsilon: float, rng: np.random.Generator) -> np.ndarray:
    """1 for the inliers of the best of some random spanning trees, else 0.

    A blind draw of a hundred edges is almost never clean, so the sampling is guided: edges that
    were part of a consistent cycle are preferred in later draws.
    """
    best_inliers = np.zeros(graph.edge_count)
    usable = graph.trust > 0
    if not usable.any():
        return best_inliers
    # A few false loops that agree must not displace odometry.
    inlier_score = 1 / (_FULL_TRUST - graph.trust)
    confirmations = np.zeros(graph.edge_count)  # draws with the edge on a consistent cycle
    for draw in range(_RANSAC_TREES):
        # The first tree keeps all the odometry; later ones leave it ever more readily.
        distrust = 1 - graph.trust + _LAST_ODOMETRY_DISTRUST * (draw / _RANSAC_TREES) ** 2
        preference = (1 + confirmations) ** _CONFIRMATION_POWER
        cost = rng.exponential(size=graph.edge_count) * distrust / preference
        cycles = TreeCycles(graph, np.where(usable, cost, np.inf))

        consistent = cycles.error <= cycles.allowance(epsilon)
        inliers = usable.astype(float)
        inliers[cycles.edge] = consistent
        if inliers @ inlier_score > best_inliers @ inlier_score:
            best_inliers = inliers

        a, b = cycles.a[consistent], cycles.b[consistent]
        confirmed = cycles.spread(a, b, np.ones(len(a))) > 0
        confirmed[cycles.edge] = consistent
        confirmations += confirmed
    return best_inliers
