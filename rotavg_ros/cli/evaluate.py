"""`rotavg evaluate`: errors against ground truth."""

import argparse
import json
import logging
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from rotavg_ros.cli import files
from rotavg_ros.core.errors import RotavgError
from rotavg_ros.core.measurements.edge import Edge
from rotavg_ros.core.results import Trajectory
from rotavg_ros.evaluation import mistakes
from rotavg_ros.evaluation.metrics import Errors, evaluate
from rotavg_ros.evaluation.parts import split_into_parts
from rotavg_ros.evaluation.runs import dead_reckoning
from rotavg_ros.formats.atomic import replacing
from rotavg_ros.formats.contents import GraphFile
from rotavg_ros.formats.graphs import read_file
from rotavg_ros.formats.odometry import FRAME_PERIOD_NS, timed
from rotavg_ros.formats.stamps import read_times
from rotavg_ros.formats.trajectories import poses_of
from rotavg_ros.intake.stamps import SECOND_NS
from rotavg_ros.terminal.inputs import add_quaternion_order
from rotavg_ros.terminal.results import check_picture

_TRUTH_ORDER, _ODOMETRY_ORDER = "--truth-quaternion-order", "--odometry-quaternion-order"

_log = logging.getLogger(__name__)


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "evaluate",
        help="compare poses with ground truth",
        description="Print the mean and median orientation error and the RMS position error, with "
        "the world frames aligned. Poses are paired by time if both files have times, else by id.",
        epilog="example: rotavg evaluate corrected.g2o poses/05.txt --plot 05.png",
    )
    parser.add_argument("estimate", type=Path, metavar="ESTIMATE", help="g2o, TUM, KITTI or CSV")
    parser.add_argument("truth", type=Path, metavar="TRUTH", help="the same, or a Bundler file")
    parser.add_argument(
        "--odometry",
        type=Path,
        metavar="FILE",
        help="the graph or poses before correction (default: the edges in ESTIMATE, if any)",
    )
    parser.add_argument(
        "--times",
        type=Path,
        metavar="times.txt",
        help="seconds of each frame of TRUTH; or the folder of images that ESTIMATE is of",
    )
    parser.add_argument(
        "--plot", type=Path, metavar="P.png", help="draw truth, odometry and correction"
    )
    parser.add_argument(
        "--fit-scale",
        action=argparse.BooleanOptionalAction,
        help="fit the size too (default: if ESTIMATE is marked as one camera's, without fixes)",
    )
    parser.add_argument("--json", action="store_true", help="print the figures as JSON")
    add_quaternion_order(parser, "ESTIMATE")
    add_quaternion_order(parser, "TRUTH", _TRUTH_ORDER)
    add_quaternion_order(parser, "--odometry", _ODOMETRY_ORDER)


