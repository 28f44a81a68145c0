"""A tail curve from old draws: each P(score ≥ γ) is the constant of one more unsampled density."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from elmcvx.arguments import floats
from elmcvx.arrays import Array, Name
from elmcvx.diagnostics import weights
from elmcvx.diagnostics.measures import effective_sizes
from elmcvx.display.frames import frame
from elmcvx.display.numbers import from_log, span
from elmcvx.display.tables import Summary, Table
from elmcvx.errors import ElmWarning, InputError, emit
from elmcvx.fits.chances import Chances
from elmcvx.inference.analysis import Analysis
from elmcvx.inference.estimates import Estimate, Estimates, correlation_of
from elmcvx.inference.extending import Passing, with_rows


@dataclass(frozen=True, eq=False, repr=False)
class TailCurve(Chances):
    """Estimates of P(score ≥ γ) for each γ in ``gammas``, all from the same draws.

    Under a weight that is not known to be normalised, ``quantity`` calls them integrals.
    """

    gammas: Array
    warnings: tuple[ElmWarning, ...] = ()
    quantity: str = "probability"

    @property
    def estimates(self) -> Estimates:
        """The logs, one for each γ."""
        return self._logs

    def to_frame(self, level: float = 0.95) -> Any:
        """Return a pandas frame with a row for each threshold."""
        return frame(self._columns(level), self.gammas.tolist(), "gamma")

    def _summary(self) -> Summary:
        rows = [
            [f"{gamma:g}", from_log(e.value), f"{e.std_error:.2g}", span(e.interval())]
            for gamma, e in zip(self.gammas, self.estimates)
        ]
        table = Table(["γ", self.quantity, "rel. error", "95% interval"], rows)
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
    relevant: Callable[[tuple[ElmWarning, ...]], tuple[ElmWarning, ...]] = tuple,
    least_size: float = 0.0,
    k: int = 0,
    density: Name = None,
) -> TailCurve:
    """Return the constants of the rows that ``read`` gives, one for each γ, on the draws of part k.

    A row that rests on fewer effective draws than ``least_size`` is given an infinite error. The
    others keep those of their warnings that are ``relevant``. The rows may be cut from a
    ``density``.
    """
    old, gammas = len(analysis.parts[k].matrix.names), read.gammas
    names = tuple(Passing(f"γ = {gamma:g}") for gamma in gammas)
    wider = with_rows(analysis, read, names, k, {density: 1.0})
    part, rows = wider.parts[k], old + np.arange(len(names))
    gradients = wider.coordinates.rows([[(name, 1.0)] for name in names])
    each = wider.spread.estimates(gradients, np.array([wider.point[name] for name in names]))
    is_beyond = effective_sizes(part)[rows] < least_size
    each = [Estimate(own.value, np.inf) if far else own for own, far in zip(each, is_beyond)]
    logs = Estimates(tuple(each), correlation_of(wider.spread.covariance(gradients)))
    found = relevant(tuple(weights.of_densities(part, rows[~is_beyond].tolist())))
    if is_beyond.any():
        listed = ", ".join(f"γ = {gamma:g}" for gamma in gammas[is_beyond])
        message = (
            f"The run's draws do not reach {listed}: a few dominant weights are all there is, and "
            "the error is unknown. Run again at such a threshold."
        )
        found = (ElmWarning(message, "weights"), *found)
    emit(found[:1])
    return TailCurve(logs, np.full(len(gammas), True), gammas=gammas, warnings=found)
