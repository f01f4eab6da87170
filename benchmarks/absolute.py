"""The table of gravity and GNSS, in docs/results.md."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from benchmarks import peers
from benchmarks.accuracy import Rows, over_seeds
from benchmarks.graphs import Graph
from benchmarks.sensors import KINDS, UP, Sensed, sensed
from rotavg_ros import Edge, Trajectory
from rotavg_ros.evaluation.metrics import evaluate
from rotavg_ros.evaluation.runs import run_online
from rotavg_ros.formats.contents import GraphFile

HEADER = ["Graph, sensors", "rotavg", "GTSAM", "Ratio"]


@dataclass(frozen=True)
class Equipped:
    """A KITTI graph with simulated sensors of one kind."""

    graph: Graph
    kind: str
    seeds: range

    @property
    def name(self) -> str:
        return f"{self.graph.name}, {self.kind}"

    def load(self) -> tuple[list[Edge], list[Sensed]]:
        """The edges, and the sensors for each seed."""
        edges, truth = self.graph.load()
        keys = peers.numbered(edges)[0]
        return edges, [sensed(keys, truth, self.kind, seed) for seed in self.seeds]


def equipped(graphs: list[Graph], seeds: range) -> list[Equipped]:
    return [Equipped(graph, kind, seeds) for graph in graphs for kind in KINDS]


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


def beside_peer(estimates: list[Trajectory], edges: list[Edge], draws: list[Sensed]) -> list[str]:
    ours = np.array(list(map(errors, estimates, draws)))
    theirs = np.array([errors(peers.with_sensors(edges, sensors), sensors) for sensors in draws])
    units = "°", "°", " m"
    return [over_seeds(ours, units), over_seeds(theirs, units), over_seeds(ours / theirs, [""] * 3)]


def table(entries: list[Equipped]) -> Rows:
    yield [*HEADER, "rotavg, live"]
    for entry in entries:
        edges, draws = entry.load()
        finals, live_errors = [], []
        for sensors in draws:
            run = run_online(edges, more=GraphFile([], priors=sensors.priors()))
            assert run.live
            # Before its first fix, a robot cannot know where it is.
            first = run.live.keys.index(next(iter(sensors.fixes))) if sensors.fixes else 0
            finals.append(run.backend.trajectory())
            live_errors.append(errors(run.live, sensors, first)[1:])
        live = over_seeds(np.array(live_errors), ("°", " m"))
        yield [entry.name, *beside_peer(finals, edges, draws), live]
