"""Draws that have no density: a column on a grid, or one that the others determine."""

from collections.abc import Callable

import numpy as np

from elmcvx.arrays import Array
from elmcvx.errors import InputError

COARSE = 0.25
"""A grid this many standard deviations wide distorts a law by more than our error bars allow."""

THIN = 1e-5
"""A correlation matrix with a smaller eigenvalue may hide an identity, rounded to three digits."""

SINGULAR_EIGENVALUE = 1e-13
"""One with a smaller eigenvalue still is singular but for rounding."""

PROBE, LEAST_FALL = 10.0, 3.0
"""A real posterior that is merely thin falls by 50 at ten residual deviations; this is far less."""

JUNK = 100.0
"""No draw lies this many spreads from the median with a log-density this much lower."""

MOST_CHECKED_DRAWS = 5_000
"""An identity holds at every draw, so a few thousand show it."""


def require_continuous(points: Array) -> None:
    """Refuse a column whose few values lie on a grid, by rounding or by being a count."""
    for k, column in enumerate(points.T):
        values = np.unique(column)
        step, steps = np.diff(values).min(), np.diff(values) / np.diff(values).min()
        low, high = np.quantile(column, [0.16, 0.84])
        if np.abs(steps - steps.round()).max() < 0.01 and step > COARSE * (high - low) / 2:
            raise InputError(
                f"Column {k} of the draws takes only {len(values)} values, {step:.3g} apart, so it "
                "has no density. If it is discrete, sum it out of log_density and drop it. If it "
                "was rounded, save more digits."
            )


def whole_columns(points: Array) -> list[int]:
    return np.flatnonzero((points == points.round()).all(axis=0)).tolist()


def require_free(points: Array, log_density: Callable[[Array], float]) -> None:
    """Refuse columns that are tied: by a sum, by a product of powers, or by one rising function.

    Each tie is a linear one, among the values, their logs or their ranks. ``log_density`` takes one
    point, and tells a tie from a posterior that is only thin: it does not fall smoothly off a tie.
    """
    given = points
    points = np.unique(
        points[:: -(-len(points) // max(MOST_CHECKED_DRAWS, 5 * points.shape[1]))], axis=0
    )
    if len(points) <= 2 * points.shape[1]:
        return
    with np.errstate(divide="ignore"):
        logs = np.where((points > 0).all(axis=0), np.log(np.abs(points)), points)
    for values in (points, logs, points.argsort(axis=0).argsort(axis=0).astype(float)):
        values = values - values.mean(axis=0)
        values /= np.abs(values).max(axis=0) + 1e-300
        values /= np.linalg.norm(values, axis=0) + 1e-300
        sizes, ways = np.linalg.eigh(values.T @ values)
        if sizes[0] > THIN:
            continue
        loads = np.abs(ways[:, 0])
        column = int(loads.argmax())
        start = points[np.abs(values).max(axis=1).argmin()]
        residual = np.sqrt(max(sizes[0], SINGULAR_EIGENVALUE)) / loads[column]
        spread = np.subtract(*np.quantile(points[:, column], [0.84, 0.16])) / 2
        moved = start + PROBE * residual * spread * (np.arange(len(start)) == column)
        if not LEAST_FALL < log_density(start) - log_density(moved) < np.inf:
            _refuse_junk(given, log_density)
            tied = np.flatnonzero(loads > 1e-3 * loads.max()).tolist()
            raise InputError(
                f"Columns {tied} of the draws determine each other, so together they have no "
                "density. Drop one: a derived quantity, or the last part of a simplex, which "
                "log_density can work out from the rest."
            )


def _refuse_junk(points: Array, log_density: Callable[[Array], float]) -> None:
    """Name a row so far from the rest that it makes the columns look tied."""
    low, middle, high = np.quantile(points, [0.16, 0.5, 0.84], axis=0)
    distances = (np.abs(points - middle) / (high - low + 1e-300)).max(axis=1)
    row = int(distances.argmax())
    fall = log_density(points[distances.argmin()]) - log_density(points[row])
    if distances[row] > JUNK and not fall < JUNK:
        raise InputError(
            f"Row {row} of the draws, {points[row].tolist()}, is far from all the others, where "
            "log_density has next to no mass. If it is a header or a starting value, drop it."
        )


def require_used(points: Array, highs: Array, log_density: Callable[[Array], float]) -> None:
    """Refuse unbounded columns along which the log-density stays level, far past the draws."""
    start = points[0]
    tops = 3 * points.max(axis=0) - 2 * points.min(axis=0)
    at_start, places = log_density(start), np.arange(len(start))
    unused = [
        k
        for k in np.flatnonzero(np.isinf(highs)).tolist()
        if log_density(np.where(places == k, tops, start)) == at_start
    ]
    if unused:
        raise InputError(
            f"log_density does not fall off along columns {unused} of the draws. If they are "
            "derived from the others, drop them. If their prior is uniform, give bounds=."
        )
