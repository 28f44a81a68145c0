"""Raw CVXPY constraints, copied onto variables of our own.

A solve works only on the copies. So the user's variables, parameters and duals are never touched,
and one model can be solved in several threads.
"""

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from elmcvx.arrays import Array
from elmcvx.errors import ConstraintError
from elmcvx.formulation.rescaling import dense, rescaled
from elmcvx.formulation.variables import Variables

_SENSES = {
    cp.constraints.Equality: "==",
    cp.constraints.Zero: "==",
    cp.constraints.Inequality: "<=",
    cp.constraints.NonPos: "<=",
    cp.constraints.NonNeg: ">=",
}


@dataclass(frozen=True, eq=False)
class Copy:
    """``excess <= 0``, or ``== 0``, which is the user's constraint times exp(``log_factors``).

    A cone constraint, which has no such form, has no ``excess``.
    """

    constraint: Any
    excess: Any = None
    log_factors: Array | float = 0.0

    @property
    def equal(self) -> bool:
        return isinstance(self.constraint, cp.constraints.Equality)

    def slacks(self) -> Array:
        """Return how far inside the constraint the variables' present values lie."""
        outside = self.constraint.violation() if self.excess is None else self.excess.value
        return -np.ravel(outside, order="F")

    def distance(self) -> float:
        """Return how far the variables must move to meet the constraint, to first order."""
        broken = np.abs(self.slacks()) if self.equal else np.maximum(-self.slacks(), 0.0)
        try:
            slopes = [
                np.abs(_gradient(g, broken.size)).max(axis=0) for g in self.excess.grad.values()
            ]
        except (AttributeError, NotImplementedError, TypeError, ValueError):  # It has no gradient.
            return float(broken.max())
        return float((broken / np.clip(np.max(slopes, axis=0), 1e-300, 1.0)).max())


def _gradient(gradient: Any, size: int) -> Array:
    return dense(gradient).reshape(-1, size)


class Copier:
    """Copies constraints onto one variable ``y``, and twins of any auxiliary ones."""

    def __init__(self, variables: Variables, size: int) -> None:
        self.y = cp.Variable(size + 1)
        self._twins = {variables.z.id: self.y[: variables.z.size], variables.c.id: self.y[-1]}

    def copy(self, constraint: Any) -> Copy:
        self._check(constraint)
        sense = _SENSES.get(type(constraint))
        if sense is None:
            return Copy(constraint.copy([self._twin(side) for side in constraint.args]))
        excess = self._twin(-constraint.expr if sense == ">=" else constraint.expr)
        if not all(np.isfinite(dense(leaf.value)).all() for leaf in excess.constants()):
            raise ConstraintError(f"The CVXPY constraint {constraint} holds NaN or infinity.")
        excess, logs = (excess, 0.0) if excess.is_affine() else rescaled(excess)
        return Copy(excess == 0 if sense == "==" else excess <= 0, excess, logs)

    def _check(self, constraint: Any) -> None:
        fault, variables = None, constraint.variables()
        if any(v.id not in self._twins and hasattr(v, "belongs_to_a_model") for v in variables):
            fault = (
                "uses a variable from another model. Build it on this model's z or log_ell, or use "
                "ell() and log_ell(), which suit any model"
            )
        elif isinstance(constraint, cp.FiniteSet) or any(
            v.attributes["boolean"] or v.attributes["integer"] for v in variables
        ):
            fault = "is discrete, and so not convex. Solve once for each value, or state a range"
        elif any(parameter.value is None for parameter in constraint.parameters()):
            fault = "has a parameter to set"
        elif not constraint.is_dcp():
            fault = "is not convex by the DCP rules. Write convex <= concave, or affine == affine"
        if fault:
            raise ConstraintError(f"The CVXPY constraint {constraint} {fault}.")

    def _twin(self, e: Any) -> Any:
        if isinstance(e, cp.Variable):
            if e.id not in self._twins:
                self._twins[e.id] = cp.Variable(e.shape, **e.attributes)
            return self._twins[e.id]
        if e.is_constant():
            return cp.Constant(e.value)
        arguments = [self._twin(arg) for arg in e.args]
        # The first power is affine, though CVXPY differentiates it as if it were not.
        is_first_power = type(e).__name__.lower().startswith("power") and e.is_affine()
        return arguments[0] if is_first_power else e.copy(arguments)

    def rows(self, copy: Copy) -> tuple[Array, Array, bool] | None:
        """Return (rows, bounds, equal) of a constraint that is affine in y alone."""
        excess = copy.excess
        if excess is None or not excess.is_affine() or self.has_auxiliaries(copy):
            return None
        self.y.value = np.zeros(self.y.size)
        rows = np.zeros((self.y.size, excess.size))
        if excess.variables():
            rows = _gradient(excess.grad[self.y], excess.size)
        return rows.T, copy.slacks(), copy.equal

    def has_auxiliaries(self, copy: Copy) -> bool:
        return any(variable is not self.y for variable in copy.constraint.variables())

    def feels(self, copy: Copy, direction: Array) -> bool:
        """Say whether moving y along ``direction`` changes a constraint."""
        sides = copy.constraint.args if copy.excess is None else [copy.excess]
        for variable in copy.constraint.variables():
            variable.value = variable.project(np.ones(variable.shape))
        # max() and its kin are flat in places, so move far both ways from an irregular point.
        origin, values = np.sin(np.arange(1.0, len(direction) + 1)), []
        for distance in (0.0, 0.37, -1e4, 1e4):
            self.y.value = origin + distance * direction
            with np.errstate(all="ignore"):
                values.append(np.concatenate([np.ravel(side.value) for side in sides]))
        with np.errstate(all="ignore"):
            return not np.allclose(values, values[0], rtol=1e-9, atol=1e-9, equal_nan=True)


def substituted(tree: Any, swaps: dict[int, Any]) -> Any:
    """Return a constraint or an expression with some variables, given by their ids, replaced."""
    if isinstance(tree, cp.Variable):
        return swaps.get(tree.id, tree)
    return tree.copy([substituted(arg, swaps) for arg in tree.args]) if tree.args else tree
