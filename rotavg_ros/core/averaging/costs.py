"""IRLS weights w(x) = rho'(x) / x for a residual angle x, scaled to 1 within the noise.

Li and Ling's cost is rho(x) = x exp(x / k) at iteration k, so w(x) = (1 + x / k) exp(x / k) / x.
Where w has a pole at zero, x is floored at the noise: a tiny floor would put all of a cycle's error
into a few kinks.
"""

import numpy as np

HUBER_WIDTH = 2  # times the noise; the usual choices, which cost little for Gaussian errors
GEMAN_MCCLURE_WIDTH = 3


def irls_weights(cost: str, x: np.ndarray, noise: np.ndarray | float, iteration: int) -> np.ndarray:
    """`iteration` counts from 1."""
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
        return 1 / np.maximum(ratio / HUBER_WIDTH, 1.0)
    if cost == "geman_mcclure":
        return (1 + (ratio / GEMAN_MCCLURE_WIDTH) ** 2) ** -2
    return np.ones_like(x)
