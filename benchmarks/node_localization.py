"""A simulated working day in a stored map, through the node over DDS, played as fast as it goes."""

import argparse
import hashlib
import json
import tempfile
import threading
from collections.abc import Iterable, Iterator
from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np
from geometry_msgs.msg import PoseStamped
from sensor_msgs.msg import NavSatFix

from benchmarks.localization import live_errors, mapped, rms
from benchmarks.node_rig import Rig, running_node, stamp_of
from benchmarks.report import add_docs_flag, print_table, update_docs
from benchmarks.rounds import KEYFRAMES_AN_HOUR, Keyframe, Rounds
from rotavg_ros.formats.bags import serialize
from rotavg_ros.intake.geodesy import Datum
from rotavg_ros.ros.wire.conversions import header

_DATUM = Datum(49.0, 8.4, 115.0)
_IN_FLIGHT = 4  # keyframes that are sent before the node has answered
_CARRIED_AT, _FROZEN_AT = 4000, 2000  # of each hour's keyframes
_TURN = 200  # keyframes that one of two nodes gets, before the other does
_SETTLING = 40  # keyframes after the start or a carry: ten loops


class Player:
    def __init__(self, rig: Rig) -> None:
        self._rig, self._fixes = rig, rig.node.create_publisher(NavSatFix, "fix", 1000)
        self.cpu_seconds = 0.0  # the node's, while it is played to
        self._positions: dict[int, bytes] = {}  # the last word on each stamp
        self._answered = threading.Semaphore(_IN_FLIGHT)
        rig.watch(PoseStamped, "rotavg/pose", 1000, self._note)
        rig.wait_until_connected()

    def play(self, keyframes: Iterable[Keyframe]) -> np.ndarray:
        """The live error of each that the node can answer: the first has no edge."""
        truth, cpu_before = {}, self._rig.cpu_seconds()
        for keyframe in keyframes:
            if keyframe.edges and not self._answered.acquire(timeout=60):
                raise SystemExit("the node does not answer")
            if keyframe.fix:
                self._fixes.publish(_nav_sat_fix(keyframe))
            for edge in keyframe.edges:
                self._rig.edges.publish(serialize(edge))
                truth[keyframe.stamp_ns] = keyframe.position
        self._rig.wait(lambda: max(truth) in self._positions)
        self.cpu_seconds += self._rig.cpu_seconds() - cpu_before
        positions = np.frombuffer(b"".join(self._positions[stamp] for stamp in truth))
        self._positions = {max(truth): b""}
        return np.linalg.norm(positions.reshape(-1, 3) - list(truth.values()), axis=1)

    def _note(self, _: float, raw: bytes) -> None:
        stamp_ns = stamp_of(raw)
        is_new = stamp_ns not in self._positions
        self._positions[stamp_ns] = raw[-56:-32]  # A pose ends with seven doubles.
        if is_new:
            self._answered.release()


def _nav_sat_fix(keyframe: Keyframe) -> NavSatFix:
    assert keyframe.fix
    message = NavSatFix(header=header(keyframe.stamp_ns, "gps"), position_covariance_type=2)
    (geodetic,) = _DATUM.to_geodetic(np.array([keyframe.fix.position])).tolist()
    message.latitude, message.longitude, message.altitude = geodetic
    message.status.status = 0
    message.position_covariance = keyframe.fix.covariance[:3, :3].ravel()
    return message


def _error_cells(errors: np.ndarray, is_first_hour: bool) -> list[str]:
    """Of one hour. The first keyframe has no error, and the robot is yet to be found."""
    errors = np.r_[np.zeros(KEYFRAMES_AN_HOUR - len(errors)), errors]
    is_settled = np.ones(len(errors), bool)
    is_settled[_CARRIED_AT : _CARRIED_AT + _SETTLING] = False
    counted = slice(_SETTLING * is_first_hour, None)
    return [f"{rms(errors[counted]):.2f} m", f"{rms(errors[counted][is_settled[counted]]):.3f} m"]


def _hour_beside_a_new_node(
    player: Player, day: Iterator[Keyframe], first_hour: Iterator[Keyframe], parameters: list[str]
) -> tuple[np.ndarray, float]:
    """The errors, and the CPU time over the new node's. Turns cancel the machine's own drift."""
    errors, cpu_before = [], player.cpu_seconds
    with running_node(*parameters) as rig:
        beside = Player(rig)
        for _ in range(KEYFRAMES_AN_HOUR // _TURN):
            errors.append(player.play(islice(day, _TURN)))
            beside.play(islice(first_hour, _TURN))
    return np.concatenate(errors), (player.cpu_seconds - cpu_before) / beside.cpu_seconds


def hours(rounds: Rounds, count: int, state_file: Path) -> Iterator[list[str]]:
    parameters = [f"state_file:={state_file}", f"datum:={json.dumps(_DATUM)}"]
    with running_node(*parameters) as rig:
        Player(rig).play(rounds.mapping())
        rig.optimize()
    stored = hashlib.sha256(state_file.read_bytes()).digest()

    yield [
        "Hour",
        "CPU for a keyframe",
        "Over a new node's",
        "Memory",
        "Live error",
        "But for the carry",
    ]
    parameters.append("mode:=localization")
    whole_day = partial(rounds.working, count * KEYFRAMES_AN_HOUR)
    day, shown, worst = whole_day(), {1, 2, count // 2, count}, np.zeros(1)
    with running_node(*parameters) as rig:
        player = Player(rig)
        for hour in range(1, count + 1):
            cpu_before, over_new = player.cpu_seconds, ""
            if hour < count:
                errors = player.play(islice(day, KEYFRAMES_AN_HOUR))
            else:
                errors, ratio = _hour_beside_a_new_node(player, day, whole_day(), parameters)
                over_new = f"{ratio:.2f}"
            if hour > 1 and rms(errors) > rms(worst):
                worst = errors
            if hour in shown:
                cpu = f"{1e3 * (player.cpu_seconds - cpu_before) / KEYFRAMES_AN_HOUR:.2f} ms"
                memory = f"{rig.resident_mb():.0f} MB"
                yield [str(hour), cpu, over_new, memory, *_error_cells(errors, hour == 1)]
    if count > 1:
        yield ["The worst", "", "", "", *_error_cells(worst, False)]
    if hashlib.sha256(state_file.read_bytes()).digest() != stored:
        raise SystemExit("the state file has changed")
    errors = live_errors(mapped(rounds), islice(whole_day(), KEYFRAMES_AN_HOUR))
    yield ["1, mapping instead", "", "", "", *_error_cells(errors, True)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--hours", type=int, default=24)
    parser.add_argument("--seed", type=int, default=0)
    add_docs_flag(parser)
    args = parser.parse_args()
    rounds = Rounds(seed=args.seed, frozen_at=(_FROZEN_AT,), carried_at=(_CARRIED_AT,))
    with tempfile.TemporaryDirectory() as folder:
        table = print_table(hours(rounds, args.hours, Path(folder) / "map.db"))
    if args.docs:
        update_docs("node_localization", table)


if __name__ == "__main__":
    main()
