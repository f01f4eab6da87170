"""What pip and colcon install works outside the checkout."""

import ast
import re
import shutil
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import pytest

ROOT = Path(__file__).resolve().parents[1]
COMMANDS = {"rotavg", "rotavg_backend", "rotavg_frontend", "rotavg_player"}


def run(*command, cwd):
    done = subprocess.run(command, cwd=cwd, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture
def source(tmp_path):
    """A copy to build in, so that the checkout stays clean."""
    leftovers = (".*", "*.egg-info", "__pycache__", "build", "dist", "install", "log", "out")
    return shutil.copytree(ROOT, tmp_path / "src", ignore=shutil.ignore_patterns(*leftovers))


def assert_complete(prefix):
    (package,) = prefix.glob("**/*-packages/rotavg_ros")
    for module in (ROOT / "rotavg_ros").rglob("*.py"):
        assert (package / module.relative_to(ROOT / "rotavg_ros")).is_file()
    for file in [*ROOT.glob("launch/*.py"), *ROOT.glob("config/*"), ROOT / "package.xml"]:
        assert (prefix / "share/rotavg_ros" / file.relative_to(ROOT)).is_file()
    assert (prefix / "share/ament_index/resource_index/packages/rotavg_ros").is_file()


def test_pip_puts_the_commands_in_bin(source, tmp_path):
    pytest.importorskip("wheel")
    offline = ("--no-deps", "--no-index", "--no-build-isolation", "--ignore-installed")
    prefix = tmp_path / "prefix"
    run(sys.executable, "-m", "pip", "install", *offline, "--prefix", prefix, source, cwd=tmp_path)
    assert {command.name for command in prefix.glob("**/bin/*")} == COMMANDS
    assert_complete(prefix)


def test_colcon_puts_the_commands_where_ros2_run_looks(source, tmp_path):
    pytest.importorskip("colcon_ros")
    run(sys.executable, "-m", "colcon", "build", "--base-paths", source, cwd=tmp_path)
    prefix = tmp_path / "install/rotavg_ros"
    assert {command.name for command in (prefix / "lib/rotavg_ros").iterdir()} == COMMANDS
    assert_complete(prefix)


def test_package_xml_names_everything_that_is_imported():
    imported = set()
    for file in [*ROOT.glob("rotavg_ros/**/*.py"), *ROOT.glob("launch/*.py")]:
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.Import):
                imported |= {alias.name.split(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and not node.level:
                imported.add(node.module.split(".")[0])
    keys = [key.text for key in ElementTree.parse(ROOT / "package.xml").iter("exec_depend")]
    assert [key for key in keys if key.endswith("-pip")] == []  # Ubuntu 24.04 refuses those.
    declared = {key.removeprefix("python3-") for key in keys}
    declared |= {{"opencv": "cv2", "pil": "PIL"}.get(name) for name in declared}
    from_other_stacks = {"pose_graph_tools_msgs", "rtabmap_msgs"}
    with_rosbags = {"backports", "compression", "lz4", "rosbags"}
    optional = from_other_stacks | with_rosbags
    assert imported - declared - optional - sys.stdlib_module_names == {"rotavg_ros"}


def test_each_stated_floor_is_the_version_that_is_tested():
    floors = re.findall(r'"([\w.-]+)>=([\d.]+)"', (ROOT / "setup.py").read_text())
    pins = re.findall(r"^([\w.-]+)==(\S+)", (ROOT / ".ci/humble.txt").read_text(), re.M)
    assert "numpy" in dict(floors)
    assert dict(pins) == dict(floors)
