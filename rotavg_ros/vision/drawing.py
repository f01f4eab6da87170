"""A picture of what is tracked."""

import numpy as np

from rotavg_ros.formats.images.opencv import cv2

_GREEN = 0, 255, 0


def draw_flow(image: np.ndarray, flow: np.ndarray, caption: str) -> np.ndarray:
    """A colour copy of a grey image, with a line from where each corner was to where it is."""
    picture, lines = cv2.cvtColor(image, cv2.COLOR_GRAY2BGR), flow.round().astype(np.int32)
    cv2.polylines(picture, list(lines), False, _GREEN)
    for x, y in lines[:, 1].tolist():
        cv2.circle(picture, (x, y), 2, _GREEN, cv2.FILLED)
    for colour, width in (((0, 0, 0), 4), ((255, 255, 255), 1)):
        cv2.putText(picture, caption, (8, 22), cv2.FONT_HERSHEY_SIMPLEX, 0.6, colour, width)
    return picture
