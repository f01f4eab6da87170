"""One web page of a solved map, which needs no server and no network. page.js draws it."""

import html
import json
import math
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from string import Template
from typing import Any, NamedTuple

import numpy as np

from rotavg_ros.core.backend import Backend
from rotavg_ros.core.errors import RotavgError
from rotavg_ros.display import colours
from rotavg_ros.display.scene import Scene
from rotavg_ros.display.summary import summary
from rotavg_ros.evaluation.report import Row, edge_rows, prior_rows

_HERE = Path(__file__).parent
_ELLIPSES, _ELLIPSE_POINTS = 25, 33  # Each costs a solve of the whole map.
_ELLIPSE_SIGMAS = 2.448  # 95% in two dimensions
_DIGITS = 6  # of the map's size; a millimetre in a kilometre
_MOST_PLAIN_LOOPS = 20_000  # that are drawn; a view graph's hundreds of thousands would be a blot


class Command(NamedTuple):
    """The `rotavg solve` that gives this map."""

    words: list[str]
    overrules: list[list[str]]  # the verdict and the two keys of each that was given as a flag


def plotly_script() -> str:
    try:
        from plotly.offline import get_plotlyjs
    except ImportError:
        raise RotavgError(
            "a page needs plotly: `pip install plotly`, or `sudo apt install python3-plotly`"
        ) from None
    return str(get_plotlyjs())


def page_lines(
    backend: Backend, scene: Scene, title: str, command: Command, truth: np.ndarray | None
) -> Iterator[str]:
    """`truth` has positions in the map's frame."""
    data = _Data(backend, scene).all(truth) | {"command": command._asdict()}
    # With no "<" in it, no key can end the element that holds it.
    text = json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")
    template = Template((_HERE / "page.html").read_text("utf-8"))
    yield template.substitute(
        title=html.escape(title),
        data=text,
        plotly=plotly_script(),
        script=(_HERE / "page.js").read_text("utf-8"),
    )


class _Data:
    def __init__(self, backend: Backend, scene: Scene) -> None:
        self._backend, self._scene = backend, scene
        size = np.ptp(scene.limits, axis=0).max()
        self._decimals = _DIGITS - math.ceil(math.log10(size))

    def all(self, truth: np.ndarray | None) -> dict[str, Any]:
        scene = self._scene
        data = summary(self._backend.status(), scene)._asdict() | {
            "colours": {
                name.lower(): getattr(colours, name)
                for name in ("ODOMETRY", "TRUTH", "UNCERTAINTY", "DRIVES", "EDGES", "FIXES")
            },
            "keys": list(map(str, scene.poses.keys)),
            "hasPositions": scene.has_positions,
            "isViewGraph": bool(scene.is_view_graph),
            "axes": [f"{name} ({scene.unit[0]})" for name in scene.axis_names],
            "limits": scene.limits.T.tolist(),
            "drives": self._drives(),
            "corrected": self._points(scene.corrected),
            "edges": self._edges(),
            "priors": self._priors(),
        }
        if scene.has_positions:
            data["odometry"] = self._points(scene.seen(scene.uncorrected.positions))
            data["ellipses"] = list(map(self._points, self._ellipses()))
            if truth is not None:
                data["truth"] = self._points(scene.seen(truth))
        return data

    def _points(self, points: np.ndarray) -> list[list[float]]:
        return points.round(self._decimals).tolist()

    def _drives(self) -> list[dict[str, int]]:
        components = self._scene.poses.components
        assert components is not None
        return [
            {"first": drive.start, "end": drive.stop, "component": int(components[drive.start])}
            for drive in self._scene.drives
        ]

    def _edges(self) -> list[list[Any]]:
        """The loops, and all others that have a reason."""
        scene, rows = self._scene, edge_rows(self._backend)
        on_pair, numbers = Counter[tuple[int, int]](), []
        pairs = list(map(tuple, np.sort(scene.ends, axis=1).tolist()))
        for pair in pairs:
            on_pair[pair] += 1
            numbers.append(on_pair[pair])
        has_reason = np.array([bool(row["reason"]) for row in rows])
        plain_loops = np.flatnonzero((scene.is_loop | scene.is_view_graph) & ~has_reason)
        stride = 1 + len(plain_loops) // _MOST_PLAIN_LOOPS
        shown = np.union1d(np.flatnonzero(has_reason), plain_loops[::stride])
        return [
            [*scene.ends[k].tolist(), numbers[k] * (on_pair[pairs[k]] > 1), *_cells(rows[k])]
            for k in shown.tolist()
        ]

    def _priors(self) -> list[list[Any]]:
        """The fixes, and all others that have a reason and a keyframe."""
        scene, (fix_rows, points) = self._scene, self._scene.fixes
        point_of = dict(zip(fix_rows, self._points(points), strict=True))
        return [
            [scene.row_of[row["key"]], point_of.get(k), *_cells(row)]
            for k, row in enumerate(prior_rows(self._backend))
            if row["key"] in scene.row_of and (k in point_of or row["reason"])
        ]

    def _ellipses(self) -> Iterator[np.ndarray]:
        scene, angles = self._scene, np.linspace(0, 2 * np.pi, _ELLIPSE_POINTS)
        circle = _ELLIPSE_SIGMAS * np.c_[np.cos(angles), np.sin(angles)]
        rows = np.unique(np.linspace(0, len(scene.poses) - 1, _ELLIPSES).astype(int))
        for row in rows[::-1]:
            in_map = self._backend.covariance(scene.poses.keys[row])[:3, :3]
            variances, axes = np.linalg.eigh(scene.seen(scene.seen(in_map).T)[:2, :2])
            ring = circle * np.sqrt(variances.clip(0)) @ axes.T
            yield scene.corrected[row] + np.pad(ring, [(0, 0), (0, 1)])


def _cells(row: Row) -> list[Any]:
    """In the order that page.js reads them."""
    figures = (row[name] for name in ("probability", "off_m", "off_deg", "off_sigmas"))
    short = (None if value is None else float(f"{value:.5g}") for value in figures)
    return [row["kind"], row["verdict"], *short, row["reason"]]
