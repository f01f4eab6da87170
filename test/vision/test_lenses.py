"""Raw images of the rendered drive, in bags and folders, to the poses of the real left camera."""

from dataclasses import replace

import cv2
import numpy as np
import pytest
import yaml

from benchmarks import drivers, rendering
from rotavg_ros import RotavgError
from rotavg_ros.vision.front_end import FrontEnd
from rotavg_ros.vision.settings import Tracking

from . import lenses
from .scene import POSES, pair
from .test_sources import LEFT, PERIOD, START, opened

FRAMES, SIDES = (0, 1), ("left", "right")


def assert_true_step(footage, metres=0.02):
    tracker = FrontEnd(footage.camera, Tracking())
    (edge,) = [
        e for n, f in enumerate(footage.frames()) for e in tracker.track(n, 0, *f.read()).edges
    ]
    miss = rendering.miss(edge, np.linalg.solve(POSES[0], POSES[1]))
    assert np.degrees(np.linalg.norm(miss[3:])) < 0.1
    assert edge.translation is None or np.linalg.norm(miss[:3]) < metres


def bag_of(path, model, publish=drivers.driver, change=lambda info, image: (info, image)):
    def published():
        for frame in FRAMES:
            for side, info in enumerate(lenses.pair(model)):
                sent = change(info, lenses.shoot(model, frame, side)[0])
                yield from publish(SIDES[side], *sent, START + frame * PERIOD)

    return drivers.write_bag(path / "bag", published())


def write_yaml(path, info):
    matrices = {
        "camera_matrix": info.K,
        "distortion_coefficients": info.D,
        "rectification_matrix": info.R,
        "projection_matrix": info.P,
    }
    entries = {name: {"data": np.ravel(matrix).tolist()} for name, matrix in matrices.items()}
    entries |= {"image_width": info.size[0], "image_height": info.size[1]}
    path.write_text(yaml.safe_dump(entries | {"distortion_model": info.model}))
    return str(path)


@pytest.mark.parametrize("model", lenses.DISTORTIONS)
def test_each_model_is_rectified_for_a_pair_and_for_one_camera(tmp_path, model):
    bag = bag_of(tmp_path, model)
    assert_true_step(opened(bag))
    assert_true_step(opened(bag, stereo=False))
    assert opened(bag).description == (
        f"/left/image_raw and /right/image_raw: a stereo pair, raw, and rectified as {model}"
    )


def test_what_image_proc_has_rectified_is_taken_as_it_is(tmp_path):
    bag = bag_of(tmp_path, "plumb_bob", drivers.image_proc)
    assert opened(bag).description == (
        "/left/image_rect and /right/image_rect: a stereo pair, taken as rectified"
    )
    assert_true_step(opened(bag))
    assert_true_step(opened(bag, "left/image_mono"))


def test_the_flag_settles_what_a_name_does_not_tell(tmp_path):
    bag, raw = bag_of(tmp_path, "plumb_bob", drivers.image_proc), lenses.shoot("plumb_bob", 0, 0)[0]
    assert np.array_equal(
        next(opened(bag, "left/image_raw", rectify="never").frames()).read()[0], raw
    )
    assert "rectified as plumb_bob" in opened(bag, rectify="always").description


@pytest.mark.parametrize(
    ("roi", "binning"), [((200, 10, 312, 140), (1, 1)), ((32, 0, 448, 160), (2, 1))]
)
def test_a_region_and_binning_move_the_calibration(tmp_path, roi, binning):
    left, top, columns, rows = roi

    def part(info, image):
        sent = image[top : top + rows : binning[1], left : left + columns : binning[0]]
        return replace(info, roi=roi, binning=binning), np.ascontiguousarray(sent)

    assert_true_step(opened(bag_of(tmp_path, "plumb_bob", change=part)), metres=0.04)


