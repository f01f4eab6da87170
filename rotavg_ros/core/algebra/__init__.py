"""Rotations, poses, trees, triangles and sparse solves. Nothing here knows of measurements."""
