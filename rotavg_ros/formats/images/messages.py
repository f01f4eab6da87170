"""A frame from its image messages, for a bag and for the node alike."""

from typing import Any

from rotavg_ros.core.errors import RotavgError
from rotavg_ros.formats.images import pixels
from rotavg_ros.formats.images.calibration import Calibration
from rotavg_ros.formats.images.frames import Images
from rotavg_ros.formats.images.rectification import Rig


def read_images(rig: Rig, calibration: Calibration, left: Any, partner: Any) -> Images:
    """Rectified. `partner` is the right or the depth image, or None."""
    kind, other = rig.camera.partner, None
    if kind and partner is None:
        raise RotavgError(f"no {kind} image")
    if kind == "right":
        other = pixels.from_message(partner)
    elif kind == "depth":
        other = pixels.depth_from_message(partner, calibration.depth_scale or pixels.MILLIMETRES)
    return rig.rectified(pixels.from_message(left), other)
