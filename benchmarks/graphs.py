"""The graphs that the tables are made of: public data by path, and simulated ones."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks import scenes
from benchmarks.peers import numbered
from rotavg_ros import Edge, Trajectory
from rotavg_ros.evaluation.runs import dead_reckoning, in_arrival_order
from rotavg_ros.evaluation.simulation import FrontEnd, simulate
from rotavg_ros.evaluation.town import town_drive
from rotavg_ros.formats.graphs import read_graph
from rotavg_ros.formats.trajectories import read_trajectory

Loaded = tuple[list[Edge], Trajectory]


@dataclass(frozen=True)
class Graph:
    """`load` gives the edges and the truth. Only the scoring ever sees the truth."""

    name: str
    load: Callable[[], Loaded]
    without: tuple[str, ...] = ()  # solvers that would take minutes

    def with_false_loops(self, kind: str, share: float, seed: int) -> "Graph":
        def load() -> Loaded:
            edges, truth = self.load()
            return scenes.with_false_loops(edges, kind, share, seed), truth

        return Graph(f"{self.name}, {share:.0%} {kind}", load)


def from_files(graph: Path, truth: Path) -> Graph:
    return Graph(graph.stem, lambda: (read_graph(graph).edges, read_trajectory(truth)))


def simulated(truth: Trajectory, seed: int) -> Loaded:
    """Drifting odometry and true loops."""
    return simulate(truth, FrontEnd(covisibility=0, false_share=0, seed=seed)).edges, truth


def town(keyframes: int, seed: int) -> Graph:
    def load() -> Loaded:
        return simulated(town_drive(keyframes, seed), seed)

    return Graph(f"simulated town, {keyframes:,} keyframes", load)


def manhattan(keyframes: int, planar: bool, seed: int) -> Graph:
    name = f"simulated {'planar' if planar else '3D'} grid, {keyframes:,} keyframes"
    return Graph(name, partial(scenes.manhattan, keyframes, planar, seed, covariances=True))


def views(cameras: int, seed: int) -> Graph:
    load = partial(scenes.view_graph, scenes.random_pairs(cameras, 0.3, seed), 1.5, 0.4, seed)
    return Graph(f"simulated views, {cameras} cameras, 40% false", load)


@dataclass(frozen=True)
class PublicData:
    """A folder laid out as docs/results.md describes."""

    folder: Path
    seed: int

    def truth(self, sequence: str) -> Path:
        return self.folder / "kitti" / "poses" / f"{sequence}.txt"

    def odometry(self, source: str, sequence: str) -> Path:
        return self.folder / "kitti" / "odometry" / source / f"{sequence}.txt"

    def measured(self, name: str) -> Graph:
        return from_files(self.folder / "kitti" / "graphs" / f"{name}.g2o", self.truth(name[:2]))

    def with_simulated_loops(self, source: str, sequence: str) -> Graph:
        def load() -> Loaded:
            odometry = read_trajectory(self.odometry(source, sequence))
            truth = read_trajectory(self.truth(sequence))
            return scenes.with_simulated_loops(odometry, truth, self.seed), truth

        return Graph(f"{source} {sequence}, simulated loops", load)

    def robot(self, name: str, scored: bool = True, folder: str = "robots") -> Graph:
        """A classic graph's optimum stands for its truth; the odometry, if it is not `scored`."""

        def load() -> Loaded:
            files, drive = self.folder / folder, name.removesuffix("_start")
            edges = read_graph(files / f"{name}.g2o").edges
            optimum = files / f"{drive}_reference.g2o"
            file = optimum if optimum.exists() else files / f"{drive}_truth.g2o"
            truth = read_trajectory(file) if scored else dead_reckoning(edges)
            return in_arrival_order(edges, numbered(edges)[0]), truth

        return Graph(name, load)

    def photos(self, scene: str) -> Graph:
        folder = self.folder / "photo"
        return from_files(folder / f"{scene}.g2o", folder / f"{scene}_truth.g2o")

    def piccadilly(self) -> Graph:
        def load() -> Loaded:
            pairs = np.load(self.folder / "photo" / "topology" / "piccadilly.npz")["edges"]
            return scenes.view_graph(pairs.astype(int), 1.5, 0.4, self.seed)

        return Graph("Piccadilly's edges, simulated rotations, 40% false", load)
