"""A trajectory on the Earth, as GeoJSON or GPX. Heights are above the ellipsoid."""

import json
from collections.abc import Iterator
from datetime import datetime, timezone

import numpy as np

from rotavg_ros.core.results import Trajectory
from rotavg_ros.intake.geodesy import Datum

_Y2K_NS = 946_684_800 * 10**9  # An earlier stamp counts from some start, and is no date.


def geojson_lines(trajectory: Trajectory, datum: Datum) -> Iterator[str]:
    """A line for each stretch that edges join."""
    places = datum.to_geodetic(trajectory.positions)[:, [1, 0, 2]].round(9)
    features = [
        {
            "type": "Feature",
            "properties": {"keys": [str(trajectory.keys[row]) for row in rows]},
            "geometry": {"type": "LineString", "coordinates": places[rows].tolist()}
            if len(rows) > 1
            else {"type": "Point", "coordinates": places[rows[0]].tolist()},
        }
        for rows in _stretches(trajectory)
    ]
    yield json.dumps({"type": "FeatureCollection", "features": features})


def gpx_lines(trajectory: Trajectory, datum: Datum) -> Iterator[str]:
    places, stamps = datum.to_geodetic(trajectory.positions).tolist(), trajectory.stamps_ns
    yield '<?xml version="1.0" encoding="UTF-8"?>'
    yield '<gpx version="1.1" creator="rotavg" xmlns="http://www.topografix.com/GPX/1/1"><trk>'
    for rows in _stretches(trajectory):
        yield "<trkseg>"
        for row in rows:
            (latitude, longitude, height), time = places[row], ""
            if stamps is not None and stamps[row] > _Y2K_NS:
                moment = datetime.fromtimestamp(stamps[row] / 1e9, timezone.utc)
                time = f"<time>{moment:%Y-%m-%dT%H:%M:%S.%fZ}</time>"
            point = f'lat="{latitude:.9f}" lon="{longitude:.9f}"'
            yield f"<trkpt {point}><ele>{height:.3f}</ele>{time}</trkpt>"
        yield "</trkseg>"
    yield "</trk></gpx>"


def _stretches(trajectory: Trajectory) -> list[np.ndarray]:
    parts = trajectory.components
    return np.split(
        np.arange(len(trajectory)), [] if parts is None else np.flatnonzero(np.diff(parts)) + 1
    )
