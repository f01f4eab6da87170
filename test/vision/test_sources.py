"""Folders and bags as KITTI and its converters lay them out, whole and damaged."""

import io
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from PIL import Image
from scipy.spatial.transform import Rotation

from benchmarks import drivers, rendering
from benchmarks.drivers import STORE, image
from rotavg_ros import Edge, RotavgError
from rotavg_ros.formats import rosbag
from rotavg_ros.formats.bags import serialize
from rotavg_ros.formats.images import pixels
from rotavg_ros.formats.images.calibration import Calibration
from rotavg_ros.formats.images.camera_info import CameraInfo
from rotavg_ros.formats.images.pairing import Pairing
from rotavg_ros.formats.images.sources import has_images, open_images, plays_as_images
from rotavg_ros.formats.images.topics import Topics

from .scene import MONO, pair

LEFT, RIGHT = rendering.CAMERA.projections
START = 1_317_000_000 * 10**9
PERIOD = 10**8


def opened(path, left_topic="", right_topic="", depth_topic="", **calibration):
    topics = Topics(left_topic=left_topic, right_topic=right_topic, depth_topic=depth_topic)
    return open_images(path, Calibration(**calibration), topics)


def outcomes(footage):
    """For each frame, whether it is as rendered, or why it cannot be read."""
    result = {}
    for frame in footage.frames():
        try:
            images = [image for image in frame.read() if image is not None]
            result[frame.number] = np.array_equal(images, pair(frame.number)[: len(images)])
        except RotavgError as error:
            result[frame.number] = str(error).partition(":")[0]
    return result


@pytest.fixture
def folder(tmp_path):
    return rendering.write_sequence(tmp_path / "00", {n: pair(n) for n in (0, 2, 3, 5)})


def test_a_folder_keeps_its_frame_numbers_and_times(folder):
    (folder / "times.txt").write_text("".join(f"{n * 0.104:e}\n" for n in range(9)))
    footage = opened(folder)
    assert (footage.camera, footage.length) == (rendering.CAMERA, 4)
    assert outcomes(footage) == dict.fromkeys((0, 2, 3, 5), True)
    assert [frame.stamp_ns for frame in footage.frames()][-1] == 520_000_000
    assert opened(folder, stereo=False).camera == MONO
    (folder / "times.txt").unlink()
    assert [frame.stamp_ns for frame in opened(folder).frames()][-1] == 5 * PERIOD


def test_the_colour_pair_has_its_own_baseline(folder):
    for side in (0, 1):
        for file in (folder / f"image_{side}").rename(folder / f"image_{side + 2}").iterdir():
            Image.open(file).convert("RGB").save(file)
    p2, p3 = ([*LEFT[:3], shift, *LEFT[4:]] for shift in (30, -120))
    (folder / "calib.txt").write_text(f"P2: {str(p2)[1:-1]}\nP3: {str(p3)[1:-1]}\n")
    assert opened(folder).camera.baseline == 0.5
    assert set(outcomes(opened(folder)).values()) == {True}


def test_missing_and_cut_files_spoil_only_their_frames(folder):
    (folder / "image_1/000002.png").unlink()
    (folder / "image_0/000003.png").unlink()
    (folder / "image_0/000000.png").unlink()
    jpeg = io.BytesIO()
    Image.fromarray(pair(0)[0]).save(jpeg, "JPEG")
    (folder / "image_0/000000.jpg").write_bytes(jpeg.getvalue()[:5000])
    expected = {0: "unreadable image", 2: "no right image", 3: "no left image", 5: True}
    assert outcomes(opened(folder)) == expected


@pytest.mark.parametrize(
    ("file", "content", "cause"),
    [
        ("calib.txt", None, "calib.txt is missing; set --calib"),
        ("calib.txt", "Tr: 1 2 3", "no line P0"),
        ("calib.txt", "P0: 1 2 3", "line 1: a projection matrix has 12 numbers"),
        ("calib.txt", "P0:" + " 0" * 12, "not filled in"),
        ("calib.txt", f"P0: {str(LEFT)[1:-1]}", "set --baseline"),
        ("times.txt", "0\n0.1\n", "no time for frame 5"),
    ],
)
def test_a_folder_says_what_it_lacks(folder, file, content, cause):
    (folder / file).write_text(content) if content else (folder / file).unlink()
    with pytest.raises(RotavgError, match=cause):
        opened(folder)


