"""A loop closure under the paper's method, which starts from the last solution and weights."""

import numpy as np
import pytest

from rotavg_ros import Backend, Config

from .drives import drive, errors, solved, updated


@pytest.mark.parametrize("covisibility", [0, 2])
def test_updates_alone_end_where_a_whole_solve_does(covisibility):
    simulated, truth = drive(
        700, false_share=0.5, false_kind="random", covisibility=covisibility, bias_deg_per_m=0.01
    )
    warm = updated(simulated.edges, Backend(Config(method="paper")))
    warm.update()
    cold = solved(simulated.edges, method="paper")
    np.testing.assert_array_equal(warm.verdicts().accepted, ~simulated.false)
    assert (np.array(errors(warm, truth)) < 1.2 * np.array(errors(cold, truth))).all()
    warm.optimize()
    np.testing.assert_array_equal(warm.trajectory().positions, cold.trajectory().positions)


def test_a_loop_reweighs_only_its_own_cycles_and_takes_few_iterations():
    simulated = drive(bias_deg_per_m=0.01)[0]
    *others, last = np.flatnonzero(simulated.loop)
    backend = solved(simulated.edges[:last], method="paper")
    before = backend.verdicts().weights
    cold_iterations = backend.status().iterations
    backend.config = Config(method="paper", epsilon_deg=0.01)  # Any loop that is weighed now fails.
    backend.add_edge(simulated.edges[last])
    backend.update()
    after = backend.verdicts().weights
    assert after[last] < 0.01 < before[others].min()
    np.testing.assert_allclose(after[others], before[others])
    assert backend.status().iterations < cold_iterations / 2
