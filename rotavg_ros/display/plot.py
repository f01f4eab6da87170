"""A picture of a solved map, which needs no truth."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from rotavg_ros.core.algebra import so3
from rotavg_ros.core.results import poses_of
from rotavg_ros.display import colours
from rotavg_ros.display.scene import ACCEPTED, PENDING, REJECTED, Scene

_MARKERS = {ACCEPTED: "o", REJECTED: "x", PENDING: "^"}
_MOST_LABELS = 30  # of drives
_CROWD = 30  # lines, from which on they grow fainter


def plot_scene(path: Path, scene: Scene, title: str) -> None:
    figure = Figure((12, 6.5), constrained_layout=True)
    is_flat = scene.has_positions and not np.ptp(scene.corrected[:, 2])
    above, side = figure.subplots(1, 2, gridspec_kw={"width_ratios": (8 if is_flat else 3, 2)})
    _draw_from_above(above, scene)
    if scene.has_positions:
        _draw_heights(side, scene)
    elif scene.is_view_graph:
        _draw_support(side, scene)
    else:
        _draw_turns(side, scene)
    handles, labels = above.get_legend_handles_labels()
    figure.legend(handles, labels, loc="lower center", ncol=min(len(labels), 4), frameon=False)
    figure.supxlabel(" \n" * ((len(labels) - 1) // 4) + " ", fontsize=14)  # the legend's room
    figure.suptitle(title.replace("$", r"\$"))  # A file name is not mathematics.
    figure.savefig(path, dpi=110)


def _draw_from_above(panel: Axes, scene: Scene) -> None:
    if scene.has_positions:
        _draw_paths(panel, scene, scene.seen(scene.uncorrected.positions)[:, :2], scene.corrected)
        _draw_fixes(panel, scene, scene.fixes[1])
        xlabel, ylabel, _ = (f"{name} ({scene.unit[0]})" for name in scene.axis_names)
        panel.set(title="From above", xlabel=xlabel, ylabel=ylabel)
    else:
        panel.plot(*scene.corrected.T[:2], ".", color=colours.DRIVES[0], ms=3, label="keyframes")
        panel.set(title="No positions: the keyframes stand on a circle, clockwise")
        panel.set_axis_off()
    _draw_edges(panel, scene)
    for number, drive in enumerate(scene.drives[:_MOST_LABELS], 1):
        label = str(number) if len(scene.drives) > 1 else "start"
        box = {"boxstyle": "round,pad=0.2", "fc": "white", "ec": _colour_of(number - 1)}
        panel.annotate(
            label, tuple(scene.corrected[drive.start, :2]), bbox=box, ha="center", zorder=9
        )
    panel.ignore_existing_data_limits = True
    panel.update_datalim(scene.limits[:, :2])
    panel.margins(0)
    panel.set_aspect("equal", "datalim")


def _draw_paths(panel: Axes, scene: Scene, odometry: np.ndarray, corrected: np.ndarray) -> None:
    count = len(scene.drives)
    name = "corrected" if count == 1 else f"corrected, in {count} drives"
    for number, drive in enumerate(scene.drives):
        before, after = (None, None) if number else ("odometry", name)
        panel.plot(*odometry[drive].T[:2], "--", color=colours.ODOMETRY, lw=1, label=before)
        panel.plot(*corrected[drive].T[:2], color=_colour_of(number), lw=1.3, label=after, zorder=4)


def _draw_edges(panel: Axes, scene: Scene) -> None:
    """The loops, and any other edges that are not accepted."""
    verdicts, is_loop = np.array(scene.verdicts), scene.is_loop | scene.is_view_graph
    for verdict, colour in colours.EDGES.items():
        for name, chosen in ("loops", is_loop), ("steps or near edges", ~is_loop):
            lines = scene.corrected[scene.ends[chosen & (verdicts == verdict)], :2]
            if not len(lines) or (verdict == ACCEPTED and name != "loops"):
                continue
            alpha = max(min(np.sqrt(_CROWD / len(lines)), 1) * 0.8, 0.03)
            panel.add_collection(LineCollection(list(lines), colors=colour, lw=0.8, alpha=alpha))
            layer = 3.5 if verdict == ACCEPTED else 3  # Among many false loops, the true ones show.
            style: dict[str, Any] = {"marker": _MARKERS[verdict], "ms": 5, "zorder": layer}
            if name != "loops":
                style = {"marker": "s", "ms": 9, "mfc": "none", "mew": 1.5, "zorder": 8}
            label = f"{verdict} {name} ({len(lines)})"
            panel.plot(*lines[:, 1].T, ls="none", color=colour, label=label, **style)


def _draw_fixes(panel: Axes, scene: Scene, points: np.ndarray) -> None:
    verdicts = np.array([scene.prior_verdicts[row] for row in scene.fixes[0]], str)
    for verdict, colour in colours.FIXES.items():
        if count := np.count_nonzero(verdicts == verdict):
            marker, label = "." if verdict == ACCEPTED else "+", f"{verdict} fixes ({count})"
            panel.plot(*points[verdicts == verdict].T[:2], marker, color=colour, ms=5, label=label)


def _draw_heights(panel: Axes, scene: Scene) -> None:
    legs = np.linalg.norm(np.diff(scene.corrected, axis=0, prepend=scene.corrected[:1]), axis=1)
    legs[[drive.start for drive in scene.drives]] = 0
    way, odometry = legs.cumsum(), scene.seen(scene.uncorrected.positions)
    _draw_paths(panel, scene, np.c_[way, odometry[:, 2]], np.c_[way, scene.corrected[:, 2]])
    low, high = panel.get_ylim()
    rows, points = scene.fixes
    at = [scene.row_of[scene.priors[row].key] for row in rows]
    _draw_fixes(panel, scene, np.c_[way[at], points[:, 2]])
    if rows:
        lower, higher = np.percentile(points[:, 2], (5, 95)).clip(*scene.limits[:, 2])
        low, high = min(low, lower), max(high, higher)
    least = np.ptp(scene.limits[:, :2], axis=0).max() / 100  # Rounding is no hill.
    room, unit = max(least - (high - low), 0) / 2, scene.unit[0]
    panel.set(title="Height", xlabel=f"way ({unit})", ylabel=f"height ({unit})")
    panel.set_ylim(low - room, high + room)


def _draw_support(panel: Axes, scene: Scene) -> None:
    kept = scene.ends[np.array(scene.verdicts) == ACCEPTED]
    panel.plot(np.bincount(kept.ravel(), minlength=len(scene.poses)), ".", color=colours.DRIVES[0])
    panel.set(title="Support", xlabel="camera, in order", ylabel="accepted edges", ylim=(0, None))


def _draw_turns(panel: Axes, scene: Scene) -> None:
    before, after = poses_of(scene.uncorrected).R, poses_of(scene.poses).R
    turns = np.degrees(so3.angle(so3.multiply(after, so3.conjugate(before))))
    panel.plot(turns, color=colours.DRIVES[0], lw=1)
    panel.set(title="Correction", xlabel="keyframe, in order", ylabel="turn (°)", ylim=(0, None))


def _colour_of(drive: int) -> str:
    return colours.DRIVES[drive % len(colours.DRIVES)]
