"""Put keyframes in the order in which they were taken, whatever order their edges came in."""

import re

import numpy as np

from rotavg_ros.core.measurements.edge import Key

_NUMBERED = re.compile(r"(.*?)([0-9]{1,20})", re.DOTALL)  # 20 digits hold any 64-bit number.


def split_key(key: Key) -> tuple[str, int]:
    """A key's text and its trailing number: "kf_12" is ("kf_", 12)."""
    if isinstance(key, int):
        return "", key
    match = _NUMBERED.fullmatch(key)
    return (match[1], int(match[2])) if match else (key, 0)


def keyframe_order(
    i: np.ndarray, j: np.ndarray, series: np.ndarray, numbers: np.ndarray, stamps: np.ndarray
) -> np.ndarray:
    """The n keyframes by key, stamp or arrival: whichever makes the most edges join neighbours.

    Any of the three can mislead: keys may be random, a clock may jump, a loop may arrive early.

    Keyframes are numbered by arrival, and `i` and `j` are the edges' ends. The other arrays are
    (n,): a number for each key's text, its trailing number, and the keyframe's stamp.
    """
    by_key = np.lexsort((numbers, series))
    by_stamp = np.argsort(stamps, kind="stable")
    by_arrival = np.arange(len(stamps))
    if (by_key == by_arrival).all() and (by_stamp == by_arrival).all():
        return by_arrival
    return max(by_key, by_stamp, by_arrival, key=lambda order: _joined_neighbours(order, i, j))


def _joined_neighbours(order: np.ndarray, i: np.ndarray, j: np.ndarray) -> int:
    """How many pairs of consecutive keyframes in this order have an edge between them."""
    place = np.empty_like(order)
    place[order] = np.arange(len(order))
    place_i, place_j = place[i], place[j]
    consecutive = np.abs(place_i - place_j) == 1
    earlier = np.minimum(place_i, place_j)[consecutive]
    return int(np.count_nonzero(np.bincount(earlier)))
