"""The node's full solves run in another process, which may die."""

import os
import signal
import time
from pathlib import Path

import laps

from .harness import TIMEOUT, positions


def children(rig):
    tasks = Path(f"/proc/{rig.process.pid}/task").glob("*/children")
    return [int(pid) for task in tasks for pid in task.read_text().split()]


def is_running(pid):
    stat = Path(f"/proc/{pid}/stat")
    return stat.exists() and stat.read_text().rpartition(")")[2].split()[0] != "Z"


def test_it_is_replaced_if_it_dies_and_ends_with_a_node_that_is_killed(start):
    rig, edges = start(), laps.drive(600)
    rig.send(edges[:-60])
    rig.solved()
    (first,) = children(rig)
    os.kill(first, signal.SIGKILL)
    rig.send(edges[-60:-30])
    assert "the solver's process has ended" in rig.solved()["last_warning"]
    rig.send(edges[-30:])
    assert rig.solved()["loops_accepted"] == 101
    assert abs(positions(rig.path()) - laps.batch_positions(edges)).max() < 1e-6
    (second,) = children(rig)
    rig.process.kill()
    rig.process.wait()
    end = time.monotonic() + TIMEOUT
    while is_running(second):
        assert time.monotonic() < end
        time.sleep(0.05)
