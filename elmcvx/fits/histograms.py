"""A density's histogram with error bars, whose negative log is a free-energy profile."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from elmcvx.arguments import floats
from elmcvx.arrays import Array, Name
from elmcvx.diagnostics import weights
from elmcvx.diagnostics.measures import effective_sizes
from elmcvx.display.frames import frame
from elmcvx.display.numbers import from_log
from elmcvx.display.tables import Summary, Table
from elmcvx.errors import InputError, emit
from elmcvx.fits.chances import Chances
from elmcvx.fits.densities import holder, is_name, log_masses, require_weight, row_of, with_density
from elmcvx.fits.partitions import Partition, log_sums
from elmcvx.inference.analysis import Analysis
from elmcvx.inference.estimates import Estimates, LogChance, correlation_of
from elmcvx.inference.extending import without_unused
from elmcvx.labels import labels_of
from elmcvx.sample.observed import per_draw
from elmcvx.weights import effective_size

BINS_AT_ONCE, MOST_TOGETHER = 400, 4_000
"""Bins are taken in batches, since each costs a pass and its algebra the cube. Only a band or a
covariance needs them all together."""

MOST_BINS, MOST_SHOWN = 10**7, 12


@dataclass(frozen=True, eq=False, repr=False)
class Histogram(Chances):
    """The probability of each bin, in arrays of shape (bins,) or (first axis's, second axis's).

    Attributes
    ----------
    edges : an array, or a pair of them.
    effective_sample_size : how many equally weighted draws each bin is worth, ignoring chains.
    """

    edges: Any
    effective_sample_size: Array
    _some: Callable[[Array], tuple[Estimates, Array]]

    @cached_property
    def _together(self) -> Estimates:
        if len(self._logs) > MOST_TOGETHER:
            raise InputError(
                f"A band or a covariance takes at most {MOST_TOGETHER:,} filled bins. Merge some."
            )
        return self._some(np.flatnonzero(self._is_seen))[0] if len(self._logs) else self._logs

    def to_frame(self, level: float = 0.95) -> Any:
        """Return a pandas frame with a row for each bin. Two axes have the edges of each."""
        axes = self.edges if isinstance(self.edges, tuple) else [self.edges]
        columns: dict[str, Any] = {}
        for k, (edges, places) in enumerate(zip(axes, np.indices(self.rel_error.shape))):
            suffix = f"_{k}" if len(axes) > 1 else ""
            columns |= {f"left{suffix}": edges[places], f"right{suffix}": edges[places + 1]}
        columns |= self._columns(level)
        columns["effective_sample_size"] = self.effective_sample_size
        return frame({name: np.ravel(values) for name, values in columns.items()})

    def _summary(self) -> Summary:
        axes = self.edges if isinstance(self.edges, tuple) else [self.edges]
        logs, errors = self.log_probability, self.rel_error
        likeliest = np.sort(np.argsort(-logs, axis=None)[:MOST_SHOWN])
        rows = [
            [
                " × ".join(f"[{e[k]:.4g}, {e[k + 1]:.4g})" for e, k in zip(axes, place)),
                from_log(logs[place]),
                f"{errors[place]:.2g}",
            ]
            for place in zip(*np.unravel_index(likeliest, logs.shape))
        ]
        title = f"Histogram of {' × '.join(map(str, logs.shape))} bins"
        if logs.size > MOST_SHOWN:
            title += f"; the likeliest {MOST_SHOWN}"
        return Summary(title, [Table(["bin", "probability", "rel. error"], rows)])


@np.errstate(under="ignore")
def histogram(analysis: Analysis, values: Any, edges: Any, density: Any, part: Name) -> Histogram:
    k = holder(analysis, density, part)
    matrix = analysis.parts[k].matrix
    log_weights = require_weight(row_of(matrix, density), density)
    x, axes = _check_axes(values, edges)
    labels = _labels(
        per_draw(matrix, x.T, "values", rows=True, labels=labels_of(values)),
        axes,
        log_weights > -np.inf,
    )
    analysis = without_unused(analysis, (density,) if is_name(density) else ())
    if not is_name(density):
        analysis, density = with_density(analysis, k, log_weights, "reweighted")
    own = analysis.parts[k]
    emit([*weights.of_densities(own, [own.matrix.names.index(density)])][:1])

    masses = log_masses(analysis, log_weights, k)
    shape = tuple(len(axis) - 1 for axis in axes)
    first = log_sums(masses, labels, int(np.prod(shape)))
    some = partial(
        _of_bins, analysis, k, density, labels, first, 1 / effective_size(np.exp(masses))
    )
    filled, each, sizes = np.flatnonzero(first > -np.inf), [], np.zeros(len(first))
    for bins in np.array_split(filled, -(-len(filled) // BINS_AT_ONCE)) if len(filled) else ():
        logs, sizes[bins] = some(bins)
        each += [*logs]
    return Histogram(
        _logs=Estimates(tuple(each), np.zeros((0, 0))),
        _is_seen=(first > -np.inf).reshape(shape),
        edges=axes[0] if len(axes) == 1 else tuple(axes),
        effective_sample_size=sizes.reshape(shape),
        _some=some,
    )


def _of_bins(
    analysis: Analysis,
    k: int,
    density: Name,
    labels: Array,
    first: Array,
    one_draw: float,
    bins: Array,
) -> tuple[Estimates, Array]:
    """Return the log probabilities of some filled bins, and their effective sample sizes."""
    places = np.full(len(first) + 1, -1)
    places[bins] = np.arange(len(bins))
    found = Partition.of(analysis, k, density, places[labels], first[bins])
    spread, each = found.analysis.spread, []
    for log, change in zip(found.logs.clip(max=0.0), spread.estimates(found.rows, 0 * found.logs)):
        # Even if every draw is in one bin, the next may not be.
        error = max(change.std_error, math.exp(log) * one_draw)
        each.append(LogChance.of(float(log), replace(change, std_error=error)))
    logs = Estimates(tuple(each), correlation_of(spread.covariance(found.rows)))
    return logs, effective_sizes(found.analysis.parts[k])[-len(bins) :]


def _check_axes(values: Any, edges: Any) -> tuple[Array, list[Array]]:
    """Return the values with a column for each axis, and each axis's edges."""
    x = floats(values, "values")
    x = x[:, None] if x.ndim == 1 else x
    if x.ndim != 2 or x.shape[1] > 2:
        raise InputError(f"values has shape {x.shape}; give (n,) for one axis, or (n, 2) for two.")
    is_listed = np.iterable(edges) and np.iterable(next(iter(edges), None))
    axes = [np.array(floats(own, "edges")) for own in (edges if is_listed else [edges])]
    are_rising = all(a.ndim == 1 and len(a) > 1 and np.all(a[1:] > a[:-1]) for a in axes)
    if len(axes) != x.shape[1] or not are_rising:
        wanted = "a pair of arrays, one for each column" if x.shape[1] == 2 else "one array"
        raise InputError(
            f"edges must be {wanted}, of rising numbers such as np.linspace(0, 1, 21)."
        )
    if np.prod([len(axis) - 1.0 for axis in axes]) > MOST_BINS:
        raise InputError(f"A histogram has at most {MOST_BINS:,} bins. Give fewer edges.")
    return x, axes


def _labels(rows: Array, axes: list[Array], support: Array) -> Array:
    """Return each draw's bin, or −1. As in NumPy, only an axis's last bin holds its upper edge."""
    if np.isnan(rows[:, support]).any():
        raise InputError("values holds NaN where the density is positive; give numbers.")
    labels, inside = np.zeros(len(support), int), support.copy()
    for values, edges in zip(rows, axes):
        inside &= (values >= edges[0]) & (values <= edges[-1])
        labels = labels * (len(edges) - 1) + np.searchsorted(edges[1:-1], values, side="right")
    return np.where(inside, labels, -1)
