"""Which images of a folder or a bag are taken, with what ids, times and depths."""

import io
import struct
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image

from benchmarks import drivers, rendering
from rotavg_ros import RotavgError
from rotavg_ros.formats.images import pixels
from rotavg_ros.formats.images.camera_info import CameraInfo
from rotavg_ros.formats.images.sources import has_images, plays_as_images

from .test_sources import LEFT, PERIOD, RIGHT, START, opened, raw

GREY = np.zeros(rendering.SHAPE, np.uint8)
DEPTH = np.full(rendering.SHAPE, 5000, np.uint16)
INFO = CameraInfo(np.reshape(LEFT, (3, 4)))


def write(folder, names, image=GREY):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(image).save(folder / name)


@pytest.fixture
def calib(tmp_path):
    lines = (f"P_rect_0{n}: {' '.join(map(str, p))}\n" for n, p in enumerate((LEFT, RIGHT)))
    (tmp_path / "calib_cam_to_cam.txt").write_text("".join(lines))
    return str(tmp_path / "calib_cam_to_cam.txt")


def ids_and_times(footage):
    return [frame[:2] for frame in footage.frames()]


def test_a_raw_drive_has_dates_and_the_calibration_of_its_day(tmp_path, calib):
    drive = tmp_path / "2011_09_26_drive_0001_sync"
    write(drive, [f"image_0{side}/data/000000000{n}.png" for side in (0, 1) for n in (0, 2)])
    times = drive / "image_00/timestamps.txt"
    times.write_text("".join(f"2011-09-26 01:20:00.{n}00000001\n" for n in range(3)))
    assert opened(drive).camera == opened(tmp_path).camera == rendering.CAMERA
    assert ids_and_times(opened(drive)) == [(0, START + 1), (2, START + 2 * PERIOD + 1)]
    times.write_text("26.09.2011 01:20\n")
    with pytest.raises(RotavgError, match=r"line 1: '26\.09\.2011 01:20' is not a time"):
        opened(drive)


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        (["frame9.png", "frame10.jpg", ".frame3.png"], [(9, 9 * PERIOD), (10, 10 * PERIOD)]),
        (
            ["1317000000.25.png", "1317000000.1.png"],
            [(0, START + PERIOD), (1, START + 250 * 10**6)],
        ),
        ([f"{START}.png", f"{START + PERIOD}.png"], [(0, START), (1, START + PERIOD)]),
        (["cam2_9.png", "cam2_10.png"], [(0, 0), (1, PERIOD)]),
    ],
)
def test_names_are_numbers_or_times_or_only_an_order(tmp_path, calib, names, expected):
    write(tmp_path, names)
    assert ids_and_times(opened(tmp_path, calib=calib)) == expected


def test_a_plain_folder_says_what_it_passes_over_and_what_it_lacks(tmp_path, caplog):
    write(tmp_path, ["0.png", "1.png", "preview.png"])
    with pytest.raises(RotavgError, match="a plain folder has none; set --calib"):
        opened(tmp_path)
    assert "passed over 1 images" in caplog.text and "preview.png" in caplog.text
    (tmp_path / "EGs.txt").touch()
    assert not has_images(tmp_path)


@pytest.mark.parametrize("rights", [["cam1_1.png"], ["1317000000.1.png", "1317000000.2.png"]])
def test_images_are_not_paired_by_a_guess(tmp_path, calib, rights):
    write(tmp_path / "left", ["cam0_0.png", "cam0_1.png"])
    write(tmp_path / "right", rights)
    with pytest.raises(RotavgError, match="cannot pair the images"):
        opened(tmp_path, calib=calib)


def test_a_video_is_told_how_to_become_images(tmp_path):
    (video := tmp_path / "my walk.MP4").write_bytes(bytes(100))
    for use in (opened, lambda path: plays_as_images(path, None, "")):
        with pytest.raises(RotavgError, match=r"is a video.*ffmpeg -i '.*my walk\.MP4'"):
            use(video)


def test_tum_pairs_depths_by_time_at_5000_a_metre(tmp_path, calib):
    for kind, image, times in (("rgb", GREY, (0, 33, 67, 100)), ("depth", DEPTH, (12, 45, 112))):
        names = {f"1317000000.{ms:03}": f"{kind}/{ms}.png" for ms in times}
        write(tmp_path, names.values(), image)
        rows = "".join(f"{time} {name}\n" for time, name in names.items())
        (tmp_path / f"{kind}.txt").write_text(f"# timestamp filename\n{rows}")
    first, second, without, last = opened(tmp_path, calib=calib).frames()
    assert (last.number, last.stamp_ns) == (3, START + PERIOD)
    assert {frame.read()[1][0, 0] for frame in (first, second, last)} == {1.0}
    with pytest.raises(RotavgError, match="no depth image"):
        without.read()
    assert next(opened(tmp_path, calib=calib, depth_scale=1000).frames()).read()[1][0, 0] == 5.0
    assert opened(tmp_path, calib=calib, stereo=False).camera.partner is None
    (tmp_path / "rgb.txt").write_text("1317000000.0 rgb/0.png\nsoon rgb/33.png\n")
    with pytest.raises(RotavgError, match="line 2: 'soon' is not a number"):
        opened(tmp_path, calib=calib)


