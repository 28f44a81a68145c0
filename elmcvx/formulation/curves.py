"""A bound on a sum of constants, as the convex function that it is: log Σ exp(A x + b) ≤ 0."""

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from elmcvx.arrays import Array
from elmcvx.formulation.coordinates import Coordinates
from elmcvx.knowledge.statements import Statement


@dataclass(frozen=True, eq=False)
class SumBound:
    """A is ``slopes`` and b is ``offsets``. ``owner`` is its place in the user's list."""

    slopes: Array
    offsets: Array
    owner: int

    @classmethod
    def of(cls, statement: Statement, coordinates: Coordinates) -> "SumBound":
        return cls(*coordinates.affine(statement.forms), owner=statement.owner)

    @np.errstate(under="ignore")
    def _shares(self, x: Array) -> tuple[Array, float]:
        """Return each term's share of the sum, and the sum's log."""
        logs = self.slopes @ x + self.offsets
        total = float(np.logaddexp.reduce(logs))
        return np.exp(logs - total), total

    def tangent(self, x: Array) -> tuple[Array, float]:
        """Return (row, bound), such that near x the curve is ``row @ x − bound``."""
        shares, value = self._shares(x)
        row = shares @ self.slopes
        return row, float(row @ x) - value

    def bend(self, x: Array) -> Array:
        """Return the Hessian, which is the covariance of the slopes under the shares."""
        shares = self._shares(x)[0]
        centred = self.slopes - shares @ self.slopes
        return centred.T * shares @ centred

    def stated_on(self, x: Any) -> Any:
        """Return the bound as a CVXPY constraint."""
        return cp.log_sum_exp(self.slopes @ x + self.offsets) <= 0
