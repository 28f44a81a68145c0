"""A model's CVXPY variables, and our expressions written on them."""

from collections.abc import Callable
from functools import reduce
from operator import add, mul, truediv
from typing import Any

import cvxpy as cp
import numpy as np

from elmcvx.arrays import Array, Name
from elmcvx.knowledge.expressions import Expression, Slot, constant_of, minus
from elmcvx.knowledge.forms import LinearForm
from elmcvx.labels import position


class Variables:
    """z and c, and log ℓ = log λ − z + c. Each variable knows its siblings, as its ``model``.

    ``origins`` has the models on whose variables this one's constraints may be written, each with
    our log ℓ at its z = 0 and c = 0. Only a check that reorders or rescales a model adds another.
    """

    def __init__(self, log_shares: Array, names: tuple[Name, ...]) -> None:
        self.log_shares, self.names = np.array(log_shares), names
        self.z, self.c = cp.Variable(len(names), name="z"), cp.Variable(name="c")
        self.z.model = self.c.model = self
        self.log_ell = self.log_shares - self.z + self.c
        self.origins: dict[Variables, Array] = {self: self.log_shares}

    def convex(self, gap: Expression) -> Any:
        """Return gap ≤ 0 as a CVXPY constraint, or None if it is not convex by the DCP rules."""

        def linear(form: LinearForm) -> Any:
            rows = [position(self.names, name) for name, _ in form.terms]
            sizes = np.array([size for _, size in form.terms])
            return sizes @ self.log_ell[rows] + form.constant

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
