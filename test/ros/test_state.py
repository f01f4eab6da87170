"""The state file, through the node."""

import resource
import signal
import sqlite3
import time
from contextlib import closing

import numpy as np
import pytest
from diagnostic_msgs.msg import DiagnosticStatus

import laps
from rotavg_ros.formats.graphs import read_graph
from rotavg_ros.formats.state import Journal

from .harness import node_command, positions, run


def test_a_killed_node_resumes_and_ends_as_an_unbroken_run(rig, start, tmp_path):
    edges, state = [*laps.drive(), laps.false_loop()], tmp_path / "state.db"
    rig.send(edges)
    rig.solved()

    first = start(state_file=state)
    first.send(edges[:150])
    first.status(lambda status: status["edges"] == 150)
    time.sleep(1)  # All that may be lost is the last second.
    first.stop(signal.SIGKILL)

    second = start(state_file=state)
    second.path(lambda path: len(path.poses) > 100)
    assert second.solved()["edges"] == 150
    second.send(edges[150:])
    assert second.solved()["loops_rejected"] == 1
    np.testing.assert_allclose(positions(second.path()), positions(rig.path()), atol=1e-6)

    second.reset()
    second.send(edges[:3])
    second.solved()
    assert second.stop() == 0
    assert len(read_graph(state).edges) == 3
    assert len(read_graph(state, graph=1).edges) == len(edges)


def foreign(path):
    with closing(sqlite3.connect(path)) as database:
        database.execute("CREATE TABLE recipes (name)")


def damaged(path):
    with closing(Journal(path)) as journal:
        journal.append(laps.drive())
    path.write_bytes(path.read_bytes()[:-6000])


@pytest.mark.parametrize(("make", "cause"), [(foreign, "another program's"), (damaged, "damaged")])
def test_an_unusable_file_is_refused_and_left_untouched(tmp_path, make, cause):
    state = tmp_path / "state.db"
    make(state)
    before = state.read_bytes()
    done = run(*node_command(state_file=state))
    assert done.returncode == 1 and cause in done.stderr and "Traceback" not in done.stderr
    assert state.read_bytes() == before and list(tmp_path.iterdir()) == [state]


def test_a_full_disk_is_reported_while_the_node_serves_and_then_catches_up(start, tmp_path):
    edges, state = laps.drive(1000), tmp_path / "state.db"
    rig = start(state_file=state)
    # The kernel refuses to let the node's files grow, as it does on a full disk.
    room = resource.prlimit(rig.process.pid, resource.RLIMIT_FSIZE)
    resource.prlimit(rig.process.pid, resource.RLIMIT_FSIZE, (state.stat().st_size, room[1]))
    rig.send(edges)
    status = rig.status(lambda status: status["level"] == DiagnosticStatus.ERROR)
    assert "cannot write the state file" in status["message"]
    assert rig.solved()["edges"] == len(edges)
    assert not rig.call("reset").success  # It would drop what is not yet on disk.
    assert len(rig.path().poses) == 1001

    resource.prlimit(rig.process.pid, resource.RLIMIT_FSIZE, room)
    rig.status(lambda status: not status["state_file_error"])
    assert len(read_graph(state).edges) == len(edges)
