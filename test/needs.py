"""What a test needs of the machine. CI must have it all."""

import os

import pytest


def need(available, what):
    if not available:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(f"needs {what}")
