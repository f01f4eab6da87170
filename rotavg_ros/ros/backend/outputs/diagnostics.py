"""The node's entry on /diagnostics."""

import numpy as np
from diagnostic_msgs.msg import DiagnosticStatus, KeyValue

from rotavg_ros.core.results import Status
from rotavg_ros.intake.sensors.usage import Usage
from rotavg_ros.ros.backend.intake import Intake
from rotavg_ros.ros.backend.settings import LOCALIZATION, MAPPING
from rotavg_ros.ros.wire.health import Health

_LENGTHS_DRIFT = "the loops contradict the odometry's lengths; for one camera, set monocular"
_NOT_FOUND = "the robot has not been found in the map: it needs loops, fixes or an initialpose"


def diagnostic_status(name: str, intake: Intake) -> DiagnosticStatus:
    status, health = intake.session.results().status(), intake.health
    localizer = intake.session.localizer
    refusals, latencies = health.refusals.copy(), list(health.latencies)
    values: dict[str, object] = {
        "mode": LOCALIZATION if localizer else MAPPING,
        "keyframes": status.keyframes,
        "edges": status.edges,
        "components": status.components,
        "loops_accepted": status.loops_accepted,
        "loops_rejected": status.loops_rejected,
        "loops_waiting": health.loops_waiting,
        "edges_rejected": status.edges_rejected,
        "edges_pending": status.edges_pending,
        "edges_overruled": status.edges_overruled,
        "priors": status.priors,
        "priors_accepted": status.priors_accepted,
        "priors_rejected": status.priors_rejected,
        "priors_unused": status.priors - status.priors_accepted - status.priors_rejected,
        "datum": " ".join(map(str, intake.datum or ())),
        "edges_held": intake.drives.held_edge_count,
        "edges_repeated": health.repeats,
        "messages_received": health.received,
        "messages_refused": sum(refusals.values()),
        **{f"refused: {cause}": count for cause, count in refusals.items()},
        "last_refusal": health.last_refusal,
        "warnings": health.warnings,
        "last_warning": health.last_warning,
        "state_file_error": health.state_error,
        "drift_deg_per_m": " ".join(f"{rate:.3g}" for rate in status.drift_deg_per_m or ()),
        "length_scale": f"{status.length_scale:.5g}" if status.length_scale else "",
        "turn_scale": f"{status.turn_scale:.4g}" if status.turn_scale else "",
        "fallback": status.fallback or "",
    }
    for percent in (50, 99):
        latency = f"{1e3 * np.percentile(latencies, percent):.1f}" if latencies else ""
        values[f"latency_ms_p{percent}"] = latency
    lasting = [_LENGTHS_DRIFT] if status.lengths_drift else []
    if localizer:
        values["localized"] = str(localizer.is_localized).lower()
        for cause, count in localizer.unused.copy().items():
            values[f"unused: {cause}"] = count
            health.say_once(f"measurements {cause} are not used; /diagnostics counts them")
        lasting += [] if localizer.is_localized else [_NOT_FOUND]
    for usage in (sensor.usage for sensor in intake.sensors.all if sensor.usage.received):
        values[f"{usage.topic}_received"], values[f"{usage.topic}_used"] = (
            usage.received,
            usage.used,
        )
        values |= {f"{usage.topic}_unused: {why}": count for why, count in usage.unused.items()}
        lasting += usage.problems
        _log_usage(usage, health)
    for problem in lasting:
        health.say_once(problem)
    level, message = _summary(status, lasting, health)
    pairs = [KeyValue(key=key, value=str(value)) for key, value in values.items()]
    return DiagnosticStatus(
        level=level, name=name, message=message, hardware_id="none", values=pairs
    )


def _log_usage(usage: Usage, health: Health) -> None:
    if usage.description:
        health.say_once(f"Using {usage.topic}: {usage.description}", is_warning=False)
    for cause in usage.faults:
        health.say_once(f"samples on {usage.topic} {cause} are not used; /diagnostics counts them")


def _summary(status: Status, lasting: list[str], health: Health) -> tuple[bytes, str]:
    if health.state_error:
        return DiagnosticStatus.ERROR, health.state_error
    apart = f"{status.components} components that no edge joins" * (status.components > 1)
    plainer = status.fallback and f"the solve ran out of precision (fallback: {status.fallback})"
    if problems := "; ".join(filter(None, (apart, plainer, *lasting, health.recent_problem()))):
        return DiagnosticStatus.WARN, problems
    return DiagnosticStatus.OK, f"{status.keyframes} keyframes"
