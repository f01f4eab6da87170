"""A robot on level ground stays exactly in its plane."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import laps
from rotavg_ros import Backend, Config, Edge, Prior
from rotavg_ros.core.algebra import so3
from rotavg_ros.core.algebra.poses import ORIGIN, Poses
from rotavg_ros.core.measurements.edge import pose_of_edge
from rotavg_ros.evaluation.runs import run_online
from rotavg_ros.formats.contents import GraphFile

CAMERA = Poses(np.array([-0.5, 0.5, -0.5, 0.5]), np.zeros(3))
AXES = {"body": (ORIGIN, (0, 0, 1)), "camera": (CAMERA, (0, -1, 0))}


def bumpy(body_T_key):
    rng = np.random.default_rng(0)

    def shaken(edge):
        bump = Poses(so3.exp(rng.normal(0, (0.005, 0.005, 0))), rng.normal(0, (0, 0, 0.02)))
        motion = body_T_key.inverse() @ pose_of_edge(edge) @ bump @ body_T_key
        return Edge(edge.source, edge.target, *motion, stamp_ns=edge.stamp_ns)

    return list(map(shaken, laps.drive()))


def assert_in_plane(trajectory, own_up, world_up):
    assert np.abs(trajectory.positions @ world_up).max() < 1e-9
    assert np.abs(Rotation.from_quat(trajectory.quats_xyzw).apply(own_up) - world_up).max() < 1e-9


@pytest.mark.parametrize("method", ["robust", "paper"])
@pytest.mark.parametrize("axes", AXES)
def test_bumps_are_left_out_live_too(axes, method):
    body_T_key, up = AXES[axes]
    run = run_online(bumpy(body_T_key), Config(planar=True, method=method))
    for trajectory in run.live, run.backend.trajectory():
        assert_in_plane(trajectory, up, up)
    assert laps.error(body_T_key.column.apply(run.backend.trajectory().positions.T).T) < 0.5
    assert run.backend.covariance(150)[:3, :3] @ up == pytest.approx(0)


@pytest.mark.parametrize("axes", AXES)
def test_heights_and_tilts_do_not_move_it(axes):
    (body_T_key, up), rng = AXES[axes], np.random.default_rng(1)
    world, antenna = laps.planar(70, 20, 2.0), body_T_key.inverse().apply(np.array([0.3, 0, 1.5]))
    priors = []
    for k in range(0, 201, 2):
        place = (world @ laps.truth(k) @ body_T_key).apply(antenna) + rng.normal(0, 0.3, 3)
        place[2] += 100 + 15 * np.sin(k / 15)
        priors.append(Prior(k, place, covariance=0.09 * np.eye(3), offset=antenna))
    unused = [
        Prior.gravity(7, np.add(up, 0.2)),
        Prior(9, (0, 0, 50), covariance=np.diag([np.inf, np.inf, 1])),
    ]
    run = run_online(
        bumpy(body_T_key), Config(planar=True), more=GraphFile([], priors=priors + unused)
    )
    assert_in_plane(run.backend.trajectory(), up, (0, 0, 1))
    assert_in_plane(run.live, up, (0, 0, 1))
    assert laps.error(world.inverse().column.apply(run.backend.trajectory().positions.T).T) < 0.5
    assert run.backend.prior_verdicts().names == ["accepted"] * len(priors) + ["pending"] * 2


def test_the_setting_can_be_changed_and_the_edges_stay_as_they_came():
    backend, edges = Backend(Config(planar=True)), bumpy(ORIGIN)
    backend.add_edges(edges)
    backend.optimize()
    assert backend.edges() == edges
    backend.config = replace(backend.config, planar=False)
    backend.optimize()
    assert np.abs(backend.trajectory().positions[:, 2]).max() > 0.05
    backend.config = replace(backend.config, planar=True)
    assert_in_plane(backend.trajectory(), (0, 0, 1), (0, 0, 1))
