# Every target makes the environment that it needs. PYTHON must be 3.10 to 3.13.
PYTHON ?= python3
PYTHON_JAZZY ?= PYENV_VERSION=3.12 python3.12
PYTHON_HUMBLE ?= PYENV_VERSION=3.10 python3.10
OUT ?= out
WORKERS ?= -n auto --maxprocesses 4 --dist loadfile

# These environments bring their own ROS 2, which must not mix with a sourced one.
unexport PYTHONPATH AMENT_PREFIX_PATH CMAKE_PREFIX_PATH COLCON_PREFIX_PATH LD_LIBRARY_PATH
unexport ROS_DISTRO RMW_IMPLEMENTATION _ROS_WHEELS_BOOTSTRAP_COMPLETE

.PHONY: demo quick test lint test-jazzy test-humble bench

# Replay images, a bag or a graph over ROS 2, draw the map and score it. Without INPUT, edges are simulated
# along TRUTH, or through the built-in town. ARGS go to `rotavg replay`.
given = $(or $(INPUT),$(GRAPH))
input = $(or $(given),$(OUT)/simulated.g2o)
truth = $(or $(TRUTH),$(if $(given),,$(OUT)/truth.txt))
# TUM RGB-D and EuRoC have a truth at a rate of its own, which the images' times pair.
times = $(if $(shell test -e "$(input)/rgb.txt" -o -d "$(input)/mav0" && echo yes),--times "$(input)")

demo: export ROS_AUTOMATIC_DISCOVERY_RANGE = LOCALHOST
demo: export ROS_DOMAIN_ID = 73
demo: .venv/.demo
	@mkdir -p "$(OUT)" && rm -f "$(OUT)/demo.png" "$(OUT)/errors.png"
ifeq ($(given),)
	.venv/bin/rotavg simulate $(if $(TRUTH),"$(truth)",--truth-output "$(truth)") -o "$(input)" \
	    --noise-deg 0.1 --bias-deg-per-m 0.02
endif
	.venv/bin/rotavg replay "$(input)" -o "$(OUT)/corrected.g2o" --rate 0 --plot "$(OUT)/demo.png" $(ARGS)
	@echo "The map is $(OUT)/demo.png"
ifneq ($(truth),)
	.venv/bin/rotavg evaluate "$(OUT)/corrected.g2o" "$(truth)" --plot "$(OUT)/errors.png" $(times)
	@echo "Its errors are $(OUT)/errors.png"
else
	@echo "Give TRUTH as well to get the errors."
endif

# For daily work: no ROS, no images, no public data and no simulated robots.
quick: .venv/.kilted
	ROTAVG_DATA=none .venv/bin/pytest $(WORKERS) test/cli test/core test/formats test/intake \
	    --ignore test/core/test_situations.py $(ARGS)

test: .venv/.kilted
	.venv/bin/pytest $(WORKERS) $(ARGS)

test-jazzy: .venv-jazzy/.jazzy
	.venv-jazzy/bin/pytest $(WORKERS) $(ARGS)

test-humble: .venv-humble/.humble
	.venv-humble/bin/pytest $(WORKERS) --ignore test/ros $(ARGS)

lint: .venv/.kilted
	.venv/bin/ruff check .
	.venv/bin/mypy

bench: .venv/.bench
	.venv/bin/python -m benchmarks.compare $(ARGS)

# $(call install,PYTHON,PIP ARGUMENTS) fills the environment that holds the target, a stamp file.
define install
	test -x $(@D)/bin/pip || $(1) -m venv $(@D)
	$(@D)/bin/pip install --quiet $(2)
	touch $@
endef

.venv/.demo: extras = ros,vision
.venv/.bench: extras = bench
.venv/.demo .venv/.bench: setup.py
	$(call install,$(PYTHON),-e '.[$(extras)]')

.venv/.kilted: .ci/kilted.txt setup.py
	$(call install,$(PYTHON),-r $<)

.venv-jazzy/.jazzy: .ci/jazzy.txt setup.py
	$(call install,$(PYTHON_JAZZY),-r $<)

.venv-humble/.humble: .ci/humble.txt setup.py
	$(call install,$(PYTHON_HUMBLE),-r $<)
