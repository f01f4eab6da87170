"""Which of a bag's topics hold the sensors, and what has become of their messages."""

import logging
from dataclasses import dataclass
from pathlib import Path

from rotavg_ros.core.config import setting
from rotavg_ros.core.errors import RotavgError
from rotavg_ros.formats import rosbag
from rotavg_ros.formats.bag_topics import ODOMETRY, OUR_NODE, PRIORS, TF
from rotavg_ros.intake.sensors.usage import Usage
from rotavg_ros.intake.settings import SensorSettings

# The node's names for its inputs, and their types.
IMU, FIX, POSE, TF_STATIC = "/imu", "/fix", "/absolute_pose", "/tf_static"
KINDS = {
    IMU: "sensor_msgs/msg/Imu",
    FIX: "sensor_msgs/msg/NavSatFix",
    POSE: "geometry_msgs/msg/PoseWithCovarianceStamped",
    PRIORS: ODOMETRY,
    TF_STATIC: TF,
}
_FLAGS = {IMU: "--imu-topic", FIX: "--fix-topic", POSE: "--absolute-pose-topic"}

_log = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class SensorTopics:
    imu_topic: str = setting("", "The IMU's topic, if the bag has several.")
    fix_topic: str = setting("", "The receiver's topic, if the bag has several.")
    absolute_pose_topic: str = setting(
        "", "A topic of PoseWithCovarianceStamped: headings, heights or poses in the map."
    )


def choose(path: Path, main: str, wanted: SensorTopics, settings: SensorSettings) -> dict[str, str]:
    """For each topic to be read, the node's name. `main` is that of the edges or the odometry."""
    found, namespace = rosbag.topics(path), main.rpartition("/")[0]
    named = {IMU: wanted.imu_topic, FIX: wanted.fix_topic, POSE: wanted.absolute_pose_topic}
    is_on = {IMU: settings.use_imu, FIX: settings.use_fix}
    chosen: dict[str, str] = {}
    for role, kind in KINDS.items():
        of_kind = [name for name in found if found[name] == kind and OUR_NODE not in name]
        if not is_on.get(role, True):
            topics = []
        elif named.get(role):
            topics = [rosbag.absolute(named[role])]
            if found.get(topics[0]) != kind:
                raise RotavgError(
                    f"{path} has no topic {topics[0]} of {kind}, which {_FLAGS[role]} names. "
                    f"Its topics: {rosbag.listed(found)}"
                )
        elif role in is_on:  # Nothing but an IMU or a receiver sends these types.
            topics = _likeliest(of_kind, namespace, role)
        else:
            topics = _likeliest([name for name in of_kind if name.endswith(role)], namespace, role)
        if len(topics) > 1 and role in _FLAGS:
            _log.warning(
                "%s has several topics of %s, so none is used: %s. Choose one with %s",
                path, kind, ", ".join(sorted(topics)), _FLAGS[role],
            )  # fmt: skip
        else:
            chosen |= dict.fromkeys(topics, role)
    return chosen


def _likeliest(topics: list[str], namespace: str, role: str) -> list[str]:
    """That which the node would take; or else those of the same robot; or else all."""
    if namespace + role in topics:
        return [namespace + role]
    robot = "/".join(namespace.split("/")[:2])
    return [name for name in topics if name.startswith(robot + "/")] or topics


def log_usage(path: Path, topic: str, usage: Usage) -> None:
    unused = ", ".join(f"{count} {cause}" for cause, count in usage.unused.items())
    text = f"{path}: {topic}: used {usage.used} of {usage.received} samples"
    if usage.used:
        text += f", for {usage.description}"
    if unused:
        text += f". Not used: {unused}"
    _log.log(logging.WARNING if usage.faults or not usage.used else logging.INFO, "%s", text)
    for problem in usage.problems:
        _log.warning("%s: %s", path, problem)
