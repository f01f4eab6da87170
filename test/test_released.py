"""What was written against the first release still works. Its samples lie beside the data."""

import runpy

from rotavg_ros import Backend
from rotavg_ros.formats.graphs import read_graph


def test_the_program_runs_unchanged(released, capsys):
    runpy.run_path(str(released / "program.py"))
    assert "the released API holds" in capsys.readouterr().out


def test_the_state_file_opens_whole_and_solves(released, tmp_path):
    (copy := tmp_path / "state.db").write_bytes((released / "state_v1.db").read_bytes())
    edges, backend = read_graph(copy).edges, Backend()
    assert backend.add_edges(edges) == len(read_graph(released / "state_v1.g2o").edges)
    backend.optimize()
    assert backend.status().loops_accepted > 0
