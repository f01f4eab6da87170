"""The fast update: when a loop closes, reweigh its cycles, then run IRLS from the last solution."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import expit

from rotavg_ros.core.config import Config
from rotavg_ros.core.cycles.full_solve import SolvedDrive
from rotavg_ros.core.cycles.odometry_tree import LARGE, gaps_before
from rotavg_ros.core.cycles.short_cycles import tell_nothing
from rotavg_ros.core.measurements.edge_table import KINDS, LOOP, ODOMETRY, EdgeTable
from rotavg_ros.core.model import hyperparameters as hyper
from rotavg_ros.core.model.calibration import calibrated
from rotavg_ros.core.model.modelled_edges import ModelledEdges
from rotavg_ros.core.model.solution import Solution
from rotavg_ros.core.online.consistency_check import Checked, ConsistencyCheck
from rotavg_ros.core.online.growing_tree import GrowingTree
from rotavg_ros.core.online.live_poses import dead_reckoned
from rotavg_ros.core.online.live_revisits import LiveRevisit
from rotavg_ros.core.online.loop_validator import LoopValidator
from rotavg_ros.core.online.outlier_screen import Drift
from rotavg_ros.core.online.renumbering import Renumbering
from rotavg_ros.core.online.warm_irls import WarmStartedIrls

_BATCH = 16  # loops that are weighed together; the work grows with the cube of this
# A full solve is faster for a backlog of more loops than both of these.
_MOST_LOOPS, _MOST_SHARE_OF_EDGES = 3 * _BATCH, 0.25
_LEAST_WEIGHT = 0.01  # of an accepted edge, so that it still ties its keyframes together
_REVISITS_PER_LARGE_CORRECTION = 16  # With fewer, large corrections are the rule.


@dataclass
class _Update:
    """One update's work. Rows are those of the graph's edges."""

    weights: np.ndarray  # of every edge
    probabilities: np.ndarray
    revisit_sizes: np.ndarray
    rows: np.ndarray  # of the new edges that close cycles, ascending
    edges: ModelledEdges  # those
    accepted: list[int]  # rows that IRLS has yet to take in


class IncrementalSolver:
    """Carries a full solve forward. Its keyframes keep that solve's order, and later ones follow.

    `solution` is in the order of arrival. It is replaced, never changed in place.
    """

    def __init__(
        self, solved: SolvedDrive, solution: Solution, order: np.ndarray, graph_rows: np.ndarray
    ) -> None:
        """`order` and `graph_rows` have the numbers in the graph of its keyframes and edges."""
        assert solution.model
        tree, levels = solved.problem.tree, solution.model.live_levels
        self.solution = solution
        self.rejected_run: list[int] = []  # the longest of edges that agree and are not accepted
        self._levels, self._near_mixture = levels, solved.inliers.near_mixture
        self._tree = growing = GrowingTree(tree)
        self._numbers = numbers = Renumbering(growing, order, solution)
        self.validator = LoopValidator(solved, graph_rows[tree.source_rows], growing, numbers.edges)
        self._likely: dict[LiveRevisit, int] = {}  # pending, with the keyframes at their last loop

        used = tree.edges[solved.inliers.rows(tree)]
        weights = np.maximum(solved.weights, _LEAST_WEIGHT)
        variances = used.variances(solved.estimate.levels) / weights
        self._irls = WarmStartedIrls(solution.poses.take(order), used, variances)
        self._known_noise_models = np.zeros(2 * len(KINDS), bool)
        self._known_noise_models[_noise_models(tree.edges.table[~tree.is_gap])] = True
        # As a method it would make a reference cycle, in which the factorisations would linger.
        prior = self.validator.calibration_prior
        solved_drift = partial(_drift_between, growing, numbers, levels, prior)
        self.consistency_check = ConsistencyCheck(tree.edges, levels, solved_drift)

    def update(self, keyframe_count: int, edges: EdgeTable, config: Config) -> None:
        """Take in the graph's `edges` that are new, and the keyframes up to `keyframe_count`.

        These are 2 and 3 of the fast update in docs/method.md; `Engine.update` has run 1.
        """
        update = self._add_keyframes(keyframe_count, edges)
        rows, loops = self._weigh_near_edges(update, config.gate)
        checked = self.consistency_check.hand_over(rows)
        for batch in _batches(checked.deferred | checked.ruled_out):
            large_corrections = self.validator.large_corrections
            self._weigh_loops(update, rows[batch], loops[batch], checked.take(batch), config.gate)
            if self.validator.large_corrections > large_corrections:  # The next need the new poses.
                self._average_rotations_and_place(update, config.cost)
        self._average_rotations_and_place(update, config.cost)
        self._hand_out(update)

    def can_update(self, edges: EdgeTable) -> bool:
        """Whether the full solve knew edges like the new ones, and enough of the graph."""
        known = self.solution.edge_count
        new = edges[known:]
        are_few = np.count_nonzero(new.kinds == LOOP) < max(
            _MOST_LOOPS, known * _MOST_SHARE_OF_EDGES
        )
        are_familiar = self._known_noise_models[_noise_models(new)].all()
        return bool(are_few and are_familiar and self._tree.motion.space.contains(new.i_T_j))

    @property
    def has_bent_the_map(self) -> bool:
        """Whether large corrections are common, which the fast update makes only roughly."""
        tolerated = self.validator.true_revisits // _REVISITS_PER_LARGE_CORRECTION
        return bool(self.validator.large_corrections > tolerated)

    def has_undecided_revisit(self, keyframe_count: int) -> bool:
        """Whether a likely one has ended with too little support for a large correction."""
        oldest = min(self._likely.values(), default=keyframe_count)
        return keyframe_count - oldest > hyper.REVISIT_KEYFRAMES

    def release_caches(self) -> None:
        """Make room for a full solve. What goes is built again if an update comes meanwhile."""
        if self.solution.poses.size > LARGE:
            self._tree.release_caches()
            self._irls.release_caches()

    def _add_keyframes(self, keyframe_count: int, edges: EdgeTable) -> _Update:
        """Hang each new keyframe on its shortest edge to an earlier one, or on a gap."""
        solution, tree, known = self.solution, self._tree, self._irls.poses.size
        self._numbers.arrived = edges
        new = self._numbers.table(slice(solution.edge_count, None))
        is_step = _is_step(new, known)
        steps_first = np.lexsort((np.where(is_step, new.j, 0), ~is_step))
        rows = solution.edge_count + np.flatnonzero(~is_step)
        step_count, table = keyframe_count - known, new[steps_first]
        if is_step.sum() < step_count:
            firsts = np.setdiff1d(np.arange(known, keyframe_count), new.j[is_step])
            table = EdgeTable.joined(
                [gaps_before(firsts, tree.travelled.max(), tree.motion), table]
            )
            table = table[np.r_[np.argsort(table.j[:step_count]), step_count : len(table)]]

        steps = table[:step_count]
        if step_count:
            tree.extend(steps)
        modelled = tree.modelled(table, step_count)
        if step_count:
            corrected = calibrated(steps, ODOMETRY, solution.calibration, solution.step_length)
            variances = modelled.variances(self._levels)[:, :step_count]
            self._irls.extend(dead_reckoned(self._irls.poses, corrected), steps, variances)
        return _Update(
            weights=np.concatenate([solution.weights, is_step]),
            probabilities=np.concatenate([solution.probabilities, np.ones(len(new))]),
            revisit_sizes=np.concatenate([solution.revisit_sizes, ~is_step]),
            rows=rows,
            edges=modelled[step_count:],
            accepted=[],
        )

    def _weigh_near_edges(self, update: _Update, gate: float) -> tuple[np.ndarray, ModelledEdges]:
        """Each on its own, against the steps. It returns the rest, the loops, with their rows."""
        rows, edges = update.rows, update.edges
        if ((edges.table.kinds == LOOP) & edges.measured_parts.any(axis=1)).all():
            return rows, edges
        cycles = self._tree.odometry.cycles(edges)
        tells_nothing = tell_nothing(cycles)
        is_near = (edges.kinds != LOOP) & ~tells_nothing
        log_odds = self._near_mixture.log_odds(cycles.densities(self._levels, gate=gate))
        holds = is_near & (log_odds > 0)
        update.weights[rows[tells_nothing]] = 1
        update.probabilities[rows[is_near]] = expit(log_odds[is_near])
        update.accepted += rows[holds].tolist()
        runs = np.split(rows[is_near], np.flatnonzero(holds[is_near]))
        longest_failing = max(runs, key=len)[1:].tolist()
        self.rejected_run = max(self.rejected_run, longest_failing, key=len)
        is_loop = ~is_near & ~tells_nothing
        return rows[is_loop], edges[is_loop]

    def _weigh_loops(
        self,
        update: _Update,
        rows: np.ndarray,
        loops: ModelledEdges,
        checked: Checked,
        gate: float,
    ) -> None:
        for revisit in self.validator.weigh(rows, loops, checked, self._irls.poses, gate):
            its_rows = self.validator.loops.graph_rows[revisit.loops]
            update.probabilities[its_rows] = expit(revisit.log_odds)
            update.revisit_sizes[its_rows] = len(its_rows)
            self._note_if_likely(revisit)
            unapplied = revisit.unapplied_loops
            if revisit.accepted and unapplied:
                update.accepted += its_rows[-unapplied:].tolist()
                revisit.unapplied_loops = 0
            elif revisit.needs_large_correction and unapplied > self._loops_to_ignore(revisit):
                self.rejected_run = its_rows.tolist()

    def _note_if_likely(self, revisit: LiveRevisit) -> None:
        """The dictionary is replaced, since another thread may be reading it."""
        is_waiting = revisit.needs_large_correction and not revisit.accepted
        if is_waiting and revisit.log_odds > hyper.CLEAR_NATS / 2:
            self._likely = self._likely | {revisit: self._irls.poses.size}
        elif revisit in self._likely:
            self._likely = {r: count for r, count in self._likely.items() if r is not revisit}

    def _loops_to_ignore(self, revisit: LiveRevisit) -> int:
        """So many loops of a rejected revisit are not yet worth a full solve."""
        if revisit.began_as_outlier:  # A true revisit often has a bad loop or two among its own.
            return max(len(self.rejected_run), 2)
        # A lone loop is no surprise if it only waits for support, or if most have been false.
        if revisit.log_odds > 0 or self.validator.high_outlier_rate:
            return max(len(self.rejected_run), 1)
        return len(self.rejected_run)

    def _average_rotations_and_place(self, update: _Update, cost: str) -> None:
        if not update.accepted:
            return
        rows, update.accepted = np.array(update.accepted), []
        if rows.min() >= update.rows[0]:
            edges = update.edges[np.searchsorted(update.rows, rows)]
        else:  # Older loops of their revisit come in with them.
            edges = self._numbers.edges(rows)
        solution = self.solution
        table = calibrated(edges.table, edges.kinds, solution.calibration, solution.step_length)
        variances = edges.variances(self._levels)
        update.weights[rows] = self._irls.close(table, variances, edges.has_rotation, cost)

    def _hand_out(self, update: _Update) -> None:
        poses = self._irls.poses
        if self._numbers.is_needed:
            poses = poses.take(self._numbers.keyframes(np.arange(poses.size)))
        self.solution = replace(
            self.solution,
            poses=poses,
            weights=update.weights,
            probabilities=update.probabilities,
            revisit_sizes=update.revisit_sizes,
            iterations=self._irls.iterations,
        )


def _drift_between(
    tree: GrowingTree, numbers: Renumbering, levels: np.ndarray, prior: np.ndarray, *ends: int
) -> Drift:
    return Drift(*tree.drift_between(numbers.keyframes(np.array(ends)), levels, prior).tolist())


def _is_step(edges: EdgeTable, known: int) -> np.ndarray:
    """For each keyframe after the `known` ones, its shortest edge from an earlier one."""
    shortest_first = np.lexsort((-edges.i, edges.j))
    brings_keyframe = (edges.j >= known) & (edges.i < edges.j)
    rows = shortest_first[brings_keyframe[shortest_first]]
    is_step = np.zeros(len(edges), bool)
    is_step[rows[np.searchsorted(edges.j[rows], edges.j[rows])]] = True
    return is_step


def _batches(is_checked: np.ndarray) -> list[slice]:
    """Loops that the check has decided cost next to nothing, and so do not count."""
    starts = np.flatnonzero(~is_checked)[_BATCH::_BATCH].tolist()
    ends = [*starts, len(is_checked)]
    return list(map(slice, [0, *starts], ends)) if len(is_checked) else []


def _noise_models(edges: EdgeTable) -> np.ndarray:
    """A number for each kind of edge, with and without a covariance."""
    return 2 * edges.kinds + edges.has_covariance
