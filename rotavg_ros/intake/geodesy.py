"""Between WGS 84 and the east-north-up frame about a datum. Points are rows."""

import math
from typing import NamedTuple

import numpy as np

from rotavg_ros.core.errors import RotavgError

_RADIUS, _FLATTENING = 6_378_137.0, 1 / 298.257223563
_E2 = _FLATTENING * (2 - _FLATTENING)


class Datum(NamedTuple):
    latitude: float  # degrees
    longitude: float
    altitude: float  # metres above the ellipsoid

    def checked(self) -> "Datum":
        if not (
            abs(self.latitude) <= 90 and abs(self.longitude) <= 360 and abs(self.altitude) < 1e6
        ):
            raise RotavgError(f"no place on Earth: latitude, longitude and altitude {tuple(self)}")
        return self

    def to_local(self, places: np.ndarray) -> np.ndarray:
        return (_centred(places) - _centred(np.array([self]))) @ self._axes().T

    def to_places(self, points: np.ndarray) -> np.ndarray:
        x, y, z = (points @ self._axes() + _centred(np.array([self]))).T
        across, latitude = np.hypot(x, y), np.full(len(x), math.radians(self.latitude))
        for _ in range(6):  # Each round gains two digits.
            latitude = np.arctan2(z + _E2 * _normal(latitude) * np.sin(latitude), across)
        height = across * np.cos(latitude) + z * np.sin(latitude) - _RADIUS**2 / _normal(latitude)
        return np.c_[np.degrees(latitude), np.degrees(np.arctan2(y, x)), height]

    def _axes(self) -> np.ndarray:
        lat, lon = np.radians(self[:2])
        east = np.array([-np.sin(lon), np.cos(lon), 0])
        up = np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
        return np.array([east, np.cross(up, east), up])


def _normal(latitude: np.ndarray) -> np.ndarray:
    return _RADIUS / np.sqrt(1 - _E2 * np.sin(latitude) ** 2)


def _centred(places: np.ndarray) -> np.ndarray:
    (lat, lon), height = np.radians(places[:, :2]).T, places[:, 2]
    across, up = (_normal(lat) + height) * np.cos(lat), _normal(lat) * (1 - _E2) + height
    return np.c_[across * np.cos(lon), across * np.sin(lon), up * np.sin(lat)]
