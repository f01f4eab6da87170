"""The table of how honest the covariances are, in docs/results.md."""

import numpy as np
from scipy.stats import chi2

from benchmarks.accuracy import Rows
from benchmarks.situations import Case, situation
from benchmarks.stated_peers import marginal
from rotavg_ros.core.algebra.twists import turned
from rotavg_ros.core.results import pose_of
from rotavg_ros.evaluation.runs import run_batch


def newest_pose(case: Case) -> tuple[bool, np.ndarray]:
    """Whether its 95% ellipsoid holds the true position; and its six variances over GTSAM's."""
    backend = run_batch(case.sent).backend
    newest = backend.pose(case.truth.keys[-1])
    covariance, miss = backend.covariance(newest.key), newest.position - case.truth.positions[-1]
    held = miss @ np.linalg.solve(covariance[:3, :3], miss) <= chi2.ppf(0.95, 3)
    own_axes = turned(pose_of(newest).inverse().R, covariance)
    return held, own_axes.diagonal() / marginal(case.honest, case.truth).diagonal()


def table(seeds: range) -> Rows:
    yield ["Edges", "Truth within the 95% ellipsoid", "Variance ÷ GTSAM's, median", "5% to 95%"]
    for name, given in ("With honest covariances", True), ("Without covariances", False):
        held, ratios = zip(*(newest_pose(situation("plain", s, given)) for s in seeds), strict=True)
        low, middle, high = np.percentile(ratios, (5, 50, 95))
        yield [name, f"{sum(held)} of {len(held)}", f"{middle:.2f}", f"{low:.2f} to {high:.2f}"]
