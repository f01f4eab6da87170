"""These tests need OpenCV, which the engine's own environment lacks."""

import importlib.util

collect_ignore_glob = [] if importlib.util.find_spec("cv2") else ["test_*.py"]
