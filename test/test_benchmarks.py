"""The benchmarks' graphs are what the docs say, and their commands run."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from benchmarks import (
    absolute,
    accuracy,
    graphs,
    peers,
    reading,
    report,
    scenes,
    speed,
    stated_peers,
)
from benchmarks.runner import Runner
from rotavg_ros import Backend
from rotavg_ros.evaluation.metrics import evaluate
from rotavg_ros.evaluation.runs import dead_reckoning, run_batch
from rotavg_ros.evaluation.simulation import FALSE_KINDS
from rotavg_ros.evaluation.town import town_drive
from rotavg_ros.formats.contents import GraphFile


@pytest.fixture(scope="module")
def town():
    truth = town_drive(900)
    return scenes.with_simulated_loops(truth, truth, seed=0), truth


@pytest.mark.parametrize("kind", FALSE_KINDS)
def test_false_loops_have_their_share_and_are_false(town, kind):
    edges, truth = town
    loops = len(edges) - len(truth) + 1
    corrupted, backend = scenes.with_false_loops(edges, kind, 0.75, seed=0), Backend()
    assert 30 < 3 * loops <= len(corrupted) - len(edges) < 3 * loops + 10
    backend.add_edges(corrupted)
    backend.optimize()
    added = ~np.isin(list(map(id, corrupted)), list(map(id, edges)))
    assert backend.verdicts().accepted[added].mean() < 0.1


@pytest.mark.parametrize("solver", ["batch", "online", "iSAM2", "GNC", "COLMAP"])
def test_each_solver_is_given_the_graph_the_right_way_round(town, solver):
    if library := {"iSAM2": "gtsam", "GNC": "gtsam", "COLMAP": "pycolmap"}.get(solver):
        pytest.importorskip(library)
    outcome = Runner(timeout=60)(solver, town[0])
    assert evaluate(outcome.trajectory, town[1]).mean_deg < 0.5
    assert outcome.peak_mb > 10


@pytest.mark.parametrize("planar", [True, False])
@pytest.mark.parametrize("solver", [stated_peers.cauchy, stated_peers.lazy_isam2])
def test_the_peers_with_stated_covariances_close_a_grids_loops(solver, planar):
    pytest.importorskip("gtsam")
    edges, truth = graphs.manhattan(300, planar, 0).load()
    error = evaluate(solver(edges).trajectory, truth).position_m
    assert error < evaluate(dead_reckoning(edges), truth).position_m / 3


def test_a_race_gives_its_ratio_beside_its_goal():
    race = speed.Race("online", graphs.town(900, 0), "online", {speed.WHOLE: 2})
    rows = {row[1]: row[2:] for row in speed.races(Runner(60), [race])}
    assert rows[speed.WHOLE.name][-2:] == ["1.00", "≤ 2"]
    assert rows[speed.READ.name][0].endswith(" ms")


def test_the_files_for_the_reading_table_are_read_without_a_warning(caplog):
    assert len(list(reading.table(2000, 0))) == 5 and not caplog.messages


def test_both_solvers_get_the_simulated_sensors_the_right_way_round():
    pytest.importorskip("gtsam")
    edges, (sensors,) = absolute.Equipped(graphs.town(500, 0), "both", range(1)).load()
    ours = run_batch(edges, more=GraphFile([], priors=sensors.priors())).backend.trajectory()
    for found in ours, peers.with_sensors(edges, sensors):
        assert (absolute.errors(found, sensors) < (1.5, 0.5, 2)).all()


def test_a_cell_gives_the_median_and_the_worst_seed():
    figures = np.array([[1, 9], [2, 4], [7, 5]])
    assert accuracy.over_seeds(figures, ("°", " m")) == "2.00° / 5.00 m (7.00° / 9.00 m)"


def test_a_run_is_stopped_at_the_time_out():
    assert Runner(timeout=0.01)("online", graphs.town(2000, 0).load()[0]) == "over 0.01 s"


def test_the_command_prints_a_table_without_any_data():
    command = [sys.executable, "-m", "benchmarks.compare", "side-by-side"]
    command += ["--rows", "views", "--without", "COLMAP"]
    table = subprocess.check_output(command, cwd=Path(__file__).parents[1], text=True, timeout=60)
    ours, peer = (line.split(" | ") for line in table.splitlines()[-2:])
    assert float(ours[2].split("°")[0]) < 1
    assert peer[1:3] == ["COLMAP", "not run"]


def test_a_table_replaces_only_its_own_place_in_the_docs(tmp_path, monkeypatch):
    monkeypatch.setattr(report, "DOCS", tmp_path)
    page, rest = tmp_path / "page.md", "<!-- end -->\n<!-- b -->\nkept\n<!-- end -->\n"
    page.write_text(f"<!-- a -->\nold\n{rest}")
    report.update_docs("a", "new")
    assert page.read_text() == f"<!-- a -->\nnew\n\n{rest}"
