"""The front-end on rendered images, whose poses are exact."""

from dataclasses import replace

import cv2
import numpy as np
import pytest

from benchmarks import rendering
from rotavg_ros import Backend, Config, RotavgError
from rotavg_ros.evaluation.metrics import evaluate
from rotavg_ros.formats.images.camera import Camera
from rotavg_ros.vision.front_end import FrontEnd
from rotavg_ros.vision.places import Places
from rotavg_ros.vision.scale import Scale
from rotavg_ros.vision.settings import Tracking

from .scene import MONO, POSES, ends, feed, front_end, pair, with_depth


def misses(edges, frames=None):
    """The largest error of any edge, in metres and in degrees."""
    poses = POSES if frames is None else POSES[frames]
    errors = [rendering.miss(e, np.linalg.solve(poses[e.source], poses[e.target])) for e in edges]
    metres, radians = np.linalg.norm(np.reshape(errors, (-1, 2, 3)), axis=2).max(axis=0)
    return metres, np.degrees(radians)


@pytest.mark.parametrize(("stereo", "metres"), [(True, 0.05), (False, 0.3)])
def test_a_lap_gives_honest_edges_and_closes(stereo, metres):
    tracker, backend = front_end(stereo, camera_height=rendering.HEIGHT), Backend()
    edges = feed(tracker, range(len(POSES)))
    near = [edge for edge in edges if edge.target - edge.source <= 3]
    assert len(near) > 2.9 * (len(POSES) - 2)
    rms = np.sqrt(np.mean(rendering.in_sigmas(near, POSES) ** 2, axis=0))
    assert rms.max() < 1.5 and rms[3:].max() > 0.5
    backend.add_edges(edges)
    backend.optimize()
    assert backend.status().loops_accepted >= 10
    errors = evaluate(backend.trajectory(), rendering.trajectory(POSES))
    assert errors.mean_deg < 0.1 and errors.position_m < metres
    way = np.linalg.solve(POSES[0], POSES[-1])[:3, 3]
    assert tracker.pose.t == pytest.approx(way, abs=0.5)


def test_one_camera_alone_measures_rotation_also_in_loops():
    edges = feed(front_end(False), [*range(58), *range(88, 94)])
    assert {edge.translation for edge in edges} == {None}
    assert sum(edge.target - edge.source > 80 for edge in edges) >= 3
    assert misses(edges)[1] < 0.5


@pytest.mark.parametrize("stereo", [True, False])
def test_stopping_reversing_and_lost_frames(stereo):
    frames = [10, 11, 12, 12, 12, 13, 15, 16, 15, 14, 13]
    tracker = front_end(stereo, camera_height=rendering.HEIGHT, near_edges=1)
    edges = feed(tracker, frames, keys=range(len(frames)))
    assert [edge.target for edge in edges] == [1, 2, 5, 6, 7, 8, 9, 10]
    assert tracker.counts.frames_standing == 2
    assert max(misses(edges, frames)) < 0.1


def test_a_vehicle_ahead_is_not_taken_for_the_road():
    tracker, edges = front_end(False, camera_height=rendering.HEIGHT), []
    for frame in range(16):
        image = pair(frame)[0].copy()
        if frame > 3:
            image[70:150, 200:310] = pair(45)[0][:80, :110]
        edges += tracker.track(frame, 0, image).edges
    assert len(edges) > 35 and misses(edges)[0] < 0.2


def test_a_camera_that_only_turns_has_its_rotation_measured():
    poses = POSES[:6].copy()
    poses[:, :3, 3] = poses[0, :3, 3]
    tracker, images = front_end(False), rendering.render(poses)
    edges = [e for key, (left, _) in enumerate(images) for e in tracker.track(key, 0, left).edges]
    assert {edge.target for edge in edges} == {1, 2, 3, 4, 5}
    for edge in edges:
        miss = rendering.miss(edge, np.linalg.solve(poses[edge.source], poses[edge.target]))
        assert np.degrees(np.linalg.norm(miss[3:])) < 0.2


@pytest.mark.parametrize("stereo", [True, False])
def test_lost_tracking_starts_a_component_and_invents_no_edge(stereo):
    tracker = front_end(stereo)
    edges = feed(tracker, [0, 1, 2, 45, 46, 47])
    assert ends(edges) == [(0, 1), (1, 2), (0, 2), (45, 46), (46, 47), (45, 47)]
    assert (tracker.counts.tracking_lost, tracker.counts.keyframes) == (1, 6)


def test_one_stray_frame_breaks_nothing():
    tracker = front_end(near_edges=1)
    assert ends(feed(tracker, [0, 1, 45, 2])) == [(0, 1), (1, 2)]
    assert (tracker.counts.tracking_lost, tracker.counts.frames_unmatched) == (0, 1)


