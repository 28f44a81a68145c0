"""New quantities from old draws.

An integral ∫ w(x) dx is the constant of an unsampled density, so each quantity here is a function
of a few more rows of the weight matrix, and takes its error from the same sandwich.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from elmcvx.arguments import floats
from elmcvx.arrays import Array, Name
from elmcvx.display.numbers import from_log, span
from elmcvx.display.tables import Summarised, Summary, Table
from elmcvx.errors import ElmWarning, InputError, emit
from elmcvx.formulation.intake import MOST_DENSITIES
from elmcvx.formulation.matrix import Reader, WeightMatrix, read_array
from elmcvx.formulation.names import position
from elmcvx.inference.analysis import Analysis, extended
from elmcvx.inference.diagnostics import warnings_for
from elmcvx.inference.estimates import Estimate


def per_draw(matrix: WeightMatrix, values: Any, what: str, rows: bool = False) -> Array:
    """Return a copy of ``values`` that has one number, or column of numbers, for each draw."""
    array = np.array(floats(values, what), ndmin=1 + rows)
    if array.ndim != 1 + rows or array.shape[-1] != matrix.n:
        raise InputError(
            f"{what} has shape {np.shape(values)}; give one entry for each of the {matrix.n} "
            "draws, along the last axis and in the order of the model's columns."
        )
    return array


def new_rows(matrix: WeightMatrix, log_weights: Any) -> Array:
    """Return checked log-weights of new densities, shape (k, n)."""
    rows = per_draw(matrix, log_weights, "log_weights", rows=True)
    for row, column in np.argwhere(~(rows < np.inf))[:1]:
        raise InputError(
            f"The new log-weight in row {row} at column {column} is {rows[row, column]}. Check how "
            "it was computed. Every draw needs its weight, and only a true zero is written -inf."
        )
    return rows


def row_of(matrix: WeightMatrix, density: Any) -> Array:
    """Return the log-weights of a density given by its name, or by those log-weights."""
    if isinstance(density, list) or (not isinstance(density, tuple) and np.ndim(density) > 0):
        return new_rows(matrix, per_draw(matrix, density, "The density's log-weights"))[0]
    row = position(matrix.names, density)
    return np.concatenate([matrix.read(columns)[row].copy() for columns in matrix.all_blocks()])


def with_rows(analysis: Analysis, read: Reader, names: tuple[Name, ...]) -> Analysis:
    if len(names) > MOST_DENSITIES:
        raise InputError(f"Reweight at most {MOST_DENSITIES:,} densities at once; use batches.")
    return extended(analysis, analysis.matrix.extended(read, names))


class Integrals:
    """The logs of a few integrals, one for each row of log-weights."""

    def __init__(self, analysis: Analysis, rows: list[Array], name: Name) -> None:
        self._old = len(analysis.z)
        reader = partial(read_array, np.array(rows), None)
        self._analysis = with_rows(analysis, reader, (name,) * len(rows))
        self.logs = self._analysis.log_ell[self._old :]
        if np.isinf(self.logs[0]):
            raise InputError(f"Density {name!r} is zero at every draw; draw where it is positive.")
        emit([w for w in warnings_for(self._analysis, self._old) if w.kind == "weights"][:1])

    def function(self, value: float, slopes: list[float]) -> Estimate:
        """Return a function of the logs, given its value and gradient, by the delta method."""
        weights = np.append(np.zeros(self._old), slopes)
        (error,), (dof,) = self._analysis.errors(weights[None])
        return Estimate(float(value), float(error), float(dof))


def times_positive(log_weights: Array, values: Array) -> tuple[Array, float]:
    """Return the log of w · (values − shift), and a shift that makes the factor positive."""
    support = log_weights > -np.inf
    inside = values[support] if support.any() else np.zeros(1)
    if not np.isfinite(inside).all():
        column = np.flatnonzero(support & ~np.isfinite(values))[0]
        raise InputError(f"values holds {values[column]} at column {column}; it must be finite.")
    # Values that are positive already are left alone, so that a tiny mean keeps its digits.
    shift = (
        0.0 if inside.min() >= 0 and inside.max() > 0 else 2 * inside.min() - (inside.min() == 0)
    )
    with np.errstate(divide="ignore"):
        return log_weights + np.log(np.where(support, values - shift, 0.0)), float(shift)


def expectation(analysis: Analysis, values: Any, density: Any) -> Estimate:
    base = row_of(analysis.matrix, density)
    scaled, shift = times_positive(base, per_draw(analysis.matrix, values, "values"))
    name = density if isinstance(density, str | int) else "reweighted"
    integrals = Integrals(analysis, [base, scaled], name)
    mean = float(np.exp(integrals.logs[1] - integrals.logs[0]))
    return integrals.function(mean + shift, [-mean, mean])


@dataclass(frozen=True, eq=False, repr=False)
class TailCurve(Summarised):
    """Estimates of log P(score ≥ γ) for each γ in ``gammas``, all from the same draws."""

    gammas: Array
    estimates: tuple[Estimate, ...]
    warnings: tuple[ElmWarning, ...] = ()

    @property
    def log_probability(self) -> Array:
        return np.array([estimate.value for estimate in self.estimates])

    @property
    def probability(self) -> Array:
        with np.errstate(under="ignore"):
            return np.exp(self.log_probability)

    @property
    def rel_error(self) -> Array:
        return np.array([estimate.std_error for estimate in self.estimates])

    def log_interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """Return the logs of the pointwise band's lower and upper edges."""
        low, high = np.array([estimate.interval(level) for estimate in self.estimates]).T
        return low, high

    def interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """Return the lower and upper edges of a pointwise band."""
        with np.errstate(under="ignore", over="ignore"):
            low, high = np.exp(self.log_interval(level))
        return low, high

    def _summary(self) -> Summary:
        rows = [
            [f"{gamma:g}", from_log(e.value), f"{e.std_error:.2g}", span(e.interval())]
            for gamma, e in zip(self.gammas, self.estimates)
        ]
        table = Table(["γ", "probability", "rel. error", "95% interval"], rows)
        return Summary("Tail curve", [table], self.warnings)


def checked_gammas(gammas: Any) -> Array:
    levels = np.array(floats(gammas, "gammas"), ndmin=1)
    if levels.ndim != 1 or not levels.size or np.isnan(levels).any():
        raise InputError(f"gammas must be a list of numbers, not {gammas!r}.")
    return levels


@dataclass(frozen=True, eq=False)
class TailRows:
    """Reads one row for each γ, as ``log_weights(observed, gammas)`` on the chosen columns."""

    log_weights: Callable[[Array, Array], Array]
    observed: Array
    gammas: Array

    def __call__(self, columns: slice | Array) -> Array:
        return self.log_weights(self.observed[:, columns], self.gammas)


def above_levels(observed: Array, gammas: Array) -> Array:
    """Return the log of w · 1{score ≥ γ} for each γ, from the rows log w and score."""
    return np.where(observed[1] >= gammas[:, None], observed[0], -np.inf)


def tail_curve(analysis: Analysis, read: TailRows) -> TailCurve:
    """Return the constants of the rows that ``read`` gives, one for each γ."""
    old, gammas = len(analysis.z), read.gammas
    wider = with_rows(analysis, read, tuple(f"γ = {gamma:g}" for gamma in gammas))
    errors, dofs = wider.errors(np.eye(len(wider.z))[old:])
    estimates = map(Estimate, wider.log_ell[old:].tolist(), errors.tolist(), dofs.tolist())
    curve = TailCurve(gammas, tuple(estimates))
    found = warnings_for(wider, old)
    emit(found[:1])
    return replace(curve, warnings=found)
