"""What happens to robots, each against least squares on the true edges. Live poses count too."""

import pytest

from benchmarks import product
from benchmarks.robustness import Grade, grade
from benchmarks.situations import NEED_COVARIANCES, SITUATIONS, situation

CASES = [(name, seed, True) for name in SITUATIONS for seed in (0, 1)]
CASES += [(name, 2, False) for name in SITUATIONS if name not in NEED_COVARIANCES]
# Only false loops have come so far, and covariances far too wide would let them fold the map.
CASES += [("underconfident", seed, True) for seed in (2, 34)]


@pytest.fixture(autouse=True)
def oracle():
    pytest.importorskip("gtsam")


@pytest.mark.parametrize("name, seed, covariances", CASES)
def test_the_result_is_near_the_best_possible(name, seed, covariances):
    case = situation(name, seed, covariances)
    assert grade(case, product.online(case.sent)) == Grade(passed=True, harmed=False)


def test_the_grade_sees_a_solver_that_false_loops_fool():
    case = situation("storeys", 0, True)
    assert grade(case, product.paper(case.sent)).harmed
