"""Raw CVXPY constraints, copied onto variables of our own.

A solve works only on the copies. So the user's variables, parameters and duals are never touched,
and one model can be solved in several threads.
"""

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from elmcvx.arrays import Array, Name
from elmcvx.errors import ConstraintError
from elmcvx.knowledge.expressions import Read
from elmcvx.knowledge.forms import SHIFT, LinearForm, Own
from elmcvx.knowledge.rescaling import dense, rescaled
from elmcvx.knowledge.variables import Variables

_SENSES = {
    cp.constraints.Equality: "==",
    cp.constraints.Zero: "==",
    cp.constraints.Inequality: "<=",
    cp.constraints.NonPos: "<=",
    cp.constraints.NonNeg: ">=",
}

SIMPLE_ATTRIBUTES = {"nonneg", "nonpos", "pos", "neg", "bounds"}
"""A variable with no others is a plain vector, and these only bound its entries."""

FAR = 2.0**200
"""An affine expression is read at this distance, where its constant is lost to no rounding."""


class Text(str):
    """What a fit keeps of a raw constraint, so that later solves cannot change it."""

    label: str | None = None

    @classmethod
    def of(cls, constraint: Any) -> "Text":
        text = cls(constraint)
        text.label = getattr(constraint, "label", None)
        return text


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

    @property
    def is_affine(self) -> bool:
        return self.excess is not None and self.excess.is_affine()

    def slacks(self) -> Array:
        """Return how far inside the constraint the variables' present values lie."""
        outside = self.constraint.violation() if self.excess is None else self.excess.value
        return -np.ravel(outside, order="F")

    def distance(self) -> float:
        """Return how far the variables must move to meet the constraint, to first order."""
        slacks = self.slacks()
        broken = np.abs(slacks) if self.equal else np.maximum(-slacks, 0.0)
        if self.excess is None or not broken.any():
            return float(broken.max())
        # Not every atom has a gradient, so the slope is felt along a few irregular directions.
        slopes = np.zeros(len(slacks))
        places = [(v, v.value) for v in self.excess.variables()]
        for turn in range(1, 5):
            for variable, value in places:
                way = np.sin(turn * np.arange(1.0, variable.size + 1)).reshape(variable.shape)
                variable.save_value(value + 1e-4 * way)
            slopes = np.fmax(slopes, np.abs(self.slacks() - slacks) / 1e-4)
        for variable, value in places:
            variable.save_value(value)
        return float((broken / np.clip(slopes, 1e-300, 1.0)).max())


