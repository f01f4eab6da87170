"""Systematic odometry drift: a constant turn per metre, about the sensor's own axes."""

from dataclasses import replace

import numpy as np

from rotavg_ros.core import so3
from rotavg_ros.core.edges import LOOP, ODOMETRY, Edges
from rotavg_ros.core.joint import System
from rotavg_ros.core.poses import Poses

LOG = []
P = dict(prior=0.005, t=0.0, mode='all')
def exposure(edges: Edges) -> np.ndarray:
    """The metres over which each edge has gathered drift; loops gather none."""
    return np.sqrt(so3.squared_norm(edges.i_t_j)) * (edges.kinds != LOOP)


def corrected(edges: Edges, drift: np.ndarray | None) -> Edges:
    if drift is None:
        return edges
    return replace(edges, i_R_j=so3.multiply(edges.i_R_j, so3.exp(-drift[:, None] * exposure(edges))))


def drift_columns(poses, edges, size):
    lengths = np.zeros(poses.size)
    steps = edges.kinds == ODOMETRY
    lengths[edges.j[steps]] = exposure(edges)[steps]
    gathered = np.cumsum(so3.matrices(poses.R) * lengths[:, None, None], axis=0)
    columns = np.zeros((len(edges), size, 3))
    columns[:, :3] = (gathered[edges.j] - gathered[edges.i]) * (edges.kinds != LOOP)[:, None, None]
    return columns

class DriftFit:
    """The three unknowns, with the poses eliminated (a Schur complement)."""

    def __init__(self, system: System, columns: np.ndarray) -> None:
        self._change, self._left = system.solve(system.whiten(columns))
        flat = self._left.reshape(-1, 3)
        self._information = flat.T @ flat

    def estimate(self, left, drift):
        H = self._information
        g = self._left.reshape(-1, 3).T @ left.ravel() + H @ drift
        pr = np.full(3, np.radians(P['prior']) ** 2)
        if P['mode']=='ard':
          for _ in range(20):
            C = np.linalg.inv(H + np.diag(1/pr)); b = C @ g
            pr = (P['nu']*np.radians(P['prior']) ** 2 + b*b + np.diag(C))/(P['nu']+1)
        C = np.linalg.inv(H + np.diag(1/pr)); b = C @ g
        bf = g @ b - np.linalg.slogdet(np.eye(3) + H * pr)[1]
        LOG[:] = [np.degrees(b)*100, np.degrees(np.sqrt(np.diag(C)))*100, round(g@b,1), round(bf,1)]
        return b * (g @ b > P['t'])

    def adjust(self, change, left, step):
        return change - (self._change @ step)[..., None], left - (self._left @ step)[..., None]
