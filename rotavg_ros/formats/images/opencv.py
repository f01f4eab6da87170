"""OpenCV, which the rest of the package does without."""

from rotavg_ros.core.errors import RotavgError

try:
    import cv2
except ImportError as error:
    raise RotavgError(
        f"the image front-end needs OpenCV ({error}): `pip install opencv-python-headless`, "
        "or with a system ROS `apt install python3-opencv`"
    ) from None

# More threads gain little on images of this size, and take the back-end's core.
cv2.setNumThreads(1)

__all__ = ["cv2"]