class Copier:
    """Copies constraints onto a variable ``y`` = (log ℓ, c), and twins of the user's own."""

    def __init__(self, variables: Variables | None, read: Read) -> None:
        self._variables, self._read = variables, read
        names = variables.names if variables else ()
        self.y = cp.Variable(len(names) + 1)
        self.keys: dict[int, tuple[Name, ...]] = {self.y.id: (*names, SHIFT)}
        """For each of our variables, the keys of its entries."""
        self.originals: dict[int, Any] = {}
        """The user's own variables, by their ids."""
        self.twins: dict[int, Any] = {}

    def copy(self, constraint: Any) -> Copy:
        self._check(constraint)
        sense = _SENSES.get(type(constraint))
        if sense is None:
            return Copy(constraint.copy([self.twin(side) for side in constraint.args]))
        excess = self.twin(-constraint.expr if sense == ">=" else constraint.expr)
        if not all(np.isfinite(dense(leaf.value)).all() for leaf in excess.constants()):
            raise ConstraintError(f"The CVXPY constraint {constraint} holds NaN or infinity.")
        excess, logs = (excess, 0.0) if excess.is_affine() else rescaled(excess)
        return Copy(excess == 0 if sense == "==" else excess <= 0, excess, logs)

    def _check(self, constraint: Any) -> None:
        fault, variables = None, constraint.variables()
        if any(getattr(v, "model", self._variables) is not self._variables for v in variables):
            fault = (
                "uses a variable from another model. Build it on this model's z or log_ell, or use "
                "ell() and log_ell(), which suit any model"
            )
        elif isinstance(constraint, cp.FiniteSet) or any(
            v.attributes["boolean"] or v.attributes["integer"] for v in variables
        ):
            fault = "is discrete, and so not convex. Solve once for each value, or state a range"
        elif not constraint.is_dcp():
            fault = "is not convex by the DCP rules. Write convex <= concave, or affine == affine"
        if fault:
            raise ConstraintError(f"The CVXPY constraint {constraint} {fault}.")

    def twin(self, e: Any) -> Any:
        """Return an expression on our variables, with its parameters read."""
        if (model := self._variables) and (e is model.log_ell or e is model.z or e is model.c):
            log_ell, c = self.y[:-1], self.y[-1]
            return (
                c if e is model.c else model.log_shares - log_ell + c if e is model.z else log_ell
            )
        if isinstance(e, cp.Variable):
            if e.id not in self.twins:
                self.originals[e.id] = e
                self.twins[e.id] = cp.Variable(e.shape, **e.attributes)
                self.keys[self.twins[e.id].id] = tuple(Own(e.id, k) for k in range(e.size))
            return self.twins[e.id]
        if e.is_constant():
            return cp.Constant(self._read(e) if e.parameters() else e.value)
        arguments = [self.twin(arg) for arg in e.args]
        # The first power is affine, though CVXPY canonicalises it as if it were not.
        is_first_power = type(e).__name__.lower().startswith("power") and e.is_affine()
        return arguments[0] if is_first_power else e.copy(arguments)

    def forms(self, affine: Any) -> list[LinearForm]:
        """Return each entry of an affine twin as a linear form.

        Only values are asked of CVXPY, since every atom has those and not all have a gradient.
        """
        variables = affine.variables()
        for variable in variables:
            variable.save_value(np.zeros(variable.shape))
        constants = np.ravel(dense(affine.value), order="F")
        terms: list[list[tuple[Name, float]]] = [[] for _ in constants]
        for variable in variables:
            ranges = [(0, variable.size)]
            while ranges:  # Halve the entries, and pass over any half that has no effect.
                low, high = ranges.pop()
                point = np.zeros(variable.size)
                point[low:high] = FAR * (1 + np.sin(np.arange(high - low)) ** 2)
                variable.save_value(point.reshape(variable.shape, order="F"))
                slopes = (np.ravel(dense(affine.value), order="F") - constants) / FAR
                if high - low == 1:
                    for row in np.flatnonzero(slopes).tolist():
                        terms[row].append((self.keys[variable.id][low], float(slopes[row])))
                elif slopes.any():
                    ranges += [((low + high) // 2, high), (low, (low + high) // 2)]
            variable.save_value(np.zeros(variable.shape))
        return [LinearForm(tuple(own), float(c)) for own, c in zip(terms, constants)]

    def feels(self, copy: Copy, direction: Array) -> bool:
        """Say whether moving y along ``direction`` changes a constraint."""
        sides = copy.constraint.args if copy.excess is None else [copy.excess]
        for variable in copy.constraint.variables():
            variable.save_value(variable.project(np.ones(variable.shape)))
        # max() and its kin are flat in places, so move far both ways from an irregular point.
        origin, values = np.sin(np.arange(1.0, len(direction) + 1)), []
        with np.errstate(all="ignore"):
            for distance in (0.0, 0.37, -1e4, 1e4):
                self.y.save_value(origin + distance * direction)
                values.append(np.concatenate([np.ravel(side.value) for side in sides]))
            return not np.allclose(values, values[0], rtol=1e-9, atol=1e-9, equal_nan=True)


def is_plain(variable: Any) -> bool:
    attributes = variable.attributes.items()
    return all(
        key in SIMPLE_ATTRIBUTES or value is None or value is False for key, value in attributes
    )


def substituted(tree: Any, swaps: dict[int, Any]) -> Any:
    """Return a constraint or an expression with some variables, given by their ids, replaced."""
    if isinstance(tree, cp.Variable):
        return swaps.get(tree.id, tree)
    return tree.copy([substituted(arg, swaps) for arg in tree.args]) if tree.args else tree
