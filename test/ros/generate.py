"""Generate other stacks' message packages from the definitions in messages/, with rosidl."""

import fcntl
import hashlib
import os
import re
import shutil
import subprocess
import sys
import sysconfig
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

DEFINITIONS = Path(__file__).parent / "messages"
MANIFEST = """<package format="3"><name>{}</name><version>0.0.0</version>
<description>For tests</description><license>Apache-2.0</license>
<maintainer email="nobody@example.com">nobody</maintainer>
<member_of_group>rosidl_interface_packages</member_of_group>
<export><build_type>ament_cmake</build_type></export></package>"""


def generated(cache):
    """The prefix that the packages are installed in. They are built once per environment."""
    digest = hashlib.sha256(f"{sys.prefix} {sys.version} {np.__version__}".encode())
    for file in sorted(DEFINITIONS.rglob("*.*")):
        digest.update(file.read_bytes())
    work = cache / digest.hexdigest()[:12]
    with open(cache / "lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)  # Another worker may be building them.
        if not (work / "done").exists():
            shutil.rmtree(work, ignore_errors=True)
            ros = os.environ.get("AMENT_PREFIX_PATH") or mended_wheels(work / "ros")
            packages = [path for path in DEFINITIONS.iterdir() if path.is_dir()]
            with ThreadPoolExecutor() as pool:
                list(pool.map(lambda package: build(package, work, str(ros)), packages))
            (work / "done").touch()
    return work / "install"


def mended_wheels(prefix):
    """A view of the wheels whose CMake files name this machine's Python and NumPy headers."""
    shutil.copytree(Path(sys.prefix, "share"), prefix / "share")
    for folder in ("bin", "include", "lib", "lib64"):
        (prefix / folder).symlink_to(Path(sys.prefix, folder))
    headers = f'"{sysconfig.get_path("include")};{np.get_include()}"'
    for file in prefix.glob("share/*/cmake/*generator_pyExport.cmake"):
        file.write_text(re.sub(r'"[^"\n]*/include/python3[^"\n]*"', headers, file.read_text()))
    return prefix


def build(package, work, ros):
    source, binary = work / "src" / package.name, work / "build" / package.name
    shutil.copytree(package, source / "msg")
    shutil.copy(DEFINITIONS / "CMakeLists.txt", source)
    (source / "package.xml").write_text(MANIFEST.format(package.name))
    options = {
        "PACKAGE": package.name,
        "BUILD_TESTING": "OFF",
        "CMAKE_INSTALL_PREFIX": work / "install",
        "CMAKE_INSTALL_RPATH": work / "install/lib",
        "Python3_EXECUTABLE": sys.executable,
    }
    env = os.environ | {"AMENT_PREFIX_PATH": ros, "CMAKE_PREFIX_PATH": ros}
    for arguments in (
        ["-S", source, "-B", binary, *(f"-D{name}={value}" for name, value in options.items())],
        ["--build", binary, "--target", "install"],
    ):
        done = subprocess.run(["cmake", *arguments], env=env, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]


def python_folder(prefix):
    return next(prefix.glob("**/*-packages"))


def environment(prefix):
    """The variables with which a new process finds the packages."""
    found = {"PYTHONPATH": python_folder(prefix), "LD_LIBRARY_PATH": prefix / "lib"}
    return {
        name: os.pathsep.join(filter(None, [str(path), os.environ.get(name)]))
        for name, path in found.items()
    }
