"""The node's own settings. With `Tracking` and `Calibration`, they are its ROS parameters."""

from dataclasses import dataclass

from rotavg_ros.core.config import check_settings, setting
from rotavg_ros.core.errors import RotavgError
from rotavg_ros.ros.wire.axes import TURNS


@dataclass(frozen=True, kw_only=True)
class Wiring:
    odom_frame: str = setting("odom", "The frame of the odometry.")
    camera_frame: str = setting("camera", "The frame that the odometry follows.")
    publish_tf: bool = setting(False, "Publish odom -> camera on /tf.")
    axes: str = setting(
        "unchanged",
        "The axes of odom -> camera on /tf. Give the back-end the same value. The topics always "
        "have camera axes.",
        choices=tuple(TURNS),
    )
    # After a lost fragment, Fast DDS delivers up to three seconds of frames at once.
    queue_size: int = setting(
        40, "How many frames may wait. Beyond it, the oldest is dropped.", bounds=(1, 1000)
    )

    def __post_init__(self) -> None:
        check_settings(self)
        if len({self.odom_frame.strip(), self.camera_frame.strip()} - {""}) < 2:
            raise RotavgError("odom_frame and camera_frame must be two different names")
