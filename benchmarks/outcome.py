"""What one solver made of one graph."""

from dataclasses import dataclass, field

from rotavg_ros import Trajectory

READ_EVERY = 25  # loop updates; reading after each would take longer than the run


@dataclass
class Outcome:
    """`seconds` leaves out imports and files. Online solvers also give `live` and times."""

    trajectory: Trajectory
    seconds: float
    live: Trajectory | None = None  # each keyframe as it stood right after its own edges
    loop_ms: list[float] = field(default_factory=list)
    read_ms: list[float] = field(default_factory=list)  # all poses as arrays, after some updates
    peak_mb: float = 0.0
