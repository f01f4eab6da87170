"""The installed node in a process and namespace of its own, and a plain rclpy node beside it."""

import json
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import nav_msgs.msg
import numpy as np
import rclpy
from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import TransformStamped
from rcl_interfaces.srv import GetParameters, SetParameters
from rclpy.duration import Duration
from rclpy.executors import SingleThreadedExecutor
from rclpy.parameter import Parameter
from std_srvs.srv import Trigger

import laps
from rotavg_ros import Edge
from rotavg_ros.core.algebra.poses import ORIGIN
from rotavg_ros.formats.bags import serialize
from rotavg_ros.formats.odometry import checked_pose
from rotavg_ros.intake.pose_distance import pose_distance
from rotavg_ros.ros.replay.peer import RepeatedRequest
from rotavg_ros.ros.wire.conversions import header, pose_message
from rotavg_ros.ros.wire.isolation import private_namespace
from rotavg_ros.ros.wire.qos import latched

ROOT = Path(__file__).resolve().parents[2]
TIMEOUT = 60  # Only a failing test waits this long.


def installed(name):
    """The command of a pip installation; after colcon, the module behind it."""
    if found := shutil.which(name, path=Path(sys.executable).parent):
        return [found]
    nodes = {f"rotavg_{part}": f"ros.{part}.node" for part in ("backend", "frontend")}
    modules = {"rotavg": "cli.main", **nodes}
    return [sys.executable, "-m", "rotavg_ros." + modules.get(name, "ros.replay.player")]


def node_command(*arguments, flags=(), name="rotavg_backend", **parameters):
    pairs = (f"{key}:={json.dumps(value, default=str)}" for key, value in parameters.items())
    values = [word for pair in pairs for word in ("-p", pair)]
    return [*installed(name), *flags, "--ros-args", *map(str, arguments), *values]


def run(*command, **options):
    return subprocess.run(command, capture_output=True, text=True, timeout=3 * TIMEOUT, **options)


def started(replay):
    """The process id of each module that `rotavg replay` runs. The player comes last."""
    listing, end = Path(f"/proc/{replay.pid}/task/{replay.pid}/children"), time.time() + TIMEOUT
    children = {}
    while "replay.player" not in children:
        assert time.time() < end
        time.sleep(0.05)
        for pid in listing.read_text().split():
            command = Path(f"/proc/{pid}/cmdline").read_text()
            children[command.partition("rotavg_ros.ros.")[2].partition("\0")[0]] = int(pid)
    return children


def odometry_message(parent, child, pose=None, frame=0):
    stamped = header(laps.stamp_ns(frame), str(parent))
    made = nav_msgs.msg.Odometry(header=stamped, child_frame_id=str(child))
    made.pose.pose = pose_message(pose or laps.planar(1, 0, 0))
    return made


def positions(path):
    return np.array([xyz(pose.pose.position) for pose in path.poses])


def xyz(vector):
    return np.array([vector.x, vector.y, vector.z])


def seconds(message):
    return message.header.stamp.sec + message.header.stamp.nanosec / 1e9


