"""New quantities from old draws.

An integral ∫ w(x) dx is the constant of an unsampled density, so each quantity here is a function
of a few more rows of the weight matrix, and takes its error from the same sandwich.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from elmcvx.arguments import doubt_a_mask, floats
from elmcvx.arrays import Array, Name
from elmcvx.display.numbers import from_log, span
from elmcvx.display.tables import Summarised, Summary, Table
from elmcvx.errors import ElmWarning, InputError, emit
from elmcvx.formulation.intake import MOST_DENSITIES
from elmcvx.formulation.matrix import Reader, WeightMatrix
from elmcvx.formulation.names import position
from elmcvx.formulation.observed import per_draw
from elmcvx.inference.analysis import Analysis
from elmcvx.inference.diagnostics import effective_sizes, warnings_for
from elmcvx.inference.estimates import Estimate
from elmcvx.inference.linearising import extended


def new_rows(matrix: WeightMatrix, log_weights: Any) -> Array:
    """Return checked log-weights of new densities, shape (k, n)."""
    rows = per_draw(matrix, log_weights, "log_weights", rows=True)
    for row, column in np.argwhere(~(rows < np.inf))[:1]:
        raise InputError(
            f"The new log-weight in row {row} at column {matrix.given_column(column)} is "
            f"{rows[row, column]}. Check how it was computed. Every draw needs its weight, and "
            "only a true zero is written -inf."
        )
    doubt_a_mask(rows, "log_weights")
    return rows


def row_of(matrix: WeightMatrix, density: Any) -> Array:
    """Return the log-weights of a density given by its name, or by those log-weights."""
    if isinstance(density, list) or (not isinstance(density, tuple) and np.ndim(density) > 0):
        return new_rows(matrix, matrix.as_given(per_draw(matrix, density, "The log-weights")))[0]
    return matrix.row(position(matrix.names, density))


def with_rows(analysis: Analysis, read: Reader, names: tuple[Name, ...]) -> Analysis:
    if len(names) > MOST_DENSITIES:
        raise InputError(f"Reweight at most {MOST_DENSITIES:,} densities at once; use batches.")
    return extended(analysis, analysis.matrix.extended(read, names))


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


def tail_curve(
    analysis: Analysis,
    read: TailRows,
    credible: Callable[[tuple[ElmWarning, ...]], tuple[ElmWarning, ...]] = tuple,
    least_size: float = 0.0,
) -> TailCurve:
    """Return the constants of the rows that ``read`` gives, one for each γ.

    A row that rests on fewer effective draws than ``least_size`` is given an infinite error. The
    others keep those of their warnings that are ``credible``.
    """
    old, gammas = len(analysis.z), read.gammas
    wider = with_rows(analysis, read, tuple(f"γ = {gamma:g}" for gamma in gammas))
    errors, dofs = wider.errors(np.eye(len(wider.z))[old:])
    is_beyond = effective_sizes(wider)[old:] < least_size
    errors = np.where(is_beyond, np.inf, errors)
    estimates = map(Estimate, wider.log_ell[old:].tolist(), errors.tolist(), dofs.tolist())
    found = credible(warnings_for(wider, (old + np.flatnonzero(~is_beyond)).tolist()))
    if is_beyond.any():
        listed = ", ".join(f"γ = {gamma:g}" for gamma in gammas[is_beyond])
        message = (
            f"The run's draws do not reach {listed}: a few dominant weights are all there is, and "
            "the error is unknown. Run again at such a threshold."
        )
        found = (ElmWarning(message, "weights"), *found)
    emit(found[:1])
    return TailCurve(gammas, tuple(estimates), found)