def info(projection):
    """K and D are of the camera before rectification, as in bags of KITTI's raw data."""
    sensor = np.array([[400, 0, 285], [0, 400, 105], [0, 0, 1]])
    lens = {"K": sensor, "D": (-0.37, 0.2, 0, 0, -0.07), "model": "plumb_bob"}
    turn = Rotation.from_rotvec((0.004, -0.007, -0.01)).as_matrix()
    return CameraInfo(np.array(projection), R=turn, size=rendering.SHAPE[::-1], **lens)


def write_bag(path, cameras, encoding="mono8", skew_ns=0, stamped=True, without=()):
    """`cameras` maps image topics, left and right in turn, to their projections."""

    def published():
        for frame in range(3):
            for at, (topic, projection) in enumerate(cameras.items()):
                time_ns = START + frame * PERIOD + at % 2 * skew_ns
                if (frame, at) not in without:
                    yield topic, time_ns, image(pair(frame)[at % 2], encoding, time_ns * stamped)
                if projection:
                    parent = topic.removesuffix("/compressed").rpartition("/")[0]
                    yield f"{parent}/camera_info", time_ns, drivers.camera_info(info(projection), 0)

    return drivers.write_bag(path, published())


def four(pattern, left=LEFT, right=RIGHT):
    """A colour pair, which has a useless calibration here, and a grey one."""
    colour = {pattern.format("color", side): None for side in ("left", "right")}
    return colour | {pattern.format("gray", "left"): left, pattern.format("gray", "right"): right}


def assert_whole(footage):
    assert (replace(footage.camera, size=None), footage.length) == (rendering.CAMERA, 3)
    assert outcomes(footage) == dict.fromkeys(range(3), True)
    assert [frame.stamp_ns for frame in footage.frames()] == [START + n * PERIOD for n in range(3)]


@pytest.mark.parametrize(
    ("pattern", "encoding"),
    [
        ("/kitti/camera_{}_{}/image_raw", "mono8"),  # kitti2bag
        ("/kitti/camera_{}_{}/image_rect", "bgr8"),
        ("/kitti/camera/{}/{}/image_raw", "mono8"),  # kitti_to_ros2bag
        ("/{}/{}/image_rect/compressed", "png"),
    ],
)
def test_bags_with_camera_info_need_no_option(tmp_path, pattern, encoding):
    assert_whole(opened(write_bag(tmp_path / "bag", four(pattern), encoding)))


def test_a_bag_of_ros2_kitti_publishers_needs_calib(tmp_path):
    cameras, calib = four("kitti/image/{}/{}", None, None), tmp_path / "calib_cam_to_cam.txt"
    bag = write_bag(tmp_path / "bag", cameras, "bgr8", skew_ns=12_000_000)
    with pytest.raises(RotavgError, match="set --calib"):
        opened(bag)
    lines = [f"P_rect_0{n}: {' '.join(map(str, p))}" for n, p in enumerate((LEFT, RIGHT))]
    calib.write_text("\n".join(["calib_time: 09-Jan-2012 13:57:47", *lines]))
    assert_whole(opened(bag, calib=str(calib)))


def test_a_bag_of_kitti2rosbag2_needs_a_baseline(tmp_path):
    p2 = [*LEFT[:3], 19.0, *LEFT[4:]]  # It gives P1 and P2 for the cameras 2 and 3.
    cameras = {"/camera2/left/image_raw": RIGHT, "/camera3/right/image_raw": p2}
    bag = write_bag(tmp_path / "bag", cameras, "8UC3", stamped=False)
    with pytest.raises(RotavgError, match=r"-0\.603 m; set --baseline"):
        opened(bag)
    assert_whole(opened(bag, baseline=0.54))


