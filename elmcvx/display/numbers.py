"""Numbers for people, including those too small for a float."""

import math


def from_log(log_value: float, digits: int = 4) -> str:
    """Write exp(``log_value``) to ``digits`` significant figures, however small or large it is."""
    if not math.isfinite(log_value):
        return "0" if log_value < 0 else str(log_value)
    if abs(log_value) < 9:
        return f"{math.exp(log_value):.{digits}g}"
    exponent = math.floor(log_value / math.log(10))
    mantissa = f"{10 ** (log_value / math.log(10) - exponent):.{digits}g}"
    if float(mantissa) >= 10:
        mantissa, exponent = "1", exponent + 1
    return f"{mantissa}e{exponent:+03d}"


def digits_for(rel_error: float) -> int:
    """Return enough significant figures to show an error of this size."""
    if not rel_error > 0:
        return 7
    return 3 if rel_error > 0.1 else min(1 - math.floor(math.log10(rel_error)), 10)


def span(log_ends: tuple[float, float], digits: int = 4) -> str:
    """Write an interval that is given in logs."""
    return f"[{from_log(log_ends[0], digits)}, {from_log(log_ends[1], digits)}]"


def to_error(value: float, error: float, least: int) -> str:
    """Write a value to ``least`` figures, or to as many more as its standard error needs."""
    is_precise = 0 < error < abs(value) < math.inf
    needed = (
        2 + math.floor(math.log10(abs(value))) - math.floor(math.log10(error)) if is_precise else 0
    )
    return f"{value:.{min(max(needed, least), 16)}g}"
