"""A model's CVXPY variables, and the reading of raw CVXPY constraints on them."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from elmcvx.arrays import Array
from elmcvx.errors import ConstraintError

_SENSES = {
    cp.constraints.Equality: "==",
    cp.constraints.Zero: "==",
    cp.constraints.Inequality: "<=",
    cp.constraints.NonPos: "<=",
    cp.constraints.NonNeg: ">=",
}


class Variables:
    """z and c. A point y = (z, c) has s + 1 entries."""

    def __init__(self, log_shares: Array) -> None:
        self.z = cp.Variable(len(log_shares), name="z")
        self.c = cp.Variable(name="c")
        self.log_ell = log_shares - self.z + self.c
        self.log_ell.name = partial(str, "log_ell")  # Or it would print as its whole formula.
        self.y = cp.hstack([self.z, self.c])

    def check(self, constraint: Any) -> None:
        """Refuse a constraint that is not convex in this model's variables."""
        if any(v is not self.z and v is not self.c for v in constraint.variables()):
            raise ConstraintError(
                f"The CVXPY constraint {constraint} uses a variable from another model. Build it "
                "on this model's z or log_ell, or use ell() and log_ell(), which suit any model."
            )
        if not constraint.is_dcp():
            raise ConstraintError(
                f"The CVXPY constraint {constraint} is not convex by the DCP rules. Write "
                "convex <= concave, or affine == affine."
            )
        if any(parameter.value is None for parameter in constraint.parameters()):
            raise ConstraintError(f"The CVXPY constraint {constraint} has a parameter to set.")

    def linear(self, constraint: Any) -> tuple[Array, Array, bool] | None:
        """Return (rows, bounds, equal) of an affine constraint on y, or None for any other."""
        sense = _SENSES.get(type(constraint))
        if sense is None or not constraint.expr.is_affine():
            return None
        expression, sign = constraint.expr, -1.0 if sense == ">=" else 1.0
        with self.at(np.zeros(self.y.size)):
            constant, gradients = np.ravel(expression.value, order="F"), expression.grad
        rows = np.zeros((self.y.size, expression.size))
        for variable, gradient in gradients.items():
            dense = gradient.toarray() if sparse.issparse(gradient) else gradient
            part = slice(-1) if variable is self.z else slice(-1, None)
            rows[part] = np.reshape(dense, (variable.size, expression.size))
        if not (np.isfinite(rows).all() and np.isfinite(constant).all()):
            raise ConstraintError(f"The CVXPY constraint {constraint} holds NaN or infinity.")
        return sign * rows.T, -sign * constant, sense == "=="

    def feels(self, constraint: Any, direction: Array) -> bool:
        """Say whether moving y along ``direction`` changes a constraint that is not affine."""
        sides = [constraint.expr] if type(constraint) in _SENSES else constraint.args
        # max() and its kin are flat in places, so move far both ways from an irregular point.
        origin = np.sin(np.arange(1.0, len(direction) + 1))
        values = []
        for distance in (0.0, 0.37, -1e4, 1e4):
            with self.at(origin + distance * direction), np.errstate(all="ignore"):
                values.append(np.concatenate([np.ravel(side.value) for side in sides]))
        return not np.allclose(values, values[0], rtol=1e-9, atol=1e-9, equal_nan=True)

    def slack(self, constraint: Any, y: Array) -> float:
        """Return how far inside a constraint that is not affine y lies."""
        with self.at(y):
            if type(constraint) not in _SENSES:
                return -float(np.max(constraint.violation()))
            sign = 1.0 if _SENSES[type(constraint)] == ">=" else -1.0
            return float(np.min(sign * constraint.expr.value))

    @contextmanager
    def at(self, y: Array) -> Iterator[None]:
        """Give the variables a value for a while, leaving the user's own as it was."""
        before = self.z.value, self.c.value
        self.z.value, self.c.value = y[:-1], y[-1]
        try:
            yield
        finally:
            self.z.value, self.c.value = before
