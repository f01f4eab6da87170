"""Images as ROS messages, without cv_bridge."""

from array import array

import numpy as np
from sensor_msgs.msg import Image
from std_msgs.msg import Header


def image_message(header: Header, pixels: np.ndarray) -> Image:
    """Of 8-bit grey or BGR pixels."""
    message = Image(header=header, encoding="mono8" if pixels.ndim == 2 else "bgr8")
    (message.height, message.width), message.step = pixels.shape[:2], pixels[0].size
    message.data = array("B", pixels.tobytes())  # Any other type is checked byte by byte.
    return message
