"""Overrules, replaced edges, the reasons for verdicts, and the graph for networkx."""

import numpy as np
import pytest

import laps
from benchmarks.situations import situation
from rotavg_ros import Backend, Config, Edge, Prior, RotavgError


def solved(edges, config=None):
    backend = Backend(config)
    backend.add_edges(edges)
    backend.optimize()
    return backend


def between(backend, a, b):
    return np.linalg.norm(np.subtract(backend.pose(a).position, backend.pose(b).position))


@pytest.mark.parametrize("method", ["robust", "paper"])
def test_a_forced_loop_holds_until_it_is_handed_back(method):
    backend = solved([*laps.drive(), laps.false_loop()], Config(method=method))
    before, apart = backend.trajectory().positions, between(backend, 20, 170)
    backend.overrule((170, 20), "force")
    assert backend.update_due and not backend.settled
    backend.optimize()
    assert backend.verdicts().accepted[-1] and between(backend, 20, 170) < 0.8 * apart
    backend.overrule((20, 170), "auto")
    backend.optimize()
    assert not backend.verdicts().accepted[-1] and not backend.overrules()
    np.testing.assert_allclose(backend.trajectory().positions, before, atol=1e-6)


@pytest.mark.parametrize("covariances", [True, False])
@pytest.mark.parametrize("seed", range(3))
def test_a_forced_loop_across_the_map_is_solved_by_the_same_method(seed, covariances, caplog):
    edges = situation("plain", seed, covariances).sent
    last = max(edge.target for edge in edges)
    loop = next(edge for edge in edges if edge.target - edge.source > 10)
    false = Edge(last // 5, last // 2, (0, 0, 0, 1), (0, 0, 0), covariance=loop.covariance)
    backend = solved([*edges, false])
    apart = between(backend, false.source, false.target)
    backend.overrule(false, "force")
    backend.optimize()
    assert backend.status().fallback is None and backend.status().sigma_deg
    assert "converged" not in caplog.text
    assert between(backend, false.source, false.target) < 0.1 * apart


def test_a_rejected_loop_is_kept_and_has_no_effect_also_on_later_updates():
    backend = solved([*laps.steps(110), loop := laps.edge(5, 105)])
    backend.overrule(loop, "reject")
    backend.update()
    expected = solved(laps.steps(110)).trajectory().positions
    np.testing.assert_allclose(backend.trajectory().positions, expected, atol=1e-6)
    backend.add_edges([*laps.steps(120)[110:], laps.edge(15, 115)])
    backend.optimize()
    assert backend.overrules() == {loop: "reject"} and backend.status().edges_overruled == 1
    assert [name for name in backend.verdicts().names if name != "accepted"] == ["rejected"]


def test_rejecting_steps_splits_the_graph_even_into_single_keyframes():
    backend = solved(laps.steps(2))
    for count, pair in enumerate([(0, 1), (1, 2)], 2):
        backend.overrule(pair, "reject")
        backend.optimize()
        assert backend.status().components == count == len(set(backend.trajectory().components))
    assert np.isfinite(backend.misfits().sigmas).all()


def test_a_better_measurement_replaces_the_old_one_until_that_is_undone():
    old, new = laps.edge(3, 4, laps.planar(0.5, 0, 0)), laps.edge(4, 3)
    backend = solved([*laps.steps(3, drift=0), old])
    backend.replace_edge(new)
    backend.overrule((3, 4), "force")
    backend.optimize()
    assert backend.overrules() == {old: "replaced", new: "force"}
    assert laps.error(backend.trajectory().positions) < 1e-6
    backend.replace_edge(old)
    backend.optimize()
    assert backend.overrules() == {new: "replaced"} and len(backend.edges()) == 5
    assert laps.error(backend.trajectory().positions) == pytest.approx(0.5)


def test_a_mistaken_edit_names_the_cause_and_changes_nothing():
    backend = solved(laps.steps(5))
    for edit, cause in [
        (lambda: backend.overrule((0, 2), "reject"), "no such edge"),
        (lambda: backend.overrule((0, 9), "reject"), "no keyframe"),
        (lambda: backend.overrule((0, 1), "maybe"), "reject, force or auto"),
        (lambda: backend.replace_edge(laps.edge(0, 2)), "no edge to replace"),
    ]:
        with pytest.raises(RotavgError, match=cause):
            edit()
    assert backend.settled and len(backend.edges()) == 5


def test_misfits_say_how_far_off_an_edge_is():
    backend = solved([*laps.drive(), laps.edge(42, 142, laps.planar(3, 4, 0.5))])
    off = backend.misfits()
    assert (off.metres[-1], off.degrees[-1]) == pytest.approx((5, 28.6), abs=0.2)
    assert off.sigmas[-1] > 20 > off.sigmas[:-1].max()


def test_networkx_gets_poses_and_verdicts():
    backend = solved([*laps.drive(), laps.false_loop()])
    backend.add_prior(Prior(7, (1, 2, 3)))
    graph = backend.to_networkx()
    assert (len(graph), graph.number_of_edges()) == (201, 222)
    assert [graph.nodes[9][axis] for axis in "xyz"] == list(backend.pose(9).position)
    assert graph.nodes[7]["priors_pending"] == 1
    false = graph.edges[20, 170, 0]
    assert (false["kind"], false["verdict"], false["weight"], false["x"]) == (
        "loop",
        "rejected",
        0,
        0.5,
    )
