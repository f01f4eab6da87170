"""What was written against a release still works. Its samples lie beside the data."""

import runpy

import numpy as np
import pytest

from rotavg_ros import Backend
from rotavg_ros.evaluation.runs import run_batch
from rotavg_ros.formats.graphs import read_graph


@pytest.mark.parametrize("program", ["program.py", "program_2.py"])
def test_the_program_runs_unchanged(released, capsys, program):
    runpy.run_path(str(released / program))
    assert "the released API holds" in capsys.readouterr().out


def test_the_state_file_opens_whole_and_solves(released, tmp_path):
    (copy := tmp_path / "state.db").write_bytes((released / "state_v1.db").read_bytes())
    edges, backend = read_graph(copy).edges, Backend()
    assert backend.add_edges(edges) == len(read_graph(released / "state_v1.g2o").edges)
    backend.optimize()
    assert backend.status().loops_accepted > 0


def test_the_second_state_file_keeps_its_priors_overrules_and_datum(released, tmp_path):
    (copy := tmp_path / "state.db").write_bytes((released / "state_v2.db").read_bytes())
    state, text = read_graph(copy), read_graph(released / "state_v2.g2o")
    for graph in state, text:
        assert (len(graph.edges), len(graph.priors)) == (217, 92)
        assert list(graph.overrules.values()) == ["reject"]
        assert graph.datum == pytest.approx((48.1, 11.5, 519.93), abs=0.01)
    from_state, from_text = (run_batch(g.edges, more=g).backend for g in (state, text))
    assert from_state.status().priors_accepted > 80
    positions = from_state.trajectory().positions, from_text.trajectory().positions
    assert np.allclose(*positions, atol=0.02)  # The fixes have a sigma of 6 cm.
