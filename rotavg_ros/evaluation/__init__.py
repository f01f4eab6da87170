"""Timed runs, scores against ground truth, plots and simulated drives."""