def run(args: argparse.Namespace) -> None:
    check_picture(args.plot)
    files.check_outputs((args.plot,), (args.estimate, args.truth, args.odometry, args.times))
    found = read_file(args.estimate, quaternion_order=args.quaternion_order)
    true = read_file(args.truth, quaternion_order=args.truth_quaternion_order, flag=_TRUTH_ORDER)
    truth = poses_of(true, args.truth)
    if args.times and not args.times.is_dir():
        truth = timed(truth, read_times(args.times))
    elif args.times:
        found = _with_image_times(found, args.estimate, args.times)
    estimate = _pairable(found, args.estimate, truth)
    before = GraphFile(found.edges)
    if args.odometry:
        order = args.odometry_quaternion_order
        before = read_file(args.odometry, quaternion_order=order, flag=_ODOMETRY_ORDER)
    by_time = estimate.stamps_ns is not None and truth.stamps_ns is not None
    if not by_time and true.by_row and not args.times and mistakes.has_own_rate(truth, estimate):
        _log.warning(
            "%s has no times, so its ids are taken for rows of the truth, which has far more; "
            "if they count images, give their folder as --times", args.estimate,
        )  # fmt: skip
    shifted = by_time and _warn_of_shift(estimate, truth)
    compared: dict[str, Trajectory] = {}
    if before.edges:
        odometry = _stamped_like(dead_reckoning(before.edges), estimate)
        if args.odometry or _is_chain(odometry, before.edges):
            compared["odometry"] = odometry
    elif args.odometry:
        compared["odometry"] = _pairable(before, args.odometry, truth)
    last = "corrected" if compared else "estimate"
    compared[last] = estimate
    fit_scale = args.fit_scale
    if fit_scale is None and found.monocular and not any(prior.position for prior in found.priors):
        fit_scale = True
        _log.warning("%s is one camera's, so its size is fitted too", args.estimate)
    results = {name: evaluate(poses, truth, bool(fit_scale)) for name, poses in compared.items()}
    if by_time and not shifted and mistakes.few_paired(estimate, truth, results[last]):
        _log.warning(
            "only %d of the estimate's %d poses have one of the truth's %d at their time; "
            "are %s of this drive, and on the same clock?",
            results[last].poses, len(estimate), len(truth),
            f"the times in {args.times}" if args.times else "both files",
        )  # fmt: skip
    for name, poses in compared.items():
        if turn := mistakes.body_turn(poses, truth, results[name]):
            _warn_of_turn(name, turn)
    positions = bool(estimate.positions.any() and truth.positions.any())
    parts = _errors_by_part(found, estimate, truth, bool(fit_scale))
    _print(results | parts, positions, args.json)
    if args.plot:
        from rotavg_ros.evaluation.plots import plot_errors

        title = f"{args.estimate.name} against {args.truth.name}"
        with replacing(args.plot) as draft:
            plot_errors(draft, truth, results, title, positions)


def _with_image_times(found: GraphFile, path: Path, folder: Path) -> GraphFile:
    from rotavg_ros.formats.images.sources import folder_stamps

    poses, stamps = poses_of(found, path), folder_stamps(folder)
    if poses.stamps_ns is not None:
        return found
    if strangers := set(poses.keys) - set(stamps):
        raise RotavgError(f"{folder} has no image {strangers.pop()!r}, which {path} has a pose of")
    stamps_ns = np.array([stamps[int(key)] for key in poses.keys])
    return replace(found, vertices=replace(poses, stamps_ns=stamps_ns))


def _errors_by_part(
    found: GraphFile, estimate: Trajectory, truth: Trajectory, fit_scale: bool
) -> dict[str, Errors]:
    """Nothing, if the graph is in one piece."""
    parts, results = split_into_parts(estimate, found.edges, found.priors), {}
    if len(parts) < 2:
        return {}
    _log.warning(
        "the graph is in %d parts that no edge joins, so its errors as a whole depend on where "
        "each happens to lie; the rows below them fit each part alone, largest first", len(parts),
    )  # fmt: skip
    for number, part in enumerate(parts, 1):
        with suppress(RotavgError):  # The truth does not cover it.
            results[f"part {number}"] = evaluate(part, truth, fit_scale)
    return results


def _warn_of_shift(estimate: Trajectory, truth: Trajectory) -> bool:
    shift = mistakes.time_shift_ns(estimate, truth)
    if shift is None:
        return False
    assert estimate.stamps_ns is not None
    errors = evaluate(replace(estimate, stamps_ns=estimate.stamps_ns + shift), truth)
    _log.warning(
        "the times pair the wrong poses: the estimate turns as the truth does %.3f s %s. "
        "With that offset taken out, %d poses give a mean of %.3f deg and %.3f m",
        abs(shift) / 1e9, "later" if shift > 0 else "earlier",
        errors.poses, errors.mean_deg, errors.position_m,
    )  # fmt: skip
    return True


