"""Numbers as a sentence has them."""

import math


def rounded(value: float) -> str:
    """To two digits, and without an exponent."""
    if not math.isfinite(value):
        return "an unknown number of"
    return f"{value:.0f}" if abs(value) >= 10 else f"{round(value, 3):.2g}"


def metres(value: float) -> str:
    if 0 < value < 0.01:
        return f"{rounded(1000 * value)} mm"
    return f"{rounded(value / 1000)} km" if value >= 10_000 else f"{rounded(value)} m"


def degrees(value: float) -> str:
    return f"{rounded(value)} deg"


def offset(off_m: float, off_deg: float) -> str:
    """A part that is not measured is zero, and goes unsaid."""
    parts = [metres(off_m)] * bool(off_m) + [degrees(off_deg)] * bool(off_deg or not off_m)
    return " and ".join(parts)


def chance(probability: float) -> str:
    percent = round(100 * probability)
    return {0: "under 1%", 100: "over 99%"}.get(percent, f"{percent}%")


def counted(count: float, thing: str) -> str:
    plural = thing + ("es" if thing.endswith("x") else "s")
    return f"{count:.0f} {thing if count == 1 else plural}"