class Rig:
    def __init__(self, *arguments, env=None, **parameters):
        self._starts = parameters.get("flags") != ["--managed"]
        self.namespace, self.ros_arguments = private_namespace()
        self.process = subprocess.Popen(
            node_command(*arguments, *self.ros_arguments[1:], **parameters),
            env=os.environ | (env or {}),
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )
        self._lines, self._publishers = [], {}
        self._reader = threading.Thread(target=self._lines.extend, args=(self.process.stdout,))
        self._reader.start()
        self.node = rclpy.create_node("test", namespace=self.namespace)
        self._executor = SingleThreadedExecutor()
        self._executor.add_node(self.node)
        self._clients = {
            name: self.node.create_client(Trigger, f"rotavg/{name}")
            for name in ("optimize", "save", "reset")
        }
        self.statuses = self.listen(DiagnosticArray, "diagnostics")

    def __enter__(self):
        try:
            if self._starts:
                self.wait(lambda: self.statuses and self._clients["reset"].service_is_ready())
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        try:
            self.stop()
        finally:
            self.process.kill()
            self._executor.shutdown()
            self.node.destroy_node()

    @property
    def log(self):
        return "".join(self._lines)

    def stop(self, number=signal.SIGINT):
        self.process.send_signal(number)
        status = self.process.wait(TIMEOUT)
        self._reader.join()
        return status

    def wait(self, condition):
        end = time.monotonic() + TIMEOUT
        while not (result := condition()):
            assert self.process.poll() is None, f"the node has ended:\n{self.log}"
            assert time.monotonic() < end, f"timed out; the node's log:\n{self.log}"
            self._executor.spin_once(timeout_sec=0.02)
        return result

    def listen(self, kind, topic, qos=10_000):
        received = []
        self.node.create_subscription(kind, topic, received.append, qos)
        return received

    def latest(self, kind, topic, condition=bool, qos=1):
        """The first message from now on, or the latched one, that meets the condition."""
        received = []
        subscription = self.node.create_subscription(kind, topic, received.append, qos)
        self.wait(lambda: received and condition(received[-1]))
        self.node.destroy_subscription(subscription)
        return received[-1]

    def path(self, condition=bool):
        return self.latest(nav_msgs.msg.Path, "rotavg/path", condition, latched())

    def assert_chain_gives_the_newest_pose(self, odom_T_child, body_T_child=ORIGIN):
        map_T_odom = checked_pose(self.latest(TransformStamped, "rotavg/map_to_odom").transform)
        newest = checked_pose(self.path().poses[-1].pose)
        assert max(pose_distance(map_T_odom @ odom_T_child, newest @ body_T_child)) < 1e-6

    def send(self, messages, topic="edges", kind=nav_msgs.msg.Odometry):
        """Publish edges or messages in one burst, and wait until DDS has delivered them."""
        if topic not in self._publishers:
            self._publishers[topic] = self.node.create_publisher(kind, topic, 100_000)
            self.wait(self._publishers[topic].get_subscription_count)
        publisher = self._publishers[topic]
        for message in [serialize(m) if isinstance(m, Edge) else m for m in messages]:
            publisher.publish(message)
        self.wait(lambda: publisher.wait_for_all_acked(Duration(seconds=0.05)))

    def request(self, service):
        self.wait(self._clients[service].service_is_ready)
        return self._clients[service].call_async(Trigger.Request())

    def call(self, service):
        return self.wait(self.request(service).result)

    def ask(self, kind, service, request):
        if service not in self._clients:
            self._clients[service] = self.node.create_client(kind, f"rotavg/{service}")
            self.introduce_clients("rotavg")
        client = self._clients[service]
        self.wait(client.service_is_ready)
        return self.wait(client.call_async(request).result)

    def introduce_clients(self, name):
        """Returns once that node knows them all. Until then, DDS would drop its answers."""
        newest = self.node.create_client(GetParameters, f"{name}/get_parameters")
        self.wait(newest.service_is_ready)
        self.wait(RepeatedRequest(newest, GetParameters.Request()).reply)

    def set(self, name, value):
        request = SetParameters.Request(
            parameters=[Parameter(name, value=value).to_parameter_msg()]
        )
        return self.ask(SetParameters, "set_parameters", request).results[0]

    def reset(self):
        assert self.call("reset").success

    def status(self, condition=bool):
        """The next diagnostics that meet the condition, as a dictionary."""

        def check():
            if not self.statuses:
                return None
            status = self.statuses[-1].status[0]
            values = {v.key: int(v.value) if v.value.isdigit() else v.value for v in status.values}
            values |= {"level": status.level, "message": status.message}
            return condition(values) and values

        return self.wait(check)

    def solved(self):
        """Call ~/optimize, and return the diagnostics that go with it."""
        self.statuses.clear()
        # A mark in the stream: diagnostics from before the call may still be under way.
        sent = time.time()
        response = self.call("optimize")
        assert response.success, response.message
        numbers = [int(word) for word in response.message.split() if word.isdigit()]
        names = ("keyframes", "edges", "loops_accepted", "loops_rejected")
        return self.status(
            lambda s: [s[name] for name in names] == numbers and self._fresh(s, sent)
        )

    def _fresh(self, status, since):
        stamp = seconds(self.statuses[-1])
        return not status["edges_pending"] and (stamp > since or stamp < 1e9)  # or simulated time
