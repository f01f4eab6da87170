"""Follow runs of rejected edges that agree with each other: a long one calls for a full review."""

from dataclasses import dataclass

import numpy as np

from rotavg_ros.core.algebra import so3
from rotavg_ros.core.measurements.table import Edges

_REACH = 30  # keyframes between edges of one run
_OPEN_RUNS = 64
_AGREE_VARIANCES = 50


@dataclass
class _Run:
    """Where the run's last edge was, and the turn that it asked for."""

    i: int
    j: int
    turn: np.ndarray
    rows: list[int]


class Dissent:
    def __init__(self) -> None:
        self.longest: list[int] = []
        self._runs: list[_Run] = []

    def note(
        self, edges: Edges, rows: np.ndarray, world_R: np.ndarray, variances: np.ndarray
    ) -> None:
        turns = edges.rotation_residuals(world_R).T
        for row, i, j, turn, variance in zip(rows, edges.i, edges.j, turns, variances, strict=True):
            self._runs = [run for run in self._runs[-_OPEN_RUNS:] if abs(run.j - j) <= _REACH]
            for run in self._runs:
                agrees = so3.squared_norm(run.turn - turn) < _AGREE_VARIANCES * variance
                if abs(run.i - i) <= _REACH and agrees:
                    run.i, run.j, run.turn = i, j, turn
                    run.rows.append(row)
                    break
            else:
                self._runs.append(run := _Run(i, j, turn, [row]))
            self.longest = max(self.longest, run.rows, key=len)
