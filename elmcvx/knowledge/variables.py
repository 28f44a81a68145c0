"""A model's CVXPY variables, and our expressions written on them."""

from collections.abc import Callable
from functools import reduce
from operator import add, mul, truediv
from typing import Any

import cvxpy as cp
import numpy as np

from elmcvx.arguments import position
from elmcvx.arrays import Array, Name
from elmcvx.knowledge.cvxpy_internals import AddExpression
from elmcvx.knowledge.expressions import Expression, Slot, constant_of, minus
from elmcvx.knowledge.forms import LinearForm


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
    """z and c, and log ℓ = log λ − z + c. Each variable knows its siblings, as its ``model``."""

    def __init__(self, log_shares: Array, names: tuple[Name, ...]) -> None:
        self.log_shares, self.names = np.array(log_shares), names
        self.z, self.c = cp.Variable(len(names), name="z"), cp.Variable(name="c")
        self.z.model = self.c.model = self
        self.log_ell = ByRowOrName((self.log_shares - self.z + self.c).args)
        self.log_ell.names = names

    def convex(self, gap: Expression) -> Any:
        """Return gap ≤ 0 as a CVXPY constraint, or None if it is not convex by the DCP rules."""

        def linear(form: LinearForm) -> Any:
            rows = [position(self.names, name) for name, _ in form.terms]
            sizes = np.array([size for _, size in form.terms])
            return sizes @ AddExpression.__getitem__(self.log_ell, rows) + form.constant

        try:
            found = _in_cvxpy(minus(*gap.operands), linear) <= 0  # type: ignore[union-attr]
        except _NoAtom:
            return None
        return found if found.is_dcp() else None


class _NoAtom(Exception):
    pass


def _in_cvxpy(expression: Expression, linear: Callable[[LinearForm], Any]) -> Any:
    if isinstance(expression, Slot):
        return expression.source[expression.index] if expression.index else expression.source
    if isinstance(expression, LinearForm):
        return linear(expression) if expression.terms else cp.Constant(expression.constant)
    operands = [_in_cvxpy(operand, linear) for operand in expression.operands]
    if expression.operation == "pow":
        # CVXPY takes the base of any but an even power to be positive, which would be news to us.
        power = constant_of(expression.operands[1])
        if power is None or not (operands[0].is_nonneg() or (power > 0 and power % 2 == 0)):
            raise _NoAtom
        return cp.power(operands[0], power)
    if expression.operation in ("exp", "log", "abs"):
        return getattr(cp, expression.operation)(operands[0])
    return reduce({"add": add, "mul": mul, "div": truediv}[expression.operation], operands)
