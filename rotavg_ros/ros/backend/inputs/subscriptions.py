"""The node's inputs: their QoS, and taking messages in without losing or dying of one."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy, qos_policy_name_from_kind
from rclpy.serialization import deserialize_message

from rotavg_ros.ros.backend.interpreter import long_turns
from rotavg_ros.ros.backend.settings import Wiring
from rotavg_ros.ros.wire.health import Health
from rotavg_ros.ros.wire.qos import SubscriptionEventCallbacks

_TURN = 0.1  # seconds for which one input may keep the executor


class Subscriptions:
    def __init__(
        self, node: Node, wiring: Wiring, health: Health, after_batch: Callable[[], None]
    ) -> None:
        self._node, self._wiring, self._health = node, wiring, health
        self._after_batch = after_batch
        self.after_drain: Callable[[], None] = lambda: None  # for an adapter that holds edges back
        self._inputs: dict[str, tuple[Any, Callable[[Any], None]]] = {}

    def add(
        self,
        kind: type,
        topic: str,
        handle: Callable[[Any], None],
        max_depth: int | None = None,
        decode: Callable[[bytes], Any] | None = None,
    ) -> None:
        wiring = self._wiring
        qos = QoSProfile(
            depth=min(wiring.qos_depth, max_depth or wiring.qos_depth),
            reliability=ReliabilityPolicy[wiring.qos_reliability.upper()],
            durability=DurabilityPolicy[wiring.qos_durability.upper()],
        )
        events = SubscriptionEventCallbacks(incompatible_qos=partial(self._incompatible, topic))
        # Raw, because the executor itself would raise on a key that is not UTF-8.
        subscription = self._node.create_subscription(
            kind,
            topic,
            lambda raw: self._receive(topic, raw),
            qos,
            event_callbacks=events,
            raw=True,
        )
        read = decode or partial(deserialize_message, message_type=kind)
        self._inputs[topic] = subscription, lambda raw: handle(read(raw))

    def drain(self, seconds: float) -> None:
        """Take in what DDS holds, for at most so long on each input."""
        for topic in self._inputs:
            self._drain(topic, seconds)
        self.after_drain()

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
