"""Images of a simulated drive around a block of houses, with their exact poses."""

from collections.abc import Sequence
from functools import cache
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from rotavg_ros.core.measurements.edge import Edge
from rotavg_ros.core.results import Trajectory
from rotavg_ros.formats.images.camera import Camera
from rotavg_ros.formats.images.opencv import cv2

CAMERA = Camera(300.0, 300.0, 255.5, 79.5, baseline=0.54)
SHAPE = 160, 512
HEIGHT = 1.65
LAP = 90  # frames
_ROAD = np.array([20.0, 14.0])  # half axes in x and z, in metres, as for the walls
_WALLS = np.array([11.0, 6.0]), np.array([28.0, 22.0])  # the block, and the houses around
_TEXELS = 24  # a metre
_NOISE = 1.5  # grey levels


def drive(frames: int) -> np.ndarray:
    """Poses (n, 4, 4) in camera axes. The car sways, and no lap follows the one before exactly."""
    angle = 2 * np.pi * np.arange(frames + 1) / (LAP + 0.4)
    x, z = (_ROAD[:, None] + 0.3 * np.sin(2.5 * angle)) * (np.cos(angle), np.sin(angle))
    sway = np.radians(0.3) * np.sin(np.outer(angle, (17, 11)))
    turns = np.c_[np.arctan2(np.gradient(x), np.gradient(z)), sway]
    poses = np.tile(np.eye(4), (frames + 1, 1, 1))
    poses[:, :3, :3] = Rotation.from_euler("YXZ", turns).as_matrix()
    poses[:, 0, 3], poses[:, 2, 3] = x, z
    return poses[:-1]


def trajectory(poses: np.ndarray) -> Trajectory:
    quats = Rotation.from_matrix(poses[:, :3, :3]).as_quat()
    return Trajectory(list(range(len(poses))), poses[:, :3, 3], quats)


def matrix(edge: Edge) -> np.ndarray:
    pose = np.eye(4)
    pose[:3, :3], pose[:3, 3] = (
        Rotation.from_quat(edge.quat_xyzw).as_matrix(),
        edge.translation or 0,
    )
    return pose


def miss(edge: Edge, truth: np.ndarray) -> np.ndarray:
    """From an edge to its true pose, as the edge's covariance counts it."""
    error = np.linalg.solve(matrix(edge), truth)
    return np.r_[error[:3, 3], Rotation.from_matrix(error[:3, :3]).as_rotvec()]


def in_sigmas(edges: Sequence[Edge], poses: np.ndarray) -> np.ndarray:
    """Each edge's error along the six axes, over its stated sigma. Keys are rows of `poses`."""
    rows = []
    for edge in edges:
        assert edge.covariance is not None
        truth = np.linalg.solve(poses[int(edge.source)], poses[int(edge.target)])
        rows.append(miss(edge, truth) / np.sqrt(edge.covariance.diagonal()))
    return np.array(rows)


def turn_errors_deg(edges: Sequence[Edge], truth: Rotation) -> tuple[np.ndarray, np.ndarray]:
    """Each edge's error of rotation, and its largest stated sigma. Keys are rows of `truth`."""
    sources, targets = np.array([(edge.source, edge.target) for edge in edges]).T
    measured = Rotation.from_quat([edge.quat_xyzw for edge in edges])
    errors = (truth[targets].inv() * truth[sources] * measured).magnitude()
    variances = np.array([edge.covariance for edge in edges]).diagonal(axis1=1, axis2=2)[:, 3:]
    return np.degrees(errors), np.degrees(np.sqrt(variances.max(axis=1)))


def render(poses: np.ndarray, seed: int = 0) -> list[tuple[np.ndarray, np.ndarray]]:
    """The left and the right image at each pose."""
    rng, right = np.random.default_rng(seed), np.eye(4)
    right[0, 3] = CAMERA.baseline
    return [(shoot(pose, rng)[0], shoot(pose @ right, rng)[0]) for pose in poses]


def write_sequence(folder: Path, pairs: dict[int, tuple[np.ndarray, ...]]) -> Path:
    """In KITTI's layout."""
    for number, pair in pairs.items():
        for side, image in enumerate(pair):
            (folder / f"image_{side}").mkdir(parents=True, exist_ok=True)
            cv2.imwrite(str(folder / f"image_{side}/{number:06}.png"), image)
    lines = (f"P{n}: {' '.join(map(str, p))}\n" for n, p in enumerate(2 * CAMERA.projections))
    (folder / "calib.txt").write_text("".join(lines))
    (folder / "times.txt").write_text("".join(f"{n / 10}\n" for n in range(max(pairs) + 1)))
    return folder


def shoot(
    pose: np.ndarray, rng: np.random.Generator, camera_rays: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """An image and its depths, through a pinhole or through a lens that has these `camera_rays`.

    Casts a ray of depth 1 for each of `fine_pixels`. Walls have no top, and each has a band of
    the texture.
    """
    camera_rays = _rays() if camera_rays is None else camera_rays.T.astype(np.float32)
    origin, rays = pose[:3, 3].astype(np.float32), pose[:3, :3].astype(np.float32) @ camera_rays
    rays[rays == 0] = 1e-9
    reach = np.where(rays[1] > 0, (HEIGHT - origin[1]) / rays[1], np.float32(np.inf))
    band = np.zeros_like(reach)
    for inside, half in enumerate(_WALLS):
        for side, axis in enumerate((0, 2)):
            facing = np.sign(rays[axis]) * (2 * inside - 1)
            t = (facing * float(half[side]) - origin[axis]) / rays[axis]
            along = np.abs(origin[2 - axis] + t * rays[2 - axis])
            hit = (t > 0) & (t < reach) & (along <= half[1 - side] + 1e-3)
            reach = np.where(hit, t, reach)
            band = np.where(hit, 4 * inside + 2 * side + 1.5 + facing / 2, band)
    x, y, z = origin[:, None] + reach * rays
    u, v = np.where(band > 0, x + z + 29 * band, x), np.where(band > 0, y + 10.5 * band, z)
    maps = ((m * _TEXELS).reshape(2 * SHAPE[0], -1) for m in (u, v))
    fine = cv2.remap(_texture(), *maps, cv2.INTER_LINEAR, borderMode=cv2.BORDER_WRAP)
    image = cv2.pyrDown(fine) + _NOISE * rng.standard_normal(SHAPE)
    return image.clip(0, 255).astype(np.uint8), reach.reshape(fine.shape)[::2, ::2]


def fine_pixels() -> np.ndarray:
    """Four points in each pixel, (n, 2)."""
    return np.mgrid[: 2 * SHAPE[0], : 2 * SHAPE[1]][::-1].reshape(2, -1).T / 2


@cache
def _rays() -> np.ndarray:
    return np.ascontiguousarray(CAMERA.rays(fine_pixels()).T, np.float32)


@cache
def _texture() -> np.ndarray:
    """Rectangles of all sizes, the small ones on top."""
    rng, texture = np.random.default_rng(0), np.full((2048, 2048), 128, np.uint8)
    for size in (128, 64, 32, 16, 8):
        for x, y, w, h, grey in rng.random((texture.size // size**2 // 2, 5)):
            top, left = int(y * len(texture)), int(x * len(texture))
            texture[top : top + int(size * (h + 0.3)), left : left + int(size * (w + 0.3))] = (
                255 * grey
            )
    return cv2.GaussianBlur(texture, (0, 0), 1.0)
