"""What edges and settings are taken, and how the graph stores them."""

from contextlib import nullcontext

import numpy as np
import pytest

from rotavg_ros import Backend, Config, Edge, RotavgError
from rotavg_ros.core.engine import Engine

from .drives import changed, reverse, solved, views

STILL, AHEAD = (0, 0, 0, 1), (1, 0, 0)
STEP = Edge("a", "b", (0.1, 0.2, 0.3, 0.927), (1, 2, 3))


@pytest.mark.parametrize(
    "fields, cause",
    [
        ({"quat_xyzw": (0, 0, 0, 0)}, "zero quaternion"),
        ({"quat_xyzw": (0, 0, 0, 2)}, "unit length"),
        ({"quat_xyzw": (0, 0, np.nan, 1)}, "not finite"),
        ({"quat_xyzw": (0, 0, 1)}, "4 numbers"),
        ({"translation": (np.inf, 0, 0)}, "not finite"),
        ({"translation": (1e300, 0, 0)}, "too long"),
        ({"source": " "}, "empty key"),
        ({"source": "x" * 257}, "key too long"),
        ({"source": 1.5}, "integer or text"),
        ({"source": "b"}, "self-edge"),
        ({"covariance": np.eye(3)}, "6x6"),
        ({"stamp_ns": 0.5}, "nanoseconds"),
    ],
)
def test_a_bad_edge_is_refused_with_its_cause(fields, cause):
    with pytest.raises(RotavgError, match=cause):
        changed(STEP, **fields)


@pytest.mark.parametrize(
    "covariance, cause",
    [
        (np.full((6, 6), np.nan), "not finite"),
        (-0.5 * np.eye(6), "negative"),
        (np.eye(6) + np.eye(6, k=1), "asymmetric"),
        (2 - np.eye(6), "semi-definite"),
    ],
)
def test_a_bad_covariance_is_dropped_with_a_warning(covariance, cause):
    edge = changed(STEP, covariance=covariance)
    assert edge.covariance is None
    assert cause in edge.warning


@pytest.mark.parametrize("variance", [-1, np.inf, 1e6])
def test_a_huge_translation_variance_means_rotation_only(variance):
    edge = changed(STEP, covariance=np.diag([variance] * 3 + [0.01] * 3))
    assert (edge.translation, edge.warning) == (None, None)


def test_a_planar_robot_keeps_its_translation():
    edge = changed(STEP, covariance=np.diag([0.1, 0.1, 1e6, 1e6, 1e6, 0.01]))
    assert edge.translation == STEP.translation


@pytest.mark.parametrize(
    "settings", [{"cost": "l3"}, {"gate": 0}, {"gate": np.nan}, {"seed": True}, {"filter": "none"}]
)
def test_a_bad_setting_is_named(settings):
    with pytest.raises(RotavgError, match=next(iter(settings))):
        Config(**settings)


def test_a_repeat_counts_once_but_another_measurement_counts():
    other = changed(STEP, translation=(1, 2, 3.01))
    negated = changed(STEP, quat_xyzw=-np.array(STEP.quat_xyzw))
    edges = STEP, STEP, reverse(STEP), negated, other, reverse(other)
    assert list(map(Backend().add_edge, edges)) == [True, False, False, False, True, False]


@pytest.mark.parametrize("limit", [{"max_keyframes": 3}, {"max_edges": 2}])
def test_a_limit_refuses_the_edge_and_keeps_the_rest(limit):
    backend = Backend(Config(**limit))
    with pytest.raises(RotavgError, match=next(iter(limit))):
        backend.add_edges(Edge(k, k + 1, STILL, AHEAD) for k in range(5))
    assert backend.trajectory().keys == [0, 1, 2]
    assert backend.newest().position == (2, 0, 0)


def test_an_empty_backend_answers():
    backend = solved([])
    backend.update()
    assert (len(backend.trajectory()), backend.status().edges, backend.newest()) == (0, 0, None)
    with pytest.raises(RotavgError, match="no keyframe"):
        backend.pose("a")


def test_keyframes_are_ordered_by_stamp_where_keys_and_arrival_mislead():
    keys = ["q", "z", "a", "m", "c"]
    edges = [Edge(keys[k - 1], keys[k], STILL, AHEAD, stamp_ns=10 + k) for k in (1, 4, 2, 3)]
    edges.insert(2, Edge("z", "a", STILL, (1.001, 0, 0), stamp_ns=12))
    trajectory = solved(edges).trajectory()
    assert trajectory.keys == keys
    assert trajectory.stamps_ns.tolist() == [10, 11, 12, 13, 14]
    assert np.allclose(trajectory.positions[:, 0], range(5), atol=0.01)


@pytest.mark.parametrize("limit", [10**6, 1500])
def test_many_edges_at_once_are_stored_as_one_by_one(limit):
    edges = views(70, 0.9)[0]
    edges = [*edges[:900], reverse(edges[3]), *edges[900:1300], edges[1290], *edges[1300:]]
    graphs = []
    for batches in [edges], [[edge] for edge in edges]:
        engine = Engine(Config(max_edges=limit))
        with pytest.raises(RotavgError, match="too many") if limit < len(edges) else nullcontext():
            assert sum(map(engine.add_edges, batches)) == len(edges) - 2
        fields = "edges", "sources", "targets", "last_cycle", "last_loop"
        graphs.append([getattr(engine.graph, field) for field in fields])
    assert graphs[0] == graphs[1]
