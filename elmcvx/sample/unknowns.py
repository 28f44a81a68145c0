"""Unknowns θ on which some log-weights, or the values of some means, depend.

A log-weight is affine in them: log w_t(X_j; θ) = log w_t(X_j; 0) + Q_tj · θ. The values of a mean
may be any smooth function of them. A matrix always stands at one θ, and ``WeightMatrix.at`` moves
it.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from elmcvx.arrays import Array, Name

STEP = 1e-4
"""The step of a central difference, in an unknown's unit. Its error is near the square of that."""


@dataclass(frozen=True)
class Unknown:
    """One entry of θ. Its value is ``centre + unit · place``, and y holds ``place``."""

    key: Name
    unit: float = 1.0
    centre: float = 0.0
    place: float = 0.0

    @property
    def value(self) -> float:
        return self.centre + self.unit * self.place


@dataclass(frozen=True, eq=False)
class Slopes:
    """Part of one density's Q: a row of ``table`` for each key, and a column for each draw."""

    keys: tuple[Name, ...]
    table: Array

    def times(self, factor: float) -> "Slopes":
        return self if factor == 1 else replace(self, table=factor * self.table)


@dataclass(frozen=True, eq=False)
class Function:
    """The values of some means, as a function of the unknowns with these ``keys``.

    ``evaluate`` gives a row for each mean and a column for each draw, of which a resample has some
    ``columns``.
    """

    evaluate: Callable[[Array], Array]
    keys: tuple[Name, ...]
    columns: Array | None = None

    def __call__(self, point: Mapping[Name, float]) -> Array:
        table = self.evaluate(np.array([point[key] for key in self.keys]))
        return table if self.columns is None else table[:, self.columns]

    @np.errstate(all="ignore")
    def slopes(self, point: Mapping[Name, float], key: Name, step: float) -> Array:
        """Return the derivatives in one unknown, by a central difference."""
        step = max(step, 16 * np.spacing(abs(point[key])))
        high, low = point[key] + step, point[key] - step
        return (self({**point, key: high}) - self({**point, key: low})) / (high - low)

    def resampled(self, columns: Array) -> "Function":
        return replace(self, columns=columns if self.columns is None else self.columns[columns])
