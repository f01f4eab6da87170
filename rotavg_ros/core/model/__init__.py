"""The probabilistic model: noise, calibration, true and false loops, and what a solve estimates."""