def _warn_of_turn(name: str, turn: mistakes.BodyTurn) -> None:
    axes = turn.truth_R_estimate.as_matrix().T.round(2) + 0.0
    names = [
        "-" * bool(axis.min() < 0) + "xyz"[abs(axis).argmax()]
        if np.count_nonzero(axis) == 1
        else str(tuple(axis.tolist()))
        for axis in axes
    ]
    _log.warning(
        "%s: the body axes are turned by a constant %.0f deg: x, y, z are the truth's %s. "
        "With that turn taken out, the mean is %.3f deg and the median %.3f deg",
        name, np.degrees(turn.truth_R_estimate.magnitude()), ", ".join(names),
        turn.errors.mean_deg, turn.errors.median_deg,
    )  # fmt: skip


def _pairable(found: GraphFile, path: Path, truth: Trajectory) -> Trajectory:
    """The poses, unless pairing them with the truth would take a guess."""
    poses = poses_of(found, path)
    stamps = poses.stamps_ns
    if stamps is not None and truth.stamps_ns is not None:
        by_id = replace(poses, stamps_ns=None)
        if not found.by_row and _times_are_ids(poses) and _fits_better(by_id, poses, truth):
            _log.info("%s: its first column is taken for frame numbers, not for seconds", path)
            return by_id
        return poses
    if found.by_row and len(poses) != len(truth):
        if stamps is not None and not (stamps % FRAME_PERIOD_NS).any():
            return replace(poses, keys=(stamps // FRAME_PERIOD_NS).tolist())  # as we stamp frames
        advice = "write it as .g2o" if stamps is None else "give the truth's times with --times"
        raise RotavgError(
            f"cannot pair the {len(poses)} poses of {path}, which has no ids, with the "
            f"{len(truth)} of the truth: {advice}"
        )
    if found.by_row:
        return replace(poses, keys=truth.keys)
    return poses


def _times_are_ids(poses: Trajectory) -> bool:
    """As in a TUM file that was written from a graph without stamps."""
    assert poses.stamps_ns is not None
    return poses.keys == (poses.stamps_ns // SECOND_NS).tolist()


def _fits_better(one: Trajectory, other: Trajectory, truth: Trajectory) -> bool:
    """Of two readings of a file. A few chance pairs always fit well, so more pairs go first."""

    def merit(poses: Trajectory) -> tuple[int, float]:
        try:
            errors = evaluate(poses, truth)
        except RotavgError:
            return 0, 0.0
        return errors.poses, -errors.position_m - errors.mean_deg

    return merit(one) > merit(other)


def _stamped_like(odometry: Trajectory, estimate: Trajectory) -> Trajectory:
    """The same keyframes get the same partners in the truth. A bag's stamps may be made up."""
    lacks_stamps = odometry.stamps_ns is None and len(odometry) == len(estimate)
    if lacks_stamps or odometry.keys == estimate.keys:
        return replace(odometry, stamps_ns=estimate.stamps_ns)
    return odometry


def _is_chain(poses: Trajectory, edges: list[Edge]) -> bool:
    """Whether edges join nearly every keyframe to the next. A photo graph has no odometry."""
    pairs = {frozenset((edge.source, edge.target)) for edge in edges}
    steps = zip(poses.keys, poses.keys[1:], strict=False)
    return bool(np.mean([frozenset(step) in pairs for step in steps]) > 0.9)


def _print(results: dict[str, Errors], positions: bool, as_json: bool) -> None:
    if as_json:
        figures = {
            name: {
                "poses": errors.poses,
                "mean_deg": errors.mean_deg,
                "median_deg": errors.median_deg,
                "position_m": errors.position_m if positions else None,
            }
            for name, errors in results.items()
        }
        print(json.dumps(figures))
        return
    print(f"{'':10}{'poses':>7}{'mean deg':>11}{'median deg':>12}{'position RMS m':>16}")
    for name, e in results.items():
        position = f"{e.position_m:.3f}" if positions else "-"
        print(f"{name:10}{e.poses:7}{e.mean_deg:11.3f}{e.median_deg:12.3f}{position:>16}")
