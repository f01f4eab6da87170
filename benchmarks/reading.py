"""The table of the time that a large g2o file takes to read, in docs/speed.md."""

import tempfile
from collections.abc import Callable
from functools import partial
from itertools import product
from pathlib import Path
from time import process_time

import numpy as np
from scipy.spatial.transform import Rotation

from benchmarks.accuracy import Rows
from benchmarks.speed import figure
from rotavg_ros.formats.graphs import read_graph


def _write(path: Path, tag: str, count: int, distinct: bool, seed: int) -> int:
    """Random edges with six digits, as g2o writes them. Returns the numbers on a line."""
    rng, size = np.random.default_rng(seed), 3 if tag == "EDGE_SE2" else 6
    ids, poses = np.arange(count)[:, None] + (0, 1), rng.normal(size=(count, 3))
    if size == 6:
        poses = np.c_[poses, Rotation.random(count, rng).as_quat()]
    roots, (i, j) = distinct * rng.normal(0, 10, (count, size, size)), np.triu_indices(size)
    table = np.c_[ids, poses, (roots @ roots.transpose(0, 2, 1) + np.eye(size))[:, i, j]]
    np.savetxt(path, table, f"{tag} %d %d" + " %.6g" * (table.shape[1] - 2))
    return table.shape[1]


def _seconds(read: Callable[[], object]) -> float:
    started, _kept = process_time(), read()  # Freeing it is no part of reading.
    return process_time() - started


def table(count: int, seed: int) -> Rows:
    yield ["Lines", "Information", "rotavg", "`numpy.loadtxt`", "Ratio", "Goal"]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "graph.g2o"
        for tag, distinct in product(("EDGE_SE3:QUAT", "EDGE_SE2"), (False, True)):
            columns = range(1, 1 + _write(path, tag, count, distinct, seed))
            own, plain = partial(read_graph, path), partial(np.loadtxt, path, usecols=columns)
            ours, theirs = np.min([(_seconds(own), _seconds(plain)) for _ in range(2)], axis=0)
            cells = figure(ours, "s"), figure(theirs, "s"), f"{ours / theirs:.2f}", "≤ 3"
            yield [f"{count:,} `{tag}`", "distinct" if distinct else "identity", *cells]
