"""What one solver made of one graph."""

from dataclasses import dataclass, field

from rotavg_ros import Trajectory


@dataclass
class Outcome:
    """`seconds` leaves out imports and files. Online solvers also give `live` and `loop_ms`."""

    trajectory: Trajectory
    seconds: float
    live: Trajectory | None = None  # each keyframe as it stood right after its own edges
    loop_ms: list[float] = field(default_factory=list)
    peak_mb: float = 0.0
