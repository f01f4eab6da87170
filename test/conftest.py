"""What every test shares: the public data, repeatable properties and DDS kept on this machine."""

import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
os.environ.pop("ROS_STATIC_PEERS", None)
if os.environ.get("ROS_DISTRO") == "humble":  # It predates the discovery range.
    os.environ["ROS_LOCALHOST_ONLY"] = "1"
# Neither the default domain nor, most likely, that of a test run beside this one.
os.environ["ROS_DOMAIN_ID"] = str(1 + os.getpid() % 100)
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile(
    "quick",
    max_examples=25,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def data_dir():
    """The public data sets, which may not be shipped with the project (see docs/results.md)."""
    default = Path(__file__).resolve().parents[2] / "shared" / "data"
    folder = Path(os.environ.get("ROTAVG_DATA", default)).resolve()
    if not folder.is_dir():
        pytest.skip(f"no public data in {folder}; set ROTAVG_DATA")
    return folder


@pytest.fixture
def released(data_dir):
    if not (folder := data_dir.parent / "released").is_dir():
        pytest.skip(f"no samples of the first release in {folder}")
    return folder
