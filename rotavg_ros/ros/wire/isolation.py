"""An environment whose ROS processes stay on this machine and meet no others. It imports no ROS."""

import os
import secrets


def private_environment() -> dict[str, str]:
    """Domains are few, so two runs may draw the same one: also use `private_namespace`."""
    environment = os.environ.copy()
    for name in ("ROS_STATIC_PEERS", "ROS_DISCOVERY_SERVER", "ROS_LOCALHOST_ONLY"):
        environment.pop(name, None)
    # These profiles could name other interfaces and peers.
    for name in (
        "FASTRTPS_DEFAULT_PROFILES_FILE",
        "FASTDDS_DEFAULT_PROFILES_FILE",
        "CYCLONEDDS_URI",
    ):
        environment.pop(name, None)
    if environment.get("ROS_DISTRO") == "humble":  # It predates the discovery range.
        environment["ROS_LOCALHOST_ONLY"] = "1"
    # The ports of domains up to 101 lie below those that Linux hands out.
    domains = [n for n in map(str, range(1, 102)) if n != environment.get("ROS_DOMAIN_ID")]
    return environment | {
        "ROS_AUTOMATIC_DISCOVERY_RANGE": "LOCALHOST",
        "ROS_DOMAIN_ID": secrets.choice(domains),
    }


def private_namespace() -> tuple[str, list[str]]:
    """A fresh namespace, and the ROS arguments that put a node and its global topics in it."""
    namespace = f"/rotavg_{secrets.token_hex(6)}"
    rules = [f"__ns:={namespace}"] + [
        f"{t}:={namespace}{t}" for t in ("/clock", "/diagnostics", "/tf", "/tf_static")
    ]
    return namespace, ["--ros-args", *(word for rule in rules for word in ("-r", rule))]