def png(values):
    file = io.BytesIO()
    Image.fromarray(np.array(values, np.uint16)).save(file, "PNG")
    return file.getvalue()


def compressed_depth(encoding, values):
    data = struct.pack("<iff", 0, 900, -100) + png(values)
    return drivers.compressed(data, f"{encoding}; compressedDepth png", 0)


@pytest.mark.parametrize(
    "message",
    [
        raw("16UC1", struct.pack("<4H", 1500, 9, 0, 9)),
        raw("16UC1", struct.pack(">2H", 1500, 0), big=True),
        raw("32FC1", struct.pack("<2f", 1.5, 0)),
        compressed_depth("16UC1", [[1500], [0]]),
        compressed_depth("32FC1", [[500], [0]]),
    ],
)
def test_depth_encodings(message):
    assert pixels.depth_from_message(message, 1000).tolist() == [[1.5], [0]]


@pytest.mark.parametrize(
    ("message", "cause"),
    [
        (raw("mono8", [1, 2]), "not a depth image"),
        (raw("32FC1", bytes(6), step=4), "6 bytes are not 1x2 32FC1"),
        (drivers.compressed(bytes(20), "16UC1; compressedDepth rvl", 0), "use compressedDepth png"),
    ],
)
def test_an_unusable_depth_message_names_its_fault(message, cause):
    with pytest.raises(RotavgError, match=cause):
        pixels.depth_from_message(message, 1000)


def bag_with(path, topics):
    """`topics` has each one's encoding. A RealSense's depth camera has a lens of its own."""
    wider = replace(INFO, P=INFO.P * [[0.7], [0.7], [1]])
    infos = {
        "/depth": wider,
        "/infra1": wider,
        "/infra2": replace(wider, P=wider.P - np.eye(3, 4, 3)),
    }

    def published():
        for topic, encoding in topics.items():
            camera = "/" + topic.split("/")[1]
            yield (
                f"{camera}/camera_info",
                START,
                drivers.camera_info(infos.get(camera, INFO), START),
            )
            if encoding == "zstd":
                yield topic, START, drivers.compressed(bytes(20), encoding, START)
            else:
                values = DEPTH if encoding == "16UC1" else GREY
                yield topic, START, drivers.image(values, encoding, START)

    return drivers.write_bag(path / "bag", published())


COLOUR, OWN_DEPTH = {"/color/image_raw": "rgb8"}, {"/depth/image_rect_raw": "16UC1"}
ALIGNED = {"/aligned_depth_to_color/image_raw": "16UC1"}
INFRARED = {f"/infra{n}/image_rect_raw": "mono8" for n in (1, 2)}


@pytest.mark.parametrize(
    ("topics", "chosen"),
    [
        (COLOUR | OWN_DEPTH | ALIGNED | INFRARED, [*COLOUR, *ALIGNED]),
        (OWN_DEPTH | INFRARED, INFRARED),
        (
            {"/a/image_raw/zstd": "zstd", "/a/image_raw/compressed": "png"},
            ["/a/image_raw/compressed"],
        ),
        ({"/a/image_raw": "bayer_rggb8", "/a/image_color": "bgr8"}, ["/a/image_color"]),
        ({"/a/image_rect_color": "bgr8", "/a/image_rect": "mono8"}, ["/a/image_rect"]),
        ({"/depth_camera/image": "rgb8", "/depth_camera/depth_image": "16UC1"}, None),
    ],
)
def test_the_topics_of_drivers_are_chosen_and_said(tmp_path, topics, chosen):
    footage = opened(bag_with(tmp_path, topics))
    assert footage.description.partition(":")[0] == " and ".join(chosen or topics)
    assert next(footage.frames()).read()[0].shape == rendering.SHAPE


def test_depths_of_another_camera_are_left_out_unless_named(tmp_path, caplog):
    bag = bag_with(tmp_path, COLOUR | OWN_DEPTH)
    assert opened(bag).description.startswith("/color/image_raw: one camera,")
    assert "/depth/image_rect_raw is not used" in caplog.text
    assert next(opened(bag, depth_topic="depth/image_rect_raw").frames()).read()[1][0, 0] == 5.0
