"""Exponential tilts of a compound sum, one for each band of counts and cell of the largest term.

If the terms are capped and tilted by θ, with constant m, the count is tilted to p(n) · n · m^(n−1).
Chernoff's bound on the cell's probability picks θ, as in ``tilting``. The bands let a count with a
heavy tail, or with two modes, have a tilt too.
"""

import math
from dataclasses import dataclass

import numpy as np

from elmcvx.arrays import Array
from elmcvx.errors import InputError
from elmcvx.rare.events.sums import MOST_TERMS, CompoundExceeds
from elmcvx.rare.tilting.tilts import UNTILTED_GAP, Grid, cell_levels, cell_masses, tilted
from elmcvx.weights import log_sum

FIRST_DEPTH = 70.0
"""The hazard up to which counts are listed at first."""
SPARE_DEPTH = 25.0
"""The list is then extended until its hazard exceeds the event's bound by this."""


@dataclass(frozen=True, eq=False)
class Cells:
    """For each tilt: θ, the cap, its counts from ``low`` to below ``high``, log m and its bound."""

    thetas: Array
    caps: Array
    lows: Array
    highs: Array
    log_moments: Array
    log_bounds: Array


def listed(event: CompoundExceeds) -> tuple[Grid, Array, Cells]:
    """Return the terms' grid, the log-masses of the counts from 0, and the tilts that matter."""
    count, severity, depth = event.count, event.severity, FIRST_DEPTH
    while True:
        most = min(int(count.quantile(depth)), MOST_TERMS)
        log_counts = count.log_pdf(np.arange(most + 1.0))
        low, high = severity.quantile(np.array([0.2, 3.0]))
        # No larger term helps further, even against negative ones.
        ceiling = max(event.level, 0.0) + most * max(-low, 0.0) + abs(high)
        deepest = min(float(severity.hazard(ceiling)), depth) + 30
        grid = Grid.of([severity], np.zeros(1), deepest, ceiling)
        cells = _cells(grid, log_counts, event.level, ceiling)
        needed = SPARE_DEPTH - min(np.logaddexp.reduce(cells.log_bounds, initial=-np.inf), 0.0)
        if needed <= depth or most == MOST_TERMS or depth > 1e4:
            break
        depth = min(needed + 10, 4 * depth)
    if count.hazard(most + 1.0) < min(needed, 1e5) - SPARE_DEPTH / 2:
        raise InputError(
            f"The event may rest on counts beyond {most:,}, which is as far as they are followed. "
            "Cut the count's tail, or merge small terms into one."
        )
    return grid, log_counts, cells


@np.errstate(under="ignore", divide="ignore", invalid="ignore")
def _cells(grid: Grid, log_counts: Array, level: float, ceiling: float) -> Cells:
    values = grid.values[0]
    places = grid.bins(cell_levels(0.0, grid.edges[values.argmax()]))
    caps = np.unique(np.append(values[np.minimum(places, len(values) - 1)], values.max()))
    masses = cell_masses(values, caps[:, None], grid.log_masses)
    rows = [np.zeros((6, 0))]

    def at(thetas: Array, counts: Array) -> tuple[Array, Array, Array]:
        """Return each cell's log bound, its log m, and the tilted mean of the total."""
        logs, means = tilted(masses + thetas[:, None] * values, values)
        terms = log_counts[counts] + np.log(counts) + logs[0][:, None] * (counts - 1)
        total, others = tilted(terms, counts - 1.0)
        return total + logs[1] - thetas * level, logs[0], others * means[0] + means[1]

    for band in range((len(log_counts) - 1).bit_length()):
        counts = np.arange(1 << band, min(2 << band, len(log_counts)))
        if log_sum(log_counts[counts]) < np.hstack(rows)[5].max(initial=-1e300) - UNTILTED_GAP:
            continue
        logs, step = np.full(len(caps), 4.0), 8.0
        while step > 0.1 / math.sqrt(grid.edges[-1] + counts[-1]):  # Bisection on log(θ · ceiling).
            logs += np.where(at(np.exp(logs) / ceiling, counts)[2] < level, step, -step)
            step /= 2
        bounds, moments, _ = at(thetas := np.exp(logs) / ceiling, counts)
        bounds[caps * counts[np.where(caps > 0, -1, 0)] < level] = -np.inf
        rows.append(
            np.array(np.broadcast_arrays(thetas, caps, counts[0], counts[-1] + 1, moments, bounds))
        )
    if level <= 0:  # No term at all is in the event too.
        rows.append(np.c_[[0.0, np.inf, 0, 1, 0.0, log_counts[0]]])
    found = np.hstack(rows)
    found = found[:, found[5] > found[5].max(initial=-1e300) - UNTILTED_GAP]
    return Cells(*found[:, np.argsort(found[1], kind="stable")])
