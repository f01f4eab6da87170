"""Put keyframes in the order in which they were taken, whatever order their edges came in."""

import re

import numpy as np

from rotavg_ros.core.measurements.edge import Key

_NUMBERED = re.compile(r"(.*?)([0-9]{1,20})", re.DOTALL)


def split_key(key: Key) -> tuple[str, int]:
    """A key's text and its trailing number: "kf_12" is ("kf_", 12)."""
    if isinstance(key, int):
        return "", key
    match = _NUMBERED.fullmatch(key)
    return (match[1], int(match[2])) if match else (key, 0)


def keyframe_order(
    i: np.ndarray, j: np.ndarray, series: np.ndarray, numbers: np.ndarray, stamps: np.ndarray
) -> np.ndarray:
    """By arrival, by key or by stamp: whichever makes the most edges join neighbours.

    Any of the three can mislead: a loop may arrive early, keys may be random, a clock may jump.
    """
    arrival = np.arange(len(stamps))

    def neighbours(order: np.ndarray) -> int:
        rank = np.empty_like(order)
        rank[order] = arrival
        a, b = rank[i], rank[j]
        return int(np.count_nonzero(np.bincount(np.minimum(a, b)[np.abs(a - b) == 1])))

    candidates = np.lexsort((numbers, series)), np.argsort(stamps, kind="stable"), arrival
    if all((order == arrival).all() for order in candidates[:2]):
        return arrival
    return max(candidates, key=neighbours)
