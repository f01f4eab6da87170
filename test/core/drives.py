"""Simulated graphs, and ways to spoil and compare them."""

from functools import cache

import numpy as np
from scipy.spatial.transform import Rotation

from benchmarks import situations
from benchmarks.situations import changed
from rotavg_ros import Backend, Config, Edge, Trajectory
from rotavg_ros.evaluation.metrics import evaluate
from rotavg_ros.evaluation.simulation import FrontEnd, simulate
from rotavg_ros.evaluation.town import town_drive

EXACT = {"noise_deg": 0, "noise_m": 0, "loop_noise_deg": 0, "loop_noise_m": 0}


@cache
def drive(keyframes=900, **front_end):
    """The simulated edges and the truth; unless asked, no bias, near edges or false loops."""
    truth = town_drive(keyframes, seed=9)  # This town has loops within 500 keyframes.
    plain = {"bias_deg_per_m": 0, "covisibility": 0, "false_share": 0}
    simulated = simulate(truth, FrontEnd(**plain | front_end))
    assert simulated.loop.sum() >= 20 or front_end.get("loop_every") == 0
    return simulated, truth


def solved(edges, **settings):
    backend = Backend(Config(**settings))
    backend.add_edges(edges)
    backend.optimize()
    return backend


def updated(edges, backend=None):
    """Fast updates alone, as they stand with no optimisation."""
    backend = backend or Backend()
    for edge in edges:
        backend.add_edge(edge)
        if backend.update_due:
            backend.update()
    return backend


def errors(backend, truth):
    found = evaluate(backend.trajectory(), truth)
    return np.array([found.mean_deg, found.position_m])


def turned(edge, degrees):
    return situations.turned(edge, np.radians(degrees))


def reverse(edge):
    inverse = Rotation.from_quat(edge.quat_xyzw).inv()
    shift = None if edge.translation is None else -inverse.apply(edge.translation)
    ends = {"source": edge.target, "target": edge.source}
    return changed(edge, quat_xyzw=inverse.as_quat(), translation=shift, **ends)


def reverse_with_covariance(edge):
    """The same error, seen from the other end."""
    turn, adjoint = Rotation.from_quat(edge.quat_xyzw).as_matrix(), np.zeros((6, 6))
    adjoint[:3, :3] = adjoint[3:, 3:] = turn
    adjoint[:3, 3:] = np.cross(edge.translation, turn.T).T
    return changed(reverse(edge), covariance=adjoint @ edge.covariance @ adjoint.T)


def true_edge(truth, i, j):
    a, b = (Rotation.from_quat(truth.quats_xyzw[k]) for k in (i, j))
    shift = a.inv().apply(truth.positions[j] - truth.positions[i])
    return Edge(i, j, (a.inv() * b).as_quat(), shift)


def views(cameras=40, density=0.5, noise_deg=1.0, false_share=0.0, seed=0):
    """Shuffled edges between random orientations, which of them are false, and the truth."""
    rng = np.random.default_rng(seed)
    i, j = np.triu_indices(cameras, 1)
    kept = rng.permutation(len(i))[: int(density * len(i))]
    i, j = i[kept], j[kept]
    world = Rotation.from_quat(rng.normal(size=(cameras, 4)))
    noise = Rotation.from_rotvec(rng.normal(0, np.radians(noise_deg), (len(i), 3)))
    quats, false = (world[i].inv() * world[j] * noise).as_quat(), rng.random(len(i)) < false_share
    quats[false] = Rotation.from_quat(rng.normal(size=(len(i), 4))).as_quat()[false]
    truth = Trajectory(list(range(cameras)), np.zeros((cameras, 3)), world.as_quat())
    return [Edge(*row) for row in zip(i, j, quats, strict=True)], false, truth
