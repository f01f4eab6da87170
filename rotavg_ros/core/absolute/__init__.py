"""Absolute measurements: find the world frame, and hold the map to it."""
