"""One rendered drive for all tests: a lap of the block, and the start of the next."""

from dataclasses import replace
from functools import cache

import numpy as np

from benchmarks import rendering
from rotavg_ros.vision.front_end import FrontEnd
from rotavg_ros.vision.settings import Tracking

POSES = rendering.drive(rendering.LAP + 10)
MONO = replace(rendering.CAMERA, baseline=0.0)


@cache
def pair(frame):
    return rendering.render(POSES[frame : frame + 1], seed=frame)[0]


def with_depth(frame):
    return rendering.shoot(POSES[frame], np.random.default_rng(frame))


def front_end(stereo=True, **settings):
    return FrontEnd(rendering.CAMERA if stereo else MONO, Tracking(**settings))


def feed(front_end, frames, keys=None):
    """The edges from some frames of the drive."""
    sides = 2 if front_end.camera.baseline else 1
    tracked = (
        front_end.track(key, 10**8 * key, *pair(frame)[:sides])
        for key, frame in zip(keys or frames, frames, strict=True)
    )
    return [edge for result in tracked for edge in result.edges]


def ends(edges):
    return [(edge.source, edge.target) for edge in edges]
