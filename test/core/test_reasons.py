"""Every verdict that is not plainly accepted has its reason, with the right figures."""

import re

import numpy as np
import pytest

import laps
from benchmarks import receivers
from benchmarks.situations import changed, situation
from rotavg_ros import Backend, Config, Edge, Prior
from rotavg_ros.evaluation.runs import run_batch

from .drives import solved, updated
from .test_receivers import RTK, RUN, frozen, jumped
from .test_receivers import solved as solved_with_fixes


def figures(reason):
    return [float(number) for number in re.findall(r"\d+\.?\d*", reason)]


def test_a_loop_that_the_odometry_rules_out_gives_its_miss_and_the_drift():
    backend = solved([*laps.drive(), laps.false_loop()])
    *plain, reason = backend.reasons()
    assert not any(plain) and "where the odometry could have drifted" in reason
    miss, drift = figures(reason)
    assert miss == pytest.approx(180 if "deg" in reason else 40, rel=0.1) and drift < miss / 2


def test_a_loop_that_only_other_loops_rule_out_names_them():
    """The odometry says nothing of how two drives lie to each other."""
    second = [changed(e, source=e.source + 900, target=e.target + 900) for e in laps.steps(60)]
    loops = [changed(laps.edge(k, k + 1), target=k + 901) for k in range(0, 50, 5)]
    false = changed(laps.edge(22, 23, laps.planar(0, 9, 0)), target=923)
    reason = solved([*laps.steps(60), *second, *loops, false]).reasons()[-1]
    assert re.match(r"contradicts the 10 loops around \d+-9\d+: it misses by (9|8\.9) m", reason)


def test_a_run_of_false_loops_falls_together():
    run = [Edge(k, k + 150, (0, 0, 0, 1), (0, 0, 0.1)) for k in range(10, 15)]
    for reason in solved([*laps.drive(), *run]).reasons()[-5:]:
        assert reason.endswith("it falls with the 4 other loops of its revisit")


def test_overrules_and_wrong_steps_are_named():
    edges, _ = laps.carried()
    backend = solved(edges)
    backend.overrule((0, 100), "reject")
    backend.optimize()
    by_user, of_step = filter(None, backend.reasons())
    assert by_user.startswith("is rejected by you") and of_step.startswith("is a wrong step")
    assert figures(of_step)[0] == pytest.approx(20, rel=0.1)


def test_a_live_loop_is_first_not_weighed_and_then_has_the_solvers_reason():
    backend = updated(laps.drive())
    backend.add_edge(laps.false_loop(20, 190))
    assert backend.reasons()[-1] == "has not been weighed yet"
    backend.update()
    assert figures(backend.reasons()[-1].partition("misses by")[2])[0] == pytest.approx(108, abs=2)


@pytest.mark.parametrize("name", ["early_false", "mostly_false", "storeys", "near_edges"])
def test_live_and_at_the_end_all_that_is_not_accepted_has_a_reason(name):
    backend = Backend()
    for number, edge in enumerate(situation(name, 1, False).sent):
        backend.add_edge(edge)
        if backend.update_due:
            backend.update()
        if number % 150 == 0:
            has_reason = np.array(list(map(bool, backend.reasons())))
            assert has_reason[~backend.verdicts().accepted].all()
    backend.optimize()
    reasons, verdicts = np.array(backend.reasons()), backend.verdicts()
    is_plain = verdicts.accepted & (verdicts.probabilities >= 0.9) & (backend.misfits().sigmas <= 5)
    assert ((reasons == "") == is_plain).all()
    assert not any("nan" in reason or "unknown" in reason for reason in reasons)


def test_a_large_correction_waits_for_a_second_loop():
    backend, reasons = Backend(), set()
    for edge in situation("early_false", 2, False).sent[:450]:
        backend.add_edge(edge)
        if backend.update_due:
            backend.update()
            reasons.update(np.array(backend.reasons())[backend.verdicts().pending])
    assert any(reason.startswith("waits for a second loop: it is ") for reason in reasons)


def test_the_papers_method_gives_the_rotation_that_it_judges():
    backend = run_batch([*laps.drive(), laps.false_loop()], Config(method="paper")).backend
    assert backend.reasons()[-1].startswith("is ruled out by the paper's filter")


@pytest.mark.parametrize(
    ("fault", "words"), [(frozen, "stuck at one position"), (jumped, "after a jump of 5.")]
)
def test_a_false_run_of_fixes_is_one_event(fault, words):
    reasons = solved_with_fixes(fault(receivers.white(0, RTK))).prior_reasons()
    (reason,) = set(reasons[RUN.start : RUN.stop])
    assert reason.startswith(f"is one of {len(RUN)} fixes {words}")


def test_other_priors_say_why_they_are_not_used():
    backend = Backend(Config(planar=True))
    backend.add_edges(laps.steps(20))
    backend.add_prior(Prior(99, (0, 0, 0)))
    backend.add_prior(Prior.gravity(3, (0, 0, 1)))
    backend.add_prior(Prior(5, laps.truth(5).t))
    of_stray, of_tilt, of_fix = backend.prior_reasons()
    assert "keyframe" in of_stray and "planar" in of_tilt and "not been weighed" in of_fix
    backend.optimize()
    assert backend.prior_reasons()[2] == ""
