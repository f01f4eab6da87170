"""All the nodes' groups of settings. One parameter file may serve both nodes."""

from rotavg_ros.core.config import Config
from rotavg_ros.formats.images.calibration import Calibration
from rotavg_ros.ros.backend import settings as backend
from rotavg_ros.ros.frontend import settings as frontend
from rotavg_ros.vision.settings import Tracking

GROUPS = backend.Wiring, backend.Tuning, Config, frontend.Wiring, Tracking, Calibration
