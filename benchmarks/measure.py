"""What the benchmarks share: timing, quiet studies and Markdown tables."""

import math
import time
import warnings

import elmcvx as elm

FRESH = 20_000
"""The first seed of the published figures. Lower seeds have guided changes to the package."""


def best_time(function, repeats=3):
    """Return the least time of some calls, and the last answer."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        answer = function()
        times.append(time.perf_counter() - began)
    return min(times), answer


def study(event, method="auto", runs=100, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", elm.ElmWarning)
        return elm.replicate(event, method, runs, progress=False, **options)


def z_score(found, log_truth, least_error=0.0):
    """Return how many standard errors the mean of a study lies from the truth."""
    error = max(found.rel_error / math.sqrt(len(found.results)), least_error)
    return math.expm1(found.log_probability - log_truth) / error


def warned(found):
    return sum(bool(result.warnings) for result in found.results)


def table(title, header, rows):
    """Print rows as they are worked out, and return them."""
    print(f"\n{title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
    kept = []
    for row in rows:
        cells = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row)
        print(f"| {' | '.join(cells)} |", flush=True)
        kept.append(row)
    return kept
