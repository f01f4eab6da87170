"""Real nodes in their own processes, reached over real DDS."""

import ctypes
import importlib.metadata
import importlib.util
import shutil
import sys
from contextlib import ExitStack

import pytest

from needs import need

from . import generate

# Fast DDS asks for acknowledgements every three seconds, and the tests wait for many of them.
QUICK_ACKS = """<profiles xmlns="http://www.eprosima.com">
<data_writer profile_name="quick" is_default_profile="true"><times>
<{0}><sec>0</sec><nanosec>20000000</nanosec></{0}>
</times></data_writer></profiles>"""


def pytest_pycollect_makemodule(module_path, parent):
    if importlib.util.find_spec("rclpy") is None:
        return WithoutRos.from_parent(parent, path=module_path)


class WithoutRos(pytest.Module):
    def collect(self):
        need(False, "ROS 2: run `make test`")


@pytest.fixture(scope="session")
def ros(tmp_path_factory):
    import rclpy

    modern = int(importlib.metadata.version("rclpy").partition(".")[0]) >= 9  # Fast DDS 3
    profile = tmp_path_factory.mktemp("dds") / "profile.xml"
    profile.write_text(QUICK_ACKS.format("heartbeat_period" if modern else "heartbeatPeriod"))
    variable = f"{'FASTDDS' if modern else 'FASTRTPS'}_DEFAULT_PROFILES_FILE"
    with pytest.MonkeyPatch.context() as patch:  # For this process alone, not for the nodes.
        patch.setenv(variable, str(profile))
        rclpy.init(signal_handler_options=rclpy.signals.SignalHandlerOptions.NO)
        node = rclpy.create_node("keeps_the_profile")
    yield variable, str(profile)
    node.destroy_node()
    rclpy.shutdown()


@pytest.fixture(scope="session")
def generated(request):
    """Make the generated packages importable here; returns what a node needs to find them."""
    need(shutil.which("cmake") and shutil.which("c++"), "cmake and a C++ compiler")
    need(importlib.util.find_spec("ament_package"), "ROS 2's message generators")
    prefix = generate.generated(request.config.cache.mkdir("messages"))
    sys.path.insert(0, str(generate.python_folder(prefix)))
    # ROS opens these by name, and the library path of a running process cannot be changed.
    for library in prefix.glob("lib/*_c.so"):
        ctypes.CDLL(str(library))
    return generate.environment(prefix)


@pytest.fixture
def start(ros):
    """Starts a node with the given parameters, and ends it after the test."""
    from .harness import Rig

    with ExitStack() as stack:
        yield lambda *args, **parameters: stack.enter_context(Rig(*args, **parameters))


@pytest.fixture(scope="session")
def shared_rig(ros):
    from .harness import Rig

    with Rig() as rig:
        yield rig


@pytest.fixture
def rig(shared_rig):
    """A node with default parameters and an empty graph. Its counters run on between tests."""
    shared_rig.reset()
    return shared_rig
