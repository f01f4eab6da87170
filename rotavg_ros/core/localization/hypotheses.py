"""Where the robot may be: a leading hypothesis and a few rivals, each a filter with a score.

An observation that fits a hypothesis is fused into it. One that fits none begins a rival, which
starts behind by the odds against it: those of its miss or, at most, those of a wrong step. Since
false observations come in runs that agree, each further one adds only what a false run of that
length would cost (carried.py, false_runs.py). A rival takes the lead at clear odds.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.localization.observations import (
    Innovation,
    Lag,
    MapLoop,
    MapPrior,
    Observation,
)
from rotavg_ros.core.localization.pose_filter import PoseFilter
from rotavg_ros.core.measurements.edge import UNMEASURED_VARIANCE
from rotavg_ros.core.measurements.edge_table import TRANSLATION
from rotavg_ros.core.model import hyperparameters as hyper
from rotavg_ros.core.model.modelled_edges import ModelledEdges

# Even with nine false loops to each true one, that one's rival lives to the next.
_MOST_RIVALS = 12
_MEMORY_LOOPS = 100  # over which the share of false loops, and the true ones' spacing, are taken
_SPARE_NATS = 1.0  # A rival that falls this far below its start is dropped.
NOWHERE = np.diag(np.repeat([hyper.UNKNOWN_HEADING_VARIANCE, UNMEASURED_VARIANCE], 3))


@dataclass(eq=False)
class Hypothesis:
    filter: PoseFilter
    score: float = 0.0  # nats; only differences count
    is_lost: bool = False  # Then its pose means nothing, and it fuses nothing.
    # Whether true loops were coming when it began, so that a false run would have to displace them.
    displaces_loops: bool = True
    fused: dict[Observation, float] = field(default_factory=dict)  # with their weights, in order
    last_loop: MapLoop | None = None
    last_position: MapPrior | None = None
    loops: int = 0
    loops_due: float = 0.0  # that would have come meanwhile, and that no loop has stood in for yet
    last_alone: int = 0  # the keyframe of the last observation that the leader did not explain


class Hypotheses:
    """All the filters stand at one keyframe."""

    def __init__(self, filter: PoseFilter) -> None:
        self.leader, self.rivals = Hypothesis(filter), list[Hypothesis]()
        self._true_loops, self._false_loops = hyper.TRUE_COUNT, hyper.FALSE_COUNT
        self._spacing = 1.0  # keyframes between true loops, on average
        self._spacing_samples = 0

    def start_at(self, pose: Poses, covariance: np.ndarray, is_lost: bool = False) -> None:
        filter = self.leader.filter.restarted_at(pose, covariance)
        self.leader, self.rivals = Hypothesis(filter, 0.0, is_lost, fused=self.leader.fused), []

    def predict(self, steps: ModelledEdges, levels: np.ndarray) -> None:
        for hypothesis in (self.leader, *self.rivals):
            hypothesis.filter = hypothesis.filter.predicted(steps, levels)

    def forget_before(self, keyframe: int) -> None:
        self.rivals = [rival for rival in self.rivals if rival.last_alone >= keyframe]
        for hypothesis in (self.leader, *self.rivals):
            hypothesis.fused = {o: w for o, w in hypothesis.fused.items() if o.keyframe >= keyframe}

    def observe(self, observation: Observation, lag: Lag | None, gate: float) -> Innovation:
        """The result is against the hypothesis that led before."""
        leader, fitting, misfits = self.leader, list[Hypothesis](), []
        innovations = {h: observation.innovation(h.filter, lag) for h in (leader, *self.rivals)}
        prior_log_odds = self._prior_log_odds(observation)
        for hypothesis, innovation in innovations.items():
            if hypothesis.is_lost:
                log_odds = min(prior_log_odds, 0.0)
            else:
                log_odds = prior_log_odds + observation.log_bayes_factor(innovation, gate)
            if log_odds > 0 and not innovation.needs_large_correction:
                self._fuse(hypothesis, observation, innovation)
                fitting.append(hypothesis)
            else:
                misfits.append((hypothesis, log_odds))

        if not fitting:
            parent, log_odds = max(misfits, key=lambda pair: pair[0].score + pair[1])
            self._begin_rival(parent, observation, innovations[parent], log_odds, lag)
        elif leader not in fitting:
            for rival in fitting:
                rival.last_alone = observation.keyframe
        elif isinstance(observation, MapLoop) and observation.implied_pose():
            self.rivals = [rival for rival in self.rivals if rival not in fitting]  # They are one.
        self._rank(observation.keyframe)
        if isinstance(observation, MapLoop):
            self._count(is_true=bool(fitting))
        return innovations[leader]

    def any_has_fused(self, observation: Observation) -> bool:
        return any(observation in h.fused for h in (self.leader, *self.rivals))

    def log_odds(self, observation: Observation) -> float:
        """Of the best hypothesis that has it, against the best that has not."""
        everyone = self.leader, *self.rivals
        best_with = max((h.score for h in everyone if observation in h.fused), default=-math.inf)
        without = (h.score for h in everyone if observation not in h.fused)
        return best_with - max(without, default=-math.inf)

    def _prior_log_odds(self, observation: Observation) -> float:
        """However many loops are true while the robot follows the map, a lone one is no surer."""
        if not isinstance(observation, MapLoop):
            return 0.0
        usual = hyper.TRUE_COUNT / hyper.FALSE_COUNT
        return math.log(min(self._true_loops / self._false_loops, usual))

    def _count(self, is_true: bool) -> None:
        kept = 1 - 1 / _MEMORY_LOOPS
        self._true_loops = kept * self._true_loops + is_true + hyper.TRUE_COUNT / _MEMORY_LOOPS
        self._false_loops = (
            kept * self._false_loops + (not is_true) + hyper.FALSE_COUNT / _MEMORY_LOOPS
        )

    def _fuse(
        self, hypothesis: Hypothesis, observation: Observation, innovation: Innovation
    ) -> None:
        filter = innovation.fused()
        hypothesis.filter = replace(filter, pose=observation.fixed.levelled(filter.pose))
        hypothesis.fused[observation] = innovation.weight
        if isinstance(observation, MapLoop):
            hypothesis.score += self._nats_of_loop(hypothesis, observation)
            hypothesis.last_loop = observation
        elif isinstance(observation, MapPrior) and observation.measures_position:
            hypothesis.score += _nats_of_position(hypothesis.last_position, observation)
            hypothesis.last_position = observation

    def _nats_of_loop(self, hypothesis: Hypothesis, loop: MapLoop) -> float:
        """What it adds to the cost of calling the hypothesis's run of loops false."""
        last, hypothesis.loops = hypothesis.last_loop, hypothesis.loops + 1
        if last is None:
            return 0.0
        keyframes = min(abs(loop.keyframe - last.keyframe), hyper.REVISIT_KEYFRAMES)
        if hypothesis is self.leader:
            self._spacing_samples = min(self._spacing_samples + 1, _MEMORY_LOOPS)
            self._spacing += (keyframes - self._spacing) / self._spacing_samples
        hypothesis.loops_due += keyframes / max(self._spacing, 1 / _MEMORY_LOOPS)
        displaced = min(hypothesis.loops_due, 1.0)
        hypothesis.loops_due -= displaced
        extent = min(abs(loop.way - last.way), hyper.REVISIT_KEYFRAMES) / hyper.LOOK_ALIKE_STEPS
        by_support = math.log(hypothesis.loops / (hypothesis.loops - 1))
        return by_support + extent + hyper.MISSED_LOOP_NATS * displaced * hypothesis.displaces_loops

    def _begin_rival(
        self,
        parent: Hypothesis,
        observation: Observation,
        innovation: Innovation,
        log_odds: float,
        lag: Lag | None,
    ) -> None:
        """The odometry has drifted, if the odds allow for that; or else the robot was carried."""
        if_carried = self._log_odds_of_carry(observation)
        if parent.is_lost or parent.score + log_odds < self.leader.score + if_carried:
            implied = observation.implied_pose()
            if implied is None:
                return
            if not parent.is_lost:
                parent, log_odds = self.leader, if_carried
            pose, covariance = implied
            pose = pose @ lag.filtered_T_seen.inverse() if lag else pose
            innovation = observation.innovation(parent.filter.restarted_at(pose, covariance), lag)
        rival = Hypothesis(
            parent.filter,
            score=parent.score + log_odds,
            displaces_loops=self._are_loops_coming(observation.keyframe),
            fused=parent.fused.copy(),
            last_alone=observation.keyframe,
        )
        self._fuse(rival, observation, innovation)
        self.rivals.append(rival)

    def _log_odds_of_carry(self, observation: Observation) -> float:
        if isinstance(observation, MapLoop):
            return min(self._prior_log_odds(observation), 0.0) - hyper.WRONG_STEP_NATS
        return hyper.CLEAR_NATS - hyper.WRONG_STEP_NATS  # A false run of fixes is rare too.

    def _are_loops_coming(self, keyframe: int) -> bool:
        last = self.leader.last_loop
        longest_pause = max(hyper.REVISIT_KEYFRAMES, hyper.LONGEST_PAUSE * self._spacing)
        return last is None or keyframe - last.keyframe <= longest_pause

    def _rank(self, keyframe: int) -> None:
        """A robot that is lost has no pose to protect, so any odds will do."""
        leader = self.leader
        rivals = sorted(
            self.rivals, key=lambda rival: (rival.score, rival.last_alone), reverse=True
        )
        if rivals and rivals[0].score > leader.score + (0 if leader.is_lost else hyper.CLEAR_NATS):
            leader.last_alone = keyframe
            self.leader, rivals[0] = rivals[0], leader
            self.leader.displaces_loops = True
        hopeless = min(math.log(self._true_loops / self._false_loops), 0.0)
        hopeless += self.leader.score - hyper.WRONG_STEP_NATS - _SPARE_NATS
        self.rivals = [rival for rival in rivals if rival.score > hopeless][:_MOST_RIVALS]


def _nats_of_position(last: MapPrior | None, prior: MapPrior) -> float:
    """What it adds to the cost of calling a run of fixes or heights false."""
    if last is None:
        return 0.0
    both = last.stated.followed_by(prior.stated)
    pace = min(both.intervals[1], 1.0) if both.has_stamps else 1.0
    return pace / hyper.FALSE_RUN_FIXES[int(prior.stated.dimensions[0, TRANSLATION] > 1)]
