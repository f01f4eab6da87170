"""Measurements behind docs/results.md and docs/speed.md. Run each from the repository's root."""
