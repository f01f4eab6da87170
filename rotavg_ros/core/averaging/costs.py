"""IRLS weights, rho'(x) / x, scaled to 1 for a residual within the noise."""

import numpy as np


def irls_weights(cost: str, x: np.ndarray, noise: np.ndarray | float, iteration: int) -> np.ndarray:
    """Weights for residual angles `x`, at an iteration counted from 1.

    Where the weight has a pole at zero, x is floored at the noise: a tiny floor would put all of
    a cycle's error into a few kinks.
    """
    ratio = x / noise
    floored = np.maximum(ratio, 1.0)
    if cost == "exp":
        tau_x = x / iteration
        return (1 + tau_x) * np.exp(tau_x) / floored
    if cost == "l1":
        return 1 / floored
    if cost == "l_half":
        return floored**-1.5
    if cost == "huber":
        return 1 / np.maximum(ratio / 2, 1.0)
    if cost == "geman_mcclure":
        return (1 + (ratio / 3) ** 2) ** -2
    return np.ones_like(x)
