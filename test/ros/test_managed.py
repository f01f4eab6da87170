"""The lifecycle node."""

import time

from geometry_msgs.msg import TransformStamped
from lifecycle_msgs.msg import Transition
from lifecycle_msgs.srv import ChangeState, GetState

import laps

from .harness import Rig, installed, run


def change(rig, name):
    request = ChangeState.Request(transition=Transition(label=name))
    return rig.ask(ChangeState, "change_state", request).success


def state(rig):
    return rig.ask(GetState, "get_state", GetState.Request()).current_state.label


def silent(rig, messages):
    end = time.monotonic() + 0.3
    rig.wait(lambda: time.monotonic() > end)  # for what is under way
    messages.clear()
    rig.wait(lambda: time.monotonic() > end + 0.3)
    return not messages


def test_it_works_only_while_active_and_loses_nothing(ros, tmp_path):
    with Rig(flags=["--managed"]) as rig:
        corrections = rig.listen(TransformStamped, "rotavg/map_to_odom")
        assert state(rig) == "unconfigured"
        assert rig.set("state_file", str(tmp_path)).successful
        assert not change(rig, "configure") and state(rig) == "unconfigured"
        rig.wait(lambda: "not a plain file" in rig.log)
        assert rig.set("state_file", str(tmp_path / "map.db")).successful
        assert change(rig, "configure") and state(rig) == "inactive"
        assert "unconfigured" in rig.set("input", "odometry").reason
        rig.send(laps.steps(50))
        assert "not active" in rig.call("optimize").message
        assert silent(rig, corrections) and not rig.statuses

        assert change(rig, "activate")
        rig.status(lambda status: status["edges"] == 50 and corrections)
        assert change(rig, "deactivate") and silent(rig, corrections)
        for name in ("cleanup", "configure", "activate"):
            assert change(rig, name)
        rig.statuses.clear()
        rig.status(lambda status: status["edges"] == 50)
        assert change(rig, "shutdown") and state(rig) == "finalized"
        assert rig.stop() == 0 and "Traceback" not in rig.log


def test_autostart_activates_or_gives_the_cause(start, tmp_path):
    flags = ["--managed", "--autostart"]
    rig = start(flags=flags)
    rig.send(laps.drive())
    assert state(rig) == "active" and rig.solved()["loops_accepted"] == 21
    done = run(*installed("rotavg_backend"), *flags, "--ros-args", "-p", f"state_file:={tmp_path}")
    assert done.returncode == 1 and "not a plain file" in done.stderr
