"""The fast update for priors: bend the keyframes since the last full solve towards the new ones.

It is a small smoother over a sample of them, and keeps nothing from one update to the next.
"""

import numpy as np

from rotavg_ros.core.absolute.frame import fit_frame, thinned
from rotavg_ros.core.absolute.ground import Ground
from rotavg_ros.core.algebra import so3
from rotavg_ros.core.algebra.poses import Poses
from rotavg_ros.core.algebra.twists import SPATIAL, times, transposed
from rotavg_ros.core.measurements.anchors import Anchors
from rotavg_ros.core.model.holding import Holding, widths

_LATEST = 12  # priors of each part; as many again are sampled from before them
_OVERLAP = 50  # solved keyframes that may bend too, since the last one's heading is in doubt
_DRIFT = 2.0  # times a step's noise, for the systematic error that no solve has seen
UNSOLVED = Ground(np.ones((2, 2)), np.eye(6), np.eye(6), np.zeros(0), np.zeros(0))


def follow(
    poses: Poses,
    anchors: Anchors,
    ground: Ground,
    solved: int,
    root: int,
    step: np.ndarray,
    gate: float,
) -> tuple[Poses, Ground]:
    """A full solve has seen `solved` keyframes. The newest component begins at `root`.

    `step` is a step's noise in radians and metres.
    """
    anchors, seen = anchors.scaled(ground.levels), len(ground.weights)
    free = ground.last_free if root < solved else np.eye(6)
    own = anchors[anchors.k >= root]
    turns, places = anchors[seen:].freedom.sum(axis=0)
    if len(own) and ((turns and free[:2, :2].trace() > 0.5) or (places and free.trace() > 0.5)):
        poses = _replaced(poses, root, fit_frame(poses, own, root).move @ _from(poses, root))
    start = max(solved - _OVERLAP, root)
    parts = (np.flatnonzero((has > 0) & (anchors.k > start)) for has in anchors.freedom.T)
    rows = np.union1d(*(np.r_[thinned(r[:-_LATEST], _LATEST), r[-_LATEST:]] for r in parts))
    if len(rows):
        poses = _replaced(
            poses, start, _bent(poses, Holding(anchors[rows], gate, free), start, step)
        )
    new = ground.judged(Holding(anchors[seen:], gate, free), poses)
    weights, chances = np.r_[ground.weights, new.weights], np.r_[ground.chances, new.chances]
    return poses, ground._replace(weights=weights, chances=chances)


def _bent(poses: Poses, holding: Holding, start: int, step: np.ndarray) -> Poses:
    anchors, tail = holding.anchors, _from(poses, start)
    centre, at = tail.t[:, -1:], anchors.k - start
    carried = SPATIAL.shift(centre - tail.t) * (_DRIFT * step)[SPATIAL.part]
    carried[0] = 0
    noise = carried @ transposed(carried)
    residual, lever = anchors.linearize(poses)
    seeing = anchors.whitening @ SPATIAL.shift(tail.t[:, at] + lever - centre)
    shared = seeing[:, None] @ noise.cumsum(axis=0)[np.minimum.outer(at, at)] @ transposed(seeing)
    owner, axis = np.nonzero(anchors.whitening.any(axis=2))
    shared = shared[owner[:, None], owner, axis[:, None], axis]
    left = error = times(anchors.whitening, residual)[owner, axis]
    for width in widths(holding.width(poses)):
        scale = np.sqrt(holding.weights(np.bincount(owner, left**2), width))[owner]
        pull = scale * np.linalg.solve(
            shared * np.outer(scale, scale) + np.eye(len(left)), scale * error
        )
        left = error - shared @ pull
    loads = np.zeros((tail.size, 6))
    np.add.at(loads, at[owner], seeing[owner, axis] * pull[:, None])
    change = times(noise, loads[::-1].cumsum(axis=0)[::-1]).cumsum(axis=0)
    turn, shift = np.split(times(SPATIAL.shift(tail.t - centre), change).T, 2)
    return Poses(so3.multiply(so3.exp(turn), tail.R), tail.t + shift)


def _from(poses: Poses, start: int) -> Poses:
    return Poses(poses.R[:, start:], poses.t[:, start:])


def _replaced(poses: Poses, start: int, tail: Poses) -> Poses:
    return Poses(poses.R[:, :start], poses.t[:, :start]).followed_by(tail)
