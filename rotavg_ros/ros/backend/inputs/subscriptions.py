"""The node's inputs: their QoS, and taking messages in without losing or dying of one."""

import threading
import time
from collections.abc import Callable
from functools import partial
from typing import Any

from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy, qos_policy_name_from_kind
from rclpy.serialization import deserialize_message

from rotavg_ros.core.errors import RotavgError
from rotavg_ros.ros.backend.interpreter import long_turns
from rotavg_ros.ros.backend.settings import Wiring
from rotavg_ros.ros.wire.gate import Gate
from rotavg_ros.ros.wire.health import Health
from rotavg_ros.ros.wire.qos import SubscriptionEventCallbacks, latched

_TURN = 0.1  # seconds for which one input may keep the executor
_CATCH_UP_SECONDS = 10.0  # at most, on each input, for a message that must come after theirs
_LATCHED_DEPTH = 10_000  # messages, each of which may have a single link of the robot


class Subscriptions:
    def __init__(
        self,
        node: Node,
        wiring: Wiring,
        health: Health,
        after_batch: Callable[[], None],
        active: threading.Event,
    ) -> None:
        self._node, self._wiring, self._health = node, wiring, health
        self._after_batch, self._active, self._gate = after_batch, active, Gate(active)
        self.after_drain: list[Callable[[], None]] = []  # for whatever holds edges back
        self._inputs: dict[str, tuple[Any, Callable[[Any], None]]] = {}

    def add(
        self,
        kind: type,
        topic: str,
        handle: Callable[[Any], None],
        max_depth: int | None = None,
        decode: Callable[[bytes], Any] | None = None,
        optional: bool = False,
    ) -> None:
        """An `optional` input asks for less as soon as a publisher offers less."""
        wiring = self._wiring
        qos = QoSProfile(
            depth=min(wiring.qos_depth, max_depth or wiring.qos_depth),
            reliability=ReliabilityPolicy[wiring.qos_reliability.upper()],
            durability=DurabilityPolicy[wiring.qos_durability.upper()],
        )
        read = decode or partial(deserialize_message, message_type=kind)

        def take(raw: bytes) -> None:
            handle(read(raw))

        def give_way(_: Any) -> None:
            self._drain(topic, _TURN)
            self._node.destroy_subscription(self._inputs[topic][0])
            qos.reliability = ReliabilityPolicy.BEST_EFFORT
            qos.durability = DurabilityPolicy.VOLATILE
            self._subscribe(kind, topic, qos, take, partial(self._incompatible, topic))

        incompatible = give_way if optional else partial(self._incompatible, topic)
        self._subscribe(kind, topic, qos, take, incompatible)

    def add_latched(self, kind: type, topic: str, handle: Callable[[Any], None]) -> None:
        """For what is published once, perhaps before this node has started."""

        def incompatible(_: Any) -> None:
            self._health.warn(f"A publisher on {topic} is not reliable and transient local")

        def take(raw: bytes) -> None:
            handle(deserialize_message(raw, kind))

        self._subscribe(kind, topic, latched(_LATCHED_DEPTH), take, incompatible)

    def drain(self, seconds: float) -> None:
        """Take in what DDS holds, for at most so long on each input."""
        if not self._active.is_set():
            raise RotavgError("the node is not active")
        self.catch_up(self.topics, seconds)
        for finish in self.after_drain:
            finish()

    def catch_up(self, topics: list[str], seconds: float = _CATCH_UP_SECONDS) -> None:
        for topic in topics:
            self._drain(topic, seconds)

    @property
    def topics(self) -> list[str]:
        return list(self._inputs)

    def _subscribe(
        self,
        kind: type,
        topic: str,
        qos: QoSProfile,
        take: Callable[[bytes], None],
        incompatible: Callable[[Any], None],
    ) -> None:
        # Raw, because the executor itself would raise on a key that is not UTF-8.
        subscription = self._node.create_subscription(
            kind,
            topic,
            lambda raw: self._receive(topic, raw),
            qos,
            callback_group=self._gate,
            event_callbacks=SubscriptionEventCallbacks(incompatible_qos=incompatible),
            raw=True,
        )
        self._inputs[topic] = subscription, take

    def _receive(self, topic: str, raw: bytes) -> None:
        self._handle(topic, raw)
        self._drain(topic, _TURN)

    def _drain(self, topic: str, seconds: float) -> None:
        # The executor rebuilds its wait set for each message, which costs more than the message.
        subscription, end = self._inputs[topic][0], time.monotonic() + seconds
        with subscription.handle, long_turns():
            while time.monotonic() < end:
                taken = subscription.handle.take_message(subscription.msg_type, True)
                if taken is None:
                    break
                self._handle(topic, taken[0])
        self._after_batch()

    def _handle(self, topic: str, raw: bytes) -> None:
        self._health.received += 1
        with self._health.refusing():
            self._inputs[topic][1](raw)

    def _incompatible(self, topic: str, event: Any) -> None:
        self._health.warn(
            f"A publisher on {self._inputs[topic][0].topic_name} has an incompatible QoS "
            f"({qos_policy_name_from_kind(event.last_policy_kind)}), so none of its messages "
            f"arrive. This node asks for qos_reliability={self._wiring.qos_reliability} and "
            f"qos_durability={self._wiring.qos_durability}; best_effort and volatile match any."
        )
