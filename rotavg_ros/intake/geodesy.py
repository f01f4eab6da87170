"""Between WGS 84 geodetic coordinates and the east-north-up (ENU) frame about a datum.

Both directions go through Earth-centred, Earth-fixed (ECEF) coordinates. With

    lat, lon, h   geodetic latitude, longitude, and height above the ellipsoid
    a, f          the ellipsoid's semi-major axis and flattening
    e^2           = f (2 - f), its eccentricity squared
    N             = a / sqrt(1 - e^2 sin^2 lat), the prime vertical radius of curvature
    p             = sqrt(x^2 + y^2), the distance from the polar axis

a point's ECEF and ENU coordinates are

    p = (N + h) cos lat,   x = p cos lon,   y = p sin lon,   z = (N (1 - e^2) + h) sin lat
    enu = enu_R_ecef (ecef - ecef of the datum)

The inverse finds the latitude by fixed-point iteration, from the datum's:

    lat <- atan2(z + e^2 N sin lat, p)
    lon = atan2(y, x),   h = p cos lat + z sin lat - a^2 / N

Points are the rows of (n, 3) arrays. Geodetic ones are in degrees, degrees and metres.
"""

import math
from typing import NamedTuple

import numpy as np

from rotavg_ros.core.algebra import so3
from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.errors import RotavgError

# The WGS 84 ellipsoid, by definition.
_SEMI_MAJOR_AXIS_M = 6_378_137.0
_FLATTENING = 1 / 298.257223563
_ECCENTRICITY_SQUARED = _FLATTENING * (2 - _FLATTENING)

_LATITUDE_ITERATIONS = 6  # Each gains two digits, since e^2 is about 1 / 150.

_MAX_LATITUDE_DEG = 90  # the poles
_MAX_LONGITUDE_DEG = 360  # It may count from -180 or from 0.
_MAX_ALTITUDE_M = 1e6  # Far above any robot, so only garbage is refused.


class Datum(NamedTuple):
    """A point in geodetic coordinates, and the ENU frame that has its origin there."""

    latitude: float  # degrees
    longitude: float  # degrees
    altitude: float  # metres above the ellipsoid

    def checked(self) -> "Datum":
        valid_latitude = abs(self.latitude) <= _MAX_LATITUDE_DEG
        valid_longitude = abs(self.longitude) <= _MAX_LONGITUDE_DEG
        valid_altitude = abs(self.altitude) < _MAX_ALTITUDE_M
        if not (valid_latitude and valid_longitude and valid_altitude):
            raise RotavgError(f"no place on Earth: latitude, longitude and altitude {tuple(self)}")
        return self

    def to_enu(self, geodetic: np.ndarray) -> np.ndarray:
        return (_ecef_from_geodetic(geodetic) - self._ecef()) @ self._enu_R_ecef().T

    def to_geodetic(self, enu: np.ndarray) -> np.ndarray:
        ecef = enu @ self._enu_R_ecef() + self._ecef()
        return _geodetic_from_ecef(ecef, math.radians(self.latitude))

    def earth_T_map(self) -> Poses:
        """The ENU frame in the ECEF one, which REP-105 calls earth."""
        return Poses(so3.nearest(self._enu_R_ecef().T[None])[:, 0], self._ecef()[0])

    def _ecef(self) -> np.ndarray:
        return _ecef_from_geodetic(np.array([self]))

    def _enu_R_ecef(self) -> np.ndarray:
        lat, lon = np.radians([self.latitude, self.longitude])
        east = np.array([-np.sin(lon), np.cos(lon), 0])
        up = np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
        north = np.cross(up, east)
        return np.array([east, north, up])


def _prime_vertical_radius(lat: np.ndarray) -> np.ndarray:
    return _SEMI_MAJOR_AXIS_M / np.sqrt(1 - _ECCENTRICITY_SQUARED * np.sin(lat) ** 2)


def _ecef_from_geodetic(geodetic: np.ndarray) -> np.ndarray:
    lat, lon = np.radians(geodetic[:, :2]).T
    h = geodetic[:, 2]
    N = _prime_vertical_radius(lat)
    p = (N + h) * np.cos(lat)
    z = (N * (1 - _ECCENTRICITY_SQUARED) + h) * np.sin(lat)
    return np.c_[p * np.cos(lon), p * np.sin(lon), z]


def _geodetic_from_ecef(ecef: np.ndarray, initial_lat: float) -> np.ndarray:
    x, y, z = ecef.T
    p = np.hypot(x, y)
    lat = np.full(len(ecef), initial_lat)
    for _ in range(_LATITUDE_ITERATIONS):
        N = _prime_vertical_radius(lat)
        lat = np.arctan2(z + _ECCENTRICITY_SQUARED * N * np.sin(lat), p)
    lon = np.arctan2(y, x)
    h = p * np.cos(lat) + z * np.sin(lat) - _SEMI_MAJOR_AXIS_M**2 / _prime_vertical_radius(lat)
    return np.c_[np.degrees(lat), np.degrees(lon), h]