@pytest.mark.parametrize("stereo", [True, False])
def test_a_lost_part_is_found_again_at_once(stereo):
    frames = [0, 1, 2, 3, 45, 46, 47, 1, 2, 3]
    tracker, backend = front_end(stereo, camera_height=rendering.HEIGHT), Backend()
    edges = feed(tracker, frames, keys=range(len(frames)))
    backend.add_edges(edges)
    backend.optimize()
    assert (tracker.counts.tracking_lost, tracker.counts.frames_unmatched) == (2, 0)
    assert backend.trajectory().components.tolist() == [0] * 4 + [1] * 3 + [0] * 3
    assert sum(edge.source < 4 and edge.target == 8 for edge in edges) >= 2
    assert misses(edges, frames)[1] < 1


def test_depth_images_with_holes_give_metres():
    tracker, edges = FrontEnd(replace(MONO, has_depth=True), Tracking()), []
    for frame in range(5):
        image, metres = with_depth(frame)
        metres[::3], metres[:, 100:200], metres[metres > 15] = 0, np.nan, np.inf
        edges += tracker.track(frame, 0, image, metres).edges
    assert len(edges) == 9 and max(misses(edges)) < 0.1
    with pytest.raises(RotavgError, match="no depth"):
        tracker.track(5, 0, image, np.zeros_like(metres))
    with pytest.raises(RotavgError, match="not registered: 256x160, not 512x160"):
        tracker.track(5, 0, image, metres[:, ::2])


def test_large_images_are_tracked_at_half_their_size():
    camera = Camera(900.0, 900.0, 767.5, 239.5, rendering.CAMERA.baseline)
    tracker = FrontEnd(camera, Tracking())
    for frame in range(2):
        large = (cv2.resize(image, None, fx=3, fy=3) for image in pair(frame))
        tracked = tracker.track(frame, 0, *large)
    assert max(misses(tracked.edges)) < 0.1
    assert tracked.flow[:, 1, 0].max() > camera.cx * 1.8


def test_noise_gives_no_edge():
    tracker, rng = front_end(False), np.random.default_rng(0)
    for key in range(5):
        assert not tracker.track(key, 0, rng.integers(0, 256, rendering.SHAPE, np.uint8)).edges


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda left, right: (0 * left, right), "blank image"),
        (lambda left, right: (left, 0 * right), "no depth"),
        (lambda left, right: (right, left), "no depth"),
        (lambda left, right: (left, left), "no depth"),
        (lambda left, right: (left, None), "no right image"),
        (lambda left, right: (left[:100], right[:100]), "size has changed: 512x100 after 512x160"),
        (lambda left, right: (left, right[:1, :1]), "size has changed"),
    ],
)
def test_a_useless_frame_is_refused_and_bridged(spoil, cause):
    tracker = front_end(near_edges=1)
    feed(tracker, [0, 1])
    with pytest.raises(RotavgError, match=cause):
        tracker.track(2, 0, *spoil(*pair(2)))
    assert ends(feed(tracker, [3])) == [(1, 3)]


def test_a_calibration_for_larger_images_is_noticed():
    with pytest.raises(RotavgError, match="another image size"):
        front_end(False).track(0, 0, pair(0)[0][::2, ::2])


def test_the_scale_resists_one_wrong_reading_but_not_many():
    scale = Scale()
    assert scale.correction((2.0, 4e-4), 1.0) == pytest.approx(0.5)
    for _ in range(5):
        scale.correction((1.0, 4e-4), 1.0)
    assert scale.correction((3.0, 4e-4), 1.0) == pytest.approx(1, abs=0.01)
    height = 3.0
    for _ in range(6):
        height *= scale.correction((height, 4e-4), 1.0)
    assert height == pytest.approx(1, abs=0.02)


def test_an_old_place_is_found_among_thousands():
    rng, places = np.random.default_rng(0), Places()
    seen = rng.integers(0, 256, (3000, 200, 32), np.uint8)
    for descriptors in seen:
        places.add(descriptors)
    flips = np.packbits(rng.random((200, 256)) < 1 / 7, axis=1)
    assert [places.votes(seen[place] ^ flips).argmax() for place in (0, 1234)] == [0, 1234]


def test_one_camera_without_a_height_gives_positions_in_its_own_unit():
    tracker, backend = front_end(False, monocular=True), Backend(Config(monocular=True))
    backend.add_edges(feed(tracker, range(len(POSES))))
    backend.optimize()
    assert tracker.has_own_unit and backend.status().loops_accepted >= 10
    errors = evaluate(backend.trajectory(), rendering.trajectory(POSES), fit_scale=True)
    assert errors.mean_deg < 0.1 and errors.position_m < 0.3
