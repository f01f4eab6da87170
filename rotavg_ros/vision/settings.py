"""The front-end's settings: the flags of `rotavg track`, and parameters of the node."""

from dataclasses import dataclass

from rotavg_ros.core.config import check_settings, setting


@dataclass(frozen=True, kw_only=True)
class Tracking:
    camera_height: float = setting(
        0.0,
        "One camera: its height above the road in metres, 1.65 in KITTI. With 0, edges have "
        "no metres. A stereo pair does not use it.",
        bounds=(0, 100),
    )
    monocular: bool = setting(
        False,
        "One camera without a height: send positions in a unit that drifts, for the back-end's "
        "setting of the same name. Otherwise edges measure rotation alone.",
    )
    corners: int = setting(700, "The most corners taken from an image.", bounds=(200, 5000))
    near_edges: int = setting(
        3, "To how many earlier keyframes each keyframe is measured.", bounds=(1, 10)
    )
    loops: bool = setting(True, "Recognise places, and send loop edges.")

    def __post_init__(self) -> None:
        check_settings(self)
