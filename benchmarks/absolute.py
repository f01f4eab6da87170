"""The table of gravity and GNSS, in docs/results.md."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from benchmarks import peers
from benchmarks.accuracy import Rows
from benchmarks.graphs import Graph
from benchmarks.sensors import KINDS, UP, Sensed, sensed
from rotavg_ros import Edge, Trajectory
from rotavg_ros.evaluation.metrics import evaluate
from rotavg_ros.evaluation.runs import run_batch, run_online
from rotavg_ros.formats.contents import GraphFile

HEADER = ["Graph, sensors", "rotavg", "GTSAM", "Ratio"]


@dataclass(frozen=True)
class Equipped:
    """A KITTI graph with simulated sensors of one kind."""

    graph: Graph
    kind: str
    seed: int

    @property
    def name(self) -> str:
        return f"{self.graph.name}, {self.kind}"

    def load(self) -> tuple[list[Edge], Sensed]:
        edges, truth = self.graph.load()
        return edges, sensed(peers.numbered(edges)[0], truth, self.kind, self.seed)


def equipped(graphs: list[Graph], seed: int) -> list[Equipped]:
    return [Equipped(graph, kind, seed) for graph in graphs for kind in KINDS]


def errors(estimate: Trajectory, sensors: Sensed, first: int = 0) -> np.ndarray:
    """The mean orientation error; then the mean tilt and, with fixes, the RMS position error.

    Those two have no alignment, and count from the row `first` on.
    """
    truth = sensors.truth
    ups = [Rotation.from_quat(p.quats_xyzw[first:]).inv().apply(UP) for p in (estimate, truth)]
    tilts = np.degrees(np.arccos(np.clip((ups[0] * ups[1]).sum(axis=1), -1, 1)))
    metres = np.linalg.norm((estimate.positions - truth.positions)[first:], axis=1)
    figures = evaluate(estimate, truth).mean_deg, tilts.mean(), np.sqrt(np.mean(metres**2))
    return np.array(figures if sensors.fixes else figures[:2])


def _cell(figures: np.ndarray, units: tuple[str, ...] = ("°", "°", " m")) -> str:
    return " / ".join(f"{value:.2f}{unit}" for value, unit in zip(figures, units, strict=False))


def beside_peer(estimate: Trajectory, edges: list[Edge], sensors: Sensed) -> list[str]:
    ours, theirs = errors(estimate, sensors), errors(peers.with_sensors(edges, sensors), sensors)
    return [_cell(ours), _cell(theirs), _cell(ours / theirs, ("",) * 3)]


def table(entries: list[Equipped]) -> Rows:
    yield [*HEADER, "rotavg, live"]
    for entry in entries:
        edges, sensors = entry.load()
        more = GraphFile([], priors=sensors.priors())
        final, live = (
            run_batch(edges, more=more).backend.trajectory(),
            run_online(edges, more=more).live,
        )
        assert live
        # Before its first fix, a robot cannot know where it is.
        first = live.keys.index(next(iter(sensors.fixes))) if sensors.fixes else 0
        cell = _cell(errors(live, sensors, first)[1:], ("°", " m"))
        yield [entry.name, *beside_peer(final, edges, sensors), cell]
