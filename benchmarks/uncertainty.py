"""The table of how honest the covariances are, in docs/results.md."""

import numpy as np
from scipy.stats import chi2

from benchmarks.accuracy import Rows
from benchmarks.receivers import wandering
from benchmarks.situations import Case, situation
from benchmarks.stated_peers import marginal
from rotavg_ros import Backend, Trajectory
from rotavg_ros.core.algebra.twists import turned
from rotavg_ros.core.results import pose_of
from rotavg_ros.evaluation.runs import run_batch
from rotavg_ros.formats.contents import GraphFile


def _holds(backend: Backend, truth: Trajectory) -> bool:
    """Whether the newest keyframe's 95% ellipsoid holds its true position."""
    miss = backend.pose(truth.keys[-1]).position - truth.positions[-1]
    covariance = backend.covariance(truth.keys[-1])[:3, :3]
    return bool(miss @ np.linalg.solve(covariance, miss) <= chi2.ppf(0.95, 3))


def holds_with_wandering_fixes(seed: int) -> bool:
    drive = wandering(seed)
    return _holds(
        run_batch(drive.steps, more=GraphFile([], priors=drive.fixes)).backend, drive.truth
    )


def newest_pose(case: Case) -> tuple[bool, np.ndarray]:
    """Whether its 95% ellipsoid holds the true position; and its six variances over GTSAM's."""
    backend = run_batch(case.sent).backend
    newest = backend.pose(case.truth.keys[-1])
    covariance, held = backend.covariance(newest.key), _holds(backend, case.truth)
    own_axes = turned(pose_of(newest).inverse().R, covariance)
    return held, own_axes.diagonal() / marginal(case.honest, case.truth).diagonal()


def table(seeds: range) -> Rows:
    yield ["Edges", "Truth within the 95% ellipsoid", "Variance ÷ GTSAM's, median", "5% to 95%"]
    for name, given in ("With honest covariances", True), ("Without covariances", False):
        held, ratios = zip(*(newest_pose(situation("plain", s, given)) for s in seeds), strict=True)
        low, middle, high = np.percentile(ratios, (5, 50, 95))
        yield [name, f"{sum(held)} of {len(held)}", f"{middle:.2f}", f"{low:.2f} to {high:.2f}"]
    count = sum(map(holds_with_wandering_fixes, seeds))
    yield ["No loops, and a wandering receiver", f"{count} of {len(seeds)}", "", ""]
