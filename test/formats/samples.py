"""Edges that use everything an edge can hold, and a way to compare them."""

import numpy as np

from rotavg_ros import Edge

QUAT = (0.1, -0.5, 0.7, 0.5)
SPREAD = np.arange(36.0).reshape(6, 6) % 7
COVARIANCE = (SPREAD @ SPREAD.T + np.eye(6)) * 1e-4


def awkward_edges():
    return [
        Edge(0, 1, QUAT, (1, 2, 3), covariance=COVARIANCE, stamp_ns=1_700_000_000_123_456_789),
        Edge(1, 2**64 - 1, QUAT, covariance=COVARIANCE, stamp_ns=1_700_000_001_000_000_000),
        Edge('left cam\n#1, "é"; DROP', 1, QUAT, (0.1, 0, 0), covariance=COVARIANCE, stamp_ns=5),
        Edge("007", 0, QUAT, (0, 0, 0), covariance=COVARIANCE * 2, stamp_ns=6),
    ]


def plain(edges, stamps=True):
    return [
        (
            edge.source,
            edge.target,
            edge.quat_xyzw,
            edge.translation,
            None if edge.covariance is None else edge.covariance.round(11).tolist(),
            edge.stamp_ns if stamps else None,
        )
        for edge in edges
    ]