def test_a_region_of_rectified_images_moves_the_principal_point(tmp_path):
    info = lenses.CameraInfo(np.array(LEFT), size=lenses.SIZE, roi=(250, 20, 262, 140))
    sent = (drivers.driver("", info, pair(n)[0][20:, 250:].copy(), START + n) for n in FRAMES)
    footage = opened(drivers.write_bag(tmp_path / "bag", (m for frame in sent for m in frame)))
    assert (footage.camera.cx, footage.camera.cy, footage.camera.size) == (5.5, 59.5, (262, 140))
    assert_true_step(footage)


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ({"model": "double_sphere"}, "unknown distortion model: 'double_sphere'"),
        ({"D": (np.nan,)}, "wrong distortion"),
        ({"model": "equidistant", "D": (0.1,) * 5}, "wrong distortion"),
        ({"size": (560, 175)}, "another image size: 560x175, not 512x160"),
    ],
)
def test_a_calibration_that_cannot_be_used_says_why(tmp_path, fault, cause):
    bag = bag_of(tmp_path, "plumb_bob", change=lambda info, image: (replace(info, **fault), image))
    with pytest.raises(RotavgError, match=cause):
        next(opened(bag).frames()).read()


def write_images(folders, name, model="plumb_bob"):
    for side, folder in enumerate(folders):
        folder.mkdir(parents=True)
        for frame in FRAMES:
            cv2.imwrite(str(folder / name(frame)), lenses.shoot(model, frame, side)[0])


def test_a_plain_pair_takes_the_two_files_of_the_camera_calibration(tmp_path):
    write_images([tmp_path / side for side in SIDES], "shot_{}.png".format)
    left, right = lenses.pair("plumb_bob")
    calib = write_yaml(tmp_path / "left.yaml", left)
    with pytest.raises(RotavgError, match="the right camera has none"):
        opened(tmp_path, calib=calib)
    write_yaml(tmp_path / "right.yaml", right)
    assert_true_step(opened(tmp_path, calib=calib))


@pytest.mark.parametrize(
    ("model", "called"), [("plumb_bob", "radial-tangential"), ("equidistant", "equidistant")]
)
def test_a_euroc_folder_brings_its_calibration(tmp_path, model, called):
    cameras = tmp_path / "mav0/cam0", tmp_path / "mav0/cam1"
    write_images([c / "data" for c in cameras], lambda n: f"{START + n * PERIOD}.png", model)
    for camera, body_T_camera in zip(
        cameras, (POSES[7], POSES[7] @ lenses.LEFT_T_RIGHT), strict=True
    ):
        entries = {
            "T_BS": {"data": body_T_camera.ravel().tolist()},
            "resolution": list(lenses.SIZE),
            "intrinsics": lenses.K[(0, 1, 0, 1), (0, 1, 2, 2)].tolist(),
            "distortion_model": called,
            "distortion_coefficients": list(lenses.DISTORTIONS[model][:4]),
        }
        (camera / "sensor.yaml").write_text("%YAML:1.0\n" + yaml.safe_dump(entries))
    footage = opened(tmp_path)
    assert [frame[:2] for frame in footage.frames()] == [(0, START), (1, START + PERIOD)]
    assert_true_step(footage)
    assert_true_step(opened(tmp_path, stereo=False))


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("camera_matrix", "matrix", "has no camera_matrix"),
        ("- 330.0", "- wide", "camera_matrix: 'wide' is not a number"),
        ("  - 330.0\n", "", "camera_matrix: expected 9 numbers, found 8"),
        ("image_width:", "image_width: [", "is not YAML"),
    ],
)
def test_a_damaged_yaml_file_names_its_fault(tmp_path, old, new, cause):
    write_images([tmp_path / "images"], "{}.png".format)
    write_yaml(calib := tmp_path / "camera.yaml", lenses.pair("plumb_bob")[0])
    calib.write_text(calib.read_text().replace(old, new))
    with pytest.raises(RotavgError, match=cause):
        opened(tmp_path, calib=str(calib))
