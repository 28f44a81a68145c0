"""Signs that an average of weights rests on a few of them, or on some not yet drawn."""

import math

import numpy as np

from elmcvx.arrays import Array
from elmcvx.errors import ElmWarning

INFINITE_VARIANCE = 0.5
"""Weights whose tail falls as w^(−1/k) have no variance from this k on."""
STILL_HEAVY = 0.35
"""The top fifth of a bounded tail flattens to below this k, and that of a power law does not."""
LEAST_TAIL_WEIGHTS = 40
"""Fewer weights than this cannot tell a power law from a lognormal."""


class HeavyTail(ElmWarning):
    """The warning that rests on the tail alone, which is no fault in bounded weights."""


def few_carriers(n: int, size: float, carriers: float, least: float = 5) -> str | None:
    """Say so if a few of n weights carry their mean, or fewer than ``least`` their variance.

    ``size`` is (Σw)² / Σw², and ``carriers`` is (Σw²)² / Σw⁴.
    """
    return _few(n, size, min(50, n / 2), carriers, min(least, n / 4))


def few_deviations(n: int, first: float, second: float, fourth: float) -> str | None:
    """Say the same of a mean's n deviations, given the sums of these powers of their sizes.

    Sound deviations are far less even than sound weights. For the product of two normals, a tenth
    of the draws carry the variance on average, and in a small sample often only two or three.
    """
    if not second:
        return None
    return _few(n, first**2 / second, min(50, n / 10), second**2 / fourth, min(5, n / 100))


def _few(n: int, size: float, least: float, carriers: float, least_carriers: float) -> str | None:
    if size < least:
        return f"about {size:.2g} of {n:,} draws carry the estimate"
    if carriers < least_carriers:
        return f"about {carriers:.2g} of {n:,} draws carry the variance"
    return None


def tail_size(n: int) -> int:
    """Return how many of the largest of n weights show their tail."""
    return int(1.5 * math.sqrt(n))


def heavy_tail(largest_logs: Array | None) -> str | None:
    """Say so if the largest weights follow a power law too heavy to have a variance.

    The Pareto k is Hill's estimate. Repeats, such as a chain's rejected moves, count once.
    """
    logs = np.unique([] if largest_logs is None else largest_logs)[::-1]
    if len(logs := logs[logs > -np.inf]) < LEAST_TAIL_WEIGHTS:
        return None
    k, top = (float(logs[:size].mean() - logs[size]) for size in (len(logs) - 1, len(logs) // 5))
    # One standard error of grace keeps small samples of light tails quiet.
    if k > INFINITE_VARIANCE * (1 + len(logs) ** -0.5) and top > STILL_HEAVY:
        return f"their tail has a Pareto k of {k:.2f}, which points to an infinite variance"
    return None
