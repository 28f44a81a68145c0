"""A constraint on sums of constants, as a function of y: log Σ exp(lower) − log Σ exp(upper)."""

from dataclasses import dataclass, replace
from typing import Any, Self

import cvxpy as cp
import numpy as np

from elmcvx.arrays import Array


@dataclass(frozen=True, eq=False)
class Curve:
    """Each term is ``slopes @ y + offsets``, on the lower side where ``lower``.

    ``row`` is the place of its tangent among the program's rows.
    """

    slopes: Array
    offsets: Array
    lower: Array
    row: int

    @property
    def is_convex(self) -> bool:
        return np.count_nonzero(~self.lower) == 1

    def on(self, columns: Array) -> Self:
        return replace(self, slopes=self.slopes[:, columns])

    def _shares(self, logs: Array) -> tuple[Array, float]:
        """Return each term's share of its side, signed by the side; and the curve's value."""
        totals = [np.logaddexp.reduce(logs[side]) for side in (self.lower, ~self.lower)]
        with np.errstate(under="ignore"):
            shares = np.exp(logs - np.where(self.lower, *totals))
        return np.where(self.lower, shares, -shares), float(totals[0] - totals[1])

    @property
    def typical_slope(self) -> Array:
        """The gradient where no term dominates, which shows all that the curve can depend on."""
        return self._shares(np.sin(np.arange(1.0, len(self.offsets) + 1)))[0] @ self.slopes

    def values(self, ys: Array) -> Array:
        """Return the curve at each y along the last axis."""
        logs = ys @ self.slopes.T + self.offsets
        lower, upper = (
            np.logaddexp.reduce(logs[..., s], axis=-1) for s in (self.lower, ~self.lower)
        )
        return lower - upper

    def tangent(self, y: Array) -> tuple[Array, float]:
        """Return (row, bound), such that near y the curve is ``row @ y − bound``."""
        shares, value = self._shares(self.slopes @ y + self.offsets)
        row = shares @ self.slopes
        return row, float(row @ y) - value

    def bend(self, y: Array) -> Array:
        """Return the Hessian of a convex curve."""
        shares, slopes = (
            self._shares(self.slopes @ y + self.offsets)[0][self.lower],
            self.slopes[self.lower],
        )
        centred = slopes - shares @ slopes
        return centred.T * shares @ centred

    def stated_on(self, y: Any) -> Any:
        """Return a convex curve as a CVXPY constraint."""
        upper = ~self.lower
        slopes, offsets = (part[self.lower] - part[upper] for part in (self.slopes, self.offsets))
        return cp.log_sum_exp(slopes @ y + offsets) <= 0
