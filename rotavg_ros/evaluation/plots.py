"""A picture of trajectories against the truth."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from rotavg_ros.core.results import Trajectory
from rotavg_ros.evaluation.metrics import Errors

_COLOURS = {"odometry": "tab:orange"}


def plot_errors(
    path: Path, truth: Trajectory, results: Mapping[str, Errors], title: str, positions: bool
) -> None:
    """Draw the orientation errors and, with `positions`, the fitted paths seen from above."""
    figure = Figure((11 if positions else 7, 4.8), constrained_layout=True)
    panels = figure.subplots(1, 1 + positions, squeeze=False)[0]
    above, angles = panels[0], panels[-1]
    # The axis along which the truth varies least is the vertical one.
    plane = np.sort(np.argsort(np.ptp(truth.positions, axis=0), kind="stable")[1:])
    if positions:
        rows = np.concatenate([errors.truth_rows for errors in results.values()])
        covered = truth.positions[rows.min() : rows.max() + 1]
        above.plot(*covered[:, plane].T, color="0.75", linewidth=4, label="truth")
        above.set(xlabel=f"{'xyz'[plane[0]]} (m)", ylabel=f"{'xyz'[plane[1]]} (m)")
        above.set_aspect("equal", "datalim")
    for name, errors in results.items():
        style = {"color": _COLOURS.get(name, "tab:blue"), "linewidth": 1.2}
        order = np.argsort(errors.truth_rows)
        label = f"{name}: mean {errors.mean_deg:.2f}°"
        angles.plot(errors.truth_rows[order], errors.angles_deg[order], label=label, **style)
        if positions:
            label = f"{name}: {errors.position_m:.2f} m RMS"
            above.plot(*errors.fitted_positions[order][:, plane].T, label=label, **style)
    angles.set(xlabel="frame", ylabel="orientation error (°)", ylim=(0, None))
    for panel in panels:
        panel.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncol=3, frameon=False, fontsize=9)
    figure.suptitle(title.replace("$", r"\$"))  # A file name is not mathematics.
    figure.savefig(path, dpi=110)
