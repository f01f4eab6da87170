# Every target makes the environment that it needs. PYTHON must be 3.10 to 3.13.
PYTHON ?= python3
PYTHON_JAZZY ?= python3.12
PYTHON_HUMBLE ?= python3.10
OUT ?= out

# These environments bring their own ROS 2, which must not mix with a sourced one.
unexport PYTHONPATH AMENT_PREFIX_PATH CMAKE_PREFIX_PATH COLCON_PREFIX_PATH LD_LIBRARY_PATH
unexport ROS_DISTRO RMW_IMPLEMENTATION _ROS_WHEELS_BOOTSTRAP_COMPLETE
export ROS_AUTOMATIC_DISCOVERY_RANGE = LOCALHOST

.PHONY: test lint test-jazzy test-humble

test: .venv/.test
	.venv/bin/pytest $(ARGS)

lint: .venv/.test
	.venv/bin/ruff check .
	.venv/bin/mypy

.venv/.test: setup.py .ci/kilted.txt
	test -x .venv/bin/pip || $(PYTHON) -m venv .venv
	.venv/bin/pip install --quiet -r .ci/kilted.txt
	touch $@
