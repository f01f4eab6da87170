"""Recognise places without a vocabulary: fixed pieces of each descriptor are its words.

Two views of a corner differ in about one bit of seven, so they often agree on a whole piece.
"""

from array import array

import numpy as np

_PIECES = 8  # A descriptor is eight 32-bit numbers ...
_BITS = 20  # ... of which this many make a word: rare among a thousand corners, yet often intact.
_DEPTH = 32  # A word recalls only its latest keyframes, which bounds the time of a query.


class Places:
    """An inverted index, with a linked list for each word."""

    def __init__(self) -> None:
        self._latest = np.zeros(_PIECES << _BITS, np.uint32)  # each word's entry; 0 is none
        self._earlier = array("I", [0])  # each entry's forerunner
        self._starts = array("I")  # each place's first entry

    def __len__(self) -> int:
        return len(self._starts)

    def add(self, descriptors: np.ndarray) -> None:
        words, start = _words(descriptors), len(self._earlier)
        self._starts.append(start)
        self._earlier.frombytes(self._latest[words].tobytes())
        self._latest[words] = start + np.arange(len(words))

    def votes(self, descriptors: np.ndarray) -> np.ndarray:
        """For each place, by its number. Each word shares out one vote."""
        earlier = np.frombuffer(self._earlier, np.uint32)
        hops = [self._latest[_words(descriptors)]]
        while len(hops) < _DEPTH and hops[-1].any():
            hops.append(earlier[hops[-1]])
        entries = np.array(hops)
        used = entries > 0
        places = np.searchsorted(np.frombuffer(self._starts, np.uint32), entries[used], "right") - 1
        return np.bincount(places, 1 / used.sum(axis=0)[used.nonzero()[1]], len(self))


def _words(descriptors: np.ndarray) -> np.ndarray:
    return (descriptors.view(np.uint32) % 2**_BITS + (np.arange(_PIECES) << _BITS)).ravel()
