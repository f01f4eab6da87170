"""Priors: find their world frame, noise and scale, and follow them between full solves."""