def test_topics_that_do_not_tell_must_be_named(tmp_path):
    bag = write_bag(tmp_path / "bag", {"/cam0/image": LEFT, "/cam1/image": RIGHT}, without=[(1, 1)])
    with pytest.raises(RotavgError, match=r"--left-topic.*/cam0/image"):
        opened(bag)
    with pytest.raises(RotavgError, match="--right-topic"):
        opened(bag, "cam0/image", "typo")
    assert replace(opened(bag, "cam0/image").camera, size=None) == MONO
    footage = opened(bag, "cam0/image", "cam1/image")
    assert outcomes(footage) == {0: True, 1: "no right image", 2: True}


def test_images_are_told_from_graphs(tmp_path, folder):
    (tmp_path / "a.g2o").write_text("EDGE_SE2 0 1 1 0 0\n")
    bag = write_bag(tmp_path / "bag", {"/image": LEFT})
    without = write_bag(tmp_path / "info", {"/image": LEFT}, without=[(n, 0) for n in range(3)])
    paths = folder, bag, without, tmp_path / "a.g2o", tmp_path
    assert list(map(has_images, paths)) == [True, True, False, False, False]


@pytest.mark.parametrize(
    ("topic", "ends", "images"), [("/edges", (7, 8), False), ("/odom", ("odom", "base_link"), True)]
)
def test_edges_play_before_images_and_images_before_odometry(tmp_path, topic, ends, images):
    picture = image(pair(0)[0], "mono8", 0)
    kinds = {topic: "nav_msgs/msg/Odometry", "/image": picture.__msgtype__}
    messages = [rosbag.Message(topic, n, serialize(Edge(*ends, (0, 0, 0, 1)))) for n in range(3)]
    messages += [rosbag.Message("/image", 3, bytes(STORE.serialize_cdr(picture, kinds["/image"])))]
    rosbag.write(bag := tmp_path / "bag", kinds, messages)
    assert plays_as_images(bag, None, "") == images
    assert plays_as_images(bag, None, "/image") and not plays_as_images(bag, topic, "")


def raw(encoding, data, width=1, step=0, big=False):
    sizes = {"width": width, "height": 2, "step": step or len(data) // 2}
    return SimpleNamespace(encoding=encoding, data=bytes(data), is_bigendian=big, **sizes)


@pytest.mark.parametrize(
    "content",
    [
        raw("mono8", [76, 9, 9, 29, 9, 9]),
        raw("rgb8", [255, 0, 0, 0, 0, 255]),
        raw("bgra8", [0, 0, 255, 9, 255, 0, 0, 9]),
        raw("mono16", [1, 76, 1, 29]),
        raw("mono16", [76, 1, 29, 1], big=True),
    ],
)
def test_encodings_and_padded_rows(content):
    assert pixels.from_message(content).tolist() == [[76], [29]]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (raw("bayer_rggb8", [1, 2]), "unknown encoding: 'bayer_rggb8'"),
        (raw("rgb8", [1, 2, 3, 4], step=3), "4 bytes are not 1x2 rgb8"),
        (raw("mono8", [1, 2], width=2**31), "unreadable image"),
        (raw("mono8", [], width=0), "unreadable image"),
    ],
)
def test_an_unusable_message_names_its_fault(content, cause):
    with pytest.raises(RotavgError, match=cause):
        pixels.from_message(content)


def test_a_lost_image_does_not_shift_the_pairs_of_a_fast_camera():
    pairing, pairs = Pairing(), []
    for frame in [*range(8), 0, 1]:  # The bag starts again.
        for side in (0, 1):
            if (frame, side) not in ((3, 0), (5, 1), (7, 1)):
                pairs += pairing.add(side, frame * 20_000_000 + side * 1000, frame)
    assert pairs == [(n, None if n in (5, 7) else n) for n in (0, 1, 2, 4, 5, 6, 7, 0, 1)]
