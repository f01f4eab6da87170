"""`rotavg convert`: between graph files, pose files and bags."""

import argparse
from dataclasses import replace
from pathlib import Path
from typing import Any

from rotavg_ros.cli import files
from rotavg_ros.core.errors import RotavgError
from rotavg_ros.core.measurements.edge import Edge
from rotavg_ros.evaluation.runs import dead_reckoning, in_arrival_order, run_batch
from rotavg_ros.formats.bags import check_bag_path
from rotavg_ros.formats.contents import GraphFile
from rotavg_ros.formats.graphs import read_graph
from rotavg_ros.formats.odometry import timed, with_stamps
from rotavg_ros.formats.outputs import check_output_path, is_graphml, is_map, write_graphml
from rotavg_ros.formats.stamps import read_times
from rotavg_ros.terminal import progress


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "convert",
        help="turn a graph or an odometry file into a bag of edges, and back",
        description="Convert without correcting. A bag gets nav_msgs/Odometry edges on /edges.",
        epilog="example: rotavg convert odometry.txt drive --loops loops.g2o --times times.txt",
    )
    files.add_input(parser)
    parser.add_argument(
        "output",
        type=Path,
        metavar="OUT",
        help="no extension: a new bag folder. .g2o: the graph. .graphml: the solved graph, for "
        "networkx. .tum or .txt (KITTI): the input's "
        "poses, or its odometry if it has none",
    )
    parser.add_argument(
        "--loops", type=Path, metavar="FILE", help="more edges, such as g2o under frame numbers"
    )
    parser.add_argument(
        "--times", type=Path, metavar="times.txt", help="seconds of each frame (default: 10 Hz)"
    )
    parser.add_argument(
        "--storage",
        choices=("sqlite3", "mcap"),
        default="sqlite3",
        help="of the bag; Humble needs a plug-in for mcap (default: %(default)s)",
    )


def run(args: argparse.Namespace) -> None:
    output = args.output
    if not output.suffix:
        check_bag_path(output)
    elif not is_graphml(output):
        try:
            check_output_path(output)
        except RotavgError as error:
            raise RotavgError(
                f"{error}. Or end it in .graphml; a name without an extension makes a bag"
            ) from None
    files.check_outputs((output,), (args.input, args.loops, args.times))
    graph = files.read_input(args)
    edges, poses = graph.edges, graph.vertices
    if not edges and (poses is None or not output.suffix):
        raise RotavgError(f"{args.input} has no edges")
    if args.loops:
        edges = _with_loops(graph, args.loops)
    if args.times:
        times = read_times(args.times)
        stamped = with_stamps(edges, times)
        graph, edges = graph.with_copies(edges, stamped), stamped
    if is_map(output):
        raise RotavgError(f"only a solved graph stands on the Earth: use `solve -o {output}`")
    if is_graphml(output):
        with progress.working("solving"):
            write_graphml(output, run_batch(edges, None, graph).backend)
    elif output.suffix.lower() in ("", ".g2o"):
        files.write_graph(output, replace(graph, edges=edges), args.storage)
    if output.suffix.lower() in ("", ".g2o", ".graphml"):
        print(f"wrote {len(edges)} edges to {output}")
        return
    poses = poses or dead_reckoning(edges)
    files.write_poses(output, timed(poses, times) if args.times else poses)
    print(f"wrote {len(poses)} poses to {output}")


def _with_loops(graph: GraphFile, path: Path) -> list[Edge]:
    """Each loop is put right after the keyframe that closes it."""
    found = read_graph(path)
    if not found.edges or found.by_row:
        raise RotavgError(f"{path} holds no loop edges; expected a graph file such as g2o")
    keys = dead_reckoning(graph.edges).keys
    ends = {key for edge in found.edges for key in (edge.source, edge.target)}
    if strangers := ends.difference(keys):
        raise RotavgError(
            f"{path} names keyframe {min(strangers, key=str)!r}, which the input lacks"
        )
    return in_arrival_order([*graph.edges, *found.edges], keys)
