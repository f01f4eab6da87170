"""Bulk parsing gives what the line reader gives, to the bit and to the word."""

import gc

import numpy as np
import pytest

from rotavg_ros import RotavgError
from rotavg_ros.formats import g2o, g2o_bulk, text

SE2, SE3 = "EDGE_SE2", "EDGE_SE3:QUAT"
tags = pytest.mark.parametrize("tag", [SE2, SE3])
FIELDS = (
    "0", "-0", "-1", "+7", "007", "2.0", "1.5", "1e3", "1e-7", "1e-320", "8e8", "2e9", "1e200",
    "1e999", "nan", "inf", "1_0", "0x10", "1,5", "\u22121", "e", "-", "", "1 1", "#", "#REF!", "\0",
    str(2**64 - 1), "1" * 21, "0." + "0" * 70_000,
)  # fmt: skip
LINES = (
    "", "# a comment", "#rotavg reject", "#rotavg key 3 three", "FIX 0", "LANDMARK 1 2", "EDGE_S",
    "VERTEX_SE2 0 1 2 3", "EDGE_SE3_PRIORXYZ 1 0 0 0 1 0 0 1 0 1", "EDGE_SE2 4 4 0 0 0",
    "EDGE_SE2 4 5 0 0 0 1 1 0 1 0 1", "EDGE_SE2 4 5 0 0 0 1 2 0 1 0 1", "edge_se2 1 2 0 0 0",
    "EDGE_SE2 4 5 0 0 0 0 0 0 0 0 0", "EDGE_SE3:QUAT 4 5 0 0 0 0 0 0 1",
    "EDGE_SE3:QUAT 4 5 0 0 0 0 0 0 1" + " 0" * 15 + " 1 0 0 1 0 1",
)  # fmt: skip


def edge_lines(tag, count, matrices, digits=9):
    rng, size = np.random.default_rng(count), 3 if tag == SE2 else 6
    roots, quats = rng.normal(size=(matrices, size, size)), rng.normal(size=(count, 4))
    entries = [(root @ root.T + np.eye(size))[np.triu_indices(size)] for root in roots] or [[]]
    quats = quats / np.linalg.norm(quats, axis=1, keepdims=True)
    poses = np.c_[rng.normal(size=(count, 3)), quats][:, : 3 if tag == SE2 else 7]
    rows = ([*pose, *entries[k % len(entries)]] for k, pose in enumerate(poses))
    return [
        f"{tag} {k} {k + 1} " + " ".join(f"{value:.{digits}g}" for value in row)
        for k, row in enumerate(rows)
    ]


@pytest.fixture
def agreed(tmp_path, monkeypatch, caplog):
    def outcome(path):
        caplog.clear()
        try:
            graph = g2o.read_g2o(path)
        except RotavgError as error:
            return str(error)
        edges = [
            repr((e.source, e.target, e.quat_xyzw, e.translation, e.stamp_ns, e.warning))
            + repr(None if (c := e.covariance) is None else (c.tobytes(), c.flags.writeable))
            + graph.overrules.get(e, "")
            for e in graph.edges
        ]
        return edges, len(graph.priors), graph.fixed, caplog.messages

    def read(content):
        (path := tmp_path / "graph.g2o").write_text(content, "utf-8")
        in_bulk = outcome(path)
        with monkeypatch.context() as patch:
            patch.setattr(g2o, "_records", lambda path, *_: text.records(path))
            assert in_bulk == outcome(path)
        assert gc.isenabled()
        return in_bulk

    return read


@tags
@pytest.mark.parametrize("matrices, digits", [(0, 17), (1, 5), (3, 17), (3000, 9)])
def test_plain_lines_are_taken_in_bulk_and_come_out_the_same(agreed, tag, matrices, digits):
    lines = edge_lines(tag, 3000, matrices, digits)
    ((edges, _),) = g2o_bulk.runs(lines)
    assert len(edges) == len(agreed("\n".join(lines))[0]) == 3000
    assert len({id(edge.covariance) for edge in edges}) == max(matrices, 1)
    assert "line 3001" in agreed("\n".join([*lines, f"{tag} 1"]))


@tags
@pytest.mark.parametrize("field", FIELDS, ids=lambda field: ascii(field[:22]))
def test_any_field_may_be_odd(agreed, tag, field):
    lines = edge_lines(tag, 6, 6)
    for column in 1, 2, 3, 5, 6, 9, 10, -1:
        fields = lines[2].split()
        fields[column] = field
        agreed("\n".join([*lines[:2], " ".join(fields), *lines[3:]]))


@tags
@pytest.mark.parametrize("other", LINES)
def test_other_lines_keep_their_places(agreed, tag, other):
    lines = edge_lines(tag, 6, 2)
    for row in range(7):
        agreed("\n".join([*lines[:row], other, *lines[row:]]))


@tags
def test_a_cut_is_seen_wherever_the_blocks_end(agreed, monkeypatch, tag):
    lines = edge_lines(tag, 6, 2)
    cut = " ".join(lines[0].split()[: 6 if tag == SE2 else 10])
    for size in range(20, 1500, 37):
        monkeypatch.setattr(text, "_BLOCK", size)
        assert "cut off before" in agreed("\n".join([*lines, cut]))
        assert "cut off before" in agreed("\n".join([*lines, "", "", "# gap", "", cut]))
        assert len(agreed("\n".join([lines[0], cut, *lines, "", ""]))[0]) == 8
        assert len(agreed("\n".join([*lines, cut, cut, cut, cut]))[0]) == 10
