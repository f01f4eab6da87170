"""The `rotavg` command: one module for each of its commands."""

import os

# Before NumPy loads. More threads gain nothing on these solves, and lose much on a busy machine.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
