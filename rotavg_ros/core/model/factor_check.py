"""Check a new set of factors once, since wrong ones would not fail but quietly solve to less.

The Jacobians are compared with a finite difference along one random change dx of the unknowns:

    W (r(x) - r(x + dx)) = W J dx
"""

import numpy as np

from rotavg_ros.core.algebra import so3
from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.algebra.twists import times
from rotavg_ros.core.errors import RotavgError
from rotavg_ros.core.model.factors import SensorFactors
from rotavg_ros.core.model.solution import Estimate

_MOST_NUMBERS = 6  # in one measurement: a block of the linear system
_CHANGE = 1e-5  # rad, metres or a state's unit: far above rounding, and still linear
_TOLERATED = 0.3  # of the change; a rotation's Jacobian may be that for a small residual
_ROUNDING = 1e-4  # of the change of the unknowns


def check_factors(factors: SensorFactors, poses: Poses) -> None:
    """Raise an error that names the member whose shape, values or derivatives are wrong."""
    name = type(factors).__name__
    if factors.keyframes.ndim != 2 or factors.keyframes.shape[1] > 2 or not factors.keyframes.size:
        shape = factors.keyframes.shape
        raise RotavgError(f"{name}.keyframes has the shape {shape}; expected (m, 1) or (m, 2)")
    states = factors.first_states(poses)
    for values in states.values():
        _check_array(f"{name}.first_states", values, ("count", "s"))
    estimate = Estimate(poses, np.ones(0), states=states)
    _check_shapes(name, factors, estimate)
    _check_jacobians(name, factors, estimate)


def _check_shapes(name: str, factors: SensorFactors, estimate: Estimate) -> None:
    (count, ends), residuals = factors.keyframes.shape, factors.residuals(estimate)
    _check_array(f"{name}.residuals", residuals, (count, "r"))
    size = residuals.shape[1]
    if size > _MOST_NUMBERS:
        raise RotavgError(f"{name}.residuals has {size} numbers each; at most six are possible")
    _check_array(f"{name}.whitening", factors.whitening(), (count, size, size))
    _check_array(f"{name}.jacobians", factors.jacobians(estimate), (count, ends, size, 6))
    for state, rows, matrices in factors.state_jacobians(estimate):
        if state not in estimate.states:
            raise RotavgError(f"{name}.first_states has no guess for {state!r}")
        _check_array(f"{name}.state_jacobians' rows", rows, (count,))
        shape = count, size, estimate.states[state].shape[1]
        _check_array(f"{name}.state_jacobians", matrices, shape)


def _check_array(member: str, values: np.ndarray, shape: tuple[int | str, ...]) -> None:
    """A size that is given as a letter may be any."""
    sizes = zip(np.shape(values), shape, strict=False)
    if np.ndim(values) != len(shape) or any(a != b for a, b in sizes if isinstance(b, int)):
        expected = ", ".join(map(str, shape))
        raise RotavgError(f"{member} has the shape {np.shape(values)}; expected ({expected})")
    if not np.isfinite(values).all():
        raise RotavgError(f"{member} has values that are not finite")


def _check_jacobians(name: str, factors: SensorFactors, estimate: Estimate) -> None:
    rng, whitening = np.random.default_rng(0), factors.whitening()
    residuals = factors.residuals(estimate)

    def compare(member: str, changed: Estimate, predicted: np.ndarray) -> None:
        actual = residuals - factors.residuals(changed)
        errors = np.linalg.norm(times(whitening, actual - predicted), axis=1)
        tolerated = _TOLERATED * np.linalg.norm(times(whitening, actual), axis=1)
        tolerated += _ROUNDING * _CHANGE * np.linalg.norm(whitening, axis=(1, 2))
        if np.mean(errors > tolerated) > 1 / 2:  # Outliers may lie where the linear model fails.
            raise RotavgError(f"{name}.{member} is not the derivative of the prediction")

    R, t = estimate.poses
    twists = rng.normal(0, _CHANGE, (estimate.poses.size, 6))
    moved = Poses(so3.multiply(so3.exp(twists.T[:3]), R), t + twists.T[3:])
    predicted = np.einsum("mkrd,mkd->mr", factors.jacobians(estimate), twists[factors.keyframes])
    compare("jacobians", estimate._replace(poses=moved), predicted)

    changes = {key: rng.normal(0, _CHANGE, old.shape) for key, old in estimate.states.items()}
    states = {key: old + changes[key] for key, old in estimate.states.items()}
    predicted = np.zeros_like(residuals)
    for state, rows, matrices in factors.state_jacobians(estimate):
        predicted += times(matrices, changes[state][rows])
    compare("state_jacobians", estimate._replace(states=states), predicted)
