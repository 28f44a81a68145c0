"""A model's CVXPY variables."""

from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression

from elmcvx.arrays import Array, Name
from elmcvx.formulation.names import position


class ByRowOrName(AddExpression):
    """A vector expression that takes a density's name wherever it takes a row number."""

    names: tuple[Name, ...] = ()

    def name(self) -> str:
        return "log_ell"  # Or it would print as its whole formula.

    def __getitem__(self, key: Any) -> Any:
        return super().__getitem__([*map(self._row, key)] if type(key) is list else self._row(key))

    def _row(self, key: Any) -> Any:
        # A whole number is always a row, even where the names are numbers too.
        is_name = isinstance(key, str | float) or (isinstance(key, tuple) and key in self.names)
        return position(self.names, key) if is_name else key


class Variables:
    """z and c. A point y = (z, c) has s + 1 entries."""

    def __init__(self, log_shares: Array, names: tuple[Name, ...]) -> None:
        self.z = cp.Variable(len(log_shares), name="z")
        self.c = cp.Variable(name="c")
        self.z.belongs_to_a_model = self.c.belongs_to_a_model = True
        self.log_ell = ByRowOrName((np.array(log_shares) - self.z + self.c).args)
        self.log_ell.names = names
        self.y = cp.hstack([self.z, self.c])
