"""The `rotavg` command: one module for each of its commands."""
