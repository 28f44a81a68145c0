"""Raw CVXPY constraints, copied onto variables of our own.

A solve works only on the copies. So the user's variables, parameters and duals are never touched,
and one model can be solved in several threads.
"""

from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from elmcvx.arrays import Array, Name
from elmcvx.errors import ConstraintError
from elmcvx.knowledge.copies import Copy
from elmcvx.knowledge.cvxpy_internals import (
    PartialProblem,
    Perspective,
    SuppFuncAtom,
    attributes_of,
    is_first_power,
    parts_of_perspective,
    set_value,
    support_function_of,
)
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

READING_DISTANCE = 2.0**200
"""An affine expression is read at this distance, where its constant is lost to no rounding."""


class Text(str):
    """What a fit keeps of a raw constraint, so that later solves cannot change it."""

    label: str | None = None
    rows: int = 1

    @classmethod
    def of(cls, constraint: Any) -> "Text":
        text = cls(constraint)
        text.label = getattr(constraint, "label", None)
        text.rows = constraint.size if type(constraint) in _SENSES else 1
        return text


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
        self._sides: list[Copy] = []
        self._epigraphs: list[Any] = []

    def copy(self, constraint: Any) -> Copy | None:
        """Return our copy of a constraint, or None if its every bound is infinite."""
        self._check(constraint)
        outer = self._sides, self._epigraphs
        self._sides, self._epigraphs = [], []
        found = self._plain_copy(constraint)
        found = found and replace(found, sides=(*self._sides,), epigraphs=(*self._epigraphs,))
        self._sides, self._epigraphs = outer
        return found

    def _plain_copy(self, constraint: Any) -> Copy | None:
        sense = _SENSES.get(type(constraint))
        if sense is None:
            return Copy(constraint.copy([self.twin(side) for side in constraint.args]))
        if isinstance(constraint, cp.constraints.Inequality):
            excess, finite = _finite_rows(*map(self.twin, constraint.args))
        else:
            excess, finite = self.twin(-constraint.expr if sense == ">=" else constraint.expr), None
        if excess is None:
            return None
        if not all(np.isfinite(dense(leaf.value)).all() for leaf in excess.constants()):
            raise ConstraintError(f"The CVXPY constraint {constraint} holds NaN or infinity.")
        excess, logs = (excess, 0.0) if excess.is_affine() else rescaled(excess)
        stated = excess == 0 if sense == "==" else excess <= 0
        return Copy(stated, excess=excess, log_factors=logs, finite=finite)

    def _check(self, constraint: Any) -> None:
        fault, variables = None, constraint.variables()
        if any(getattr(v, "model", self._variables) is not self._variables for v in variables):
            fault = (
                "uses a variable from another model. Build it on this model's z or log_ell, or use "
                "ell() and log_ell(), which suit any model"
            )
        elif isinstance(constraint, cp.FiniteSet) or any(
            attributes_of(v)["boolean"] or attributes_of(v)["integer"] for v in variables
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
                self.twins[e.id] = cp.Variable(e.shape, **self._attributes(e))
                self.keys[self.twins[e.id].id] = tuple(Own(e.id, k) for k in range(e.size))
            return self.twins[e.id]
        if e.is_constant():
            return cp.Constant(self._read(e) if e.parameters() else e.value)
        if isinstance(e, cp.transforms.indicator | PartialProblem | Perspective | SuppFuncAtom):
            return self._lifted(e)
        arguments = [self.twin(arg) for arg in e.args]
        return arguments[0] if is_first_power(e) else e.copy(arguments)

    def _attributes(self, variable: Any) -> dict[str, Any]:
        found = attributes_of(variable)
        if found["bounds"] is not None:
            ends = (
                self.twin(b).value if isinstance(b, cp.Expression) else b for b in found["bounds"]
            )
            found["bounds"] = [*ends]
        return found

    def _lifted(self, atom: Any) -> Any:
        """Replace an atom that holds a problem of its own by a variable and side constraints.

        In a convex constraint, a convex atom may give way to any point of its epigraph, since the
        lowest such point is the one that makes the constraint easiest to meet.
        """

        def side(constraint: Any) -> None:
            if copy := self.copy(constraint):
                self._sides.append(copy)

        def stand_in(expression: Any) -> Any:
            plain = cp.Variable(expression.shape)
            gap = plain - self.twin(expression)
            self._sides.append(Copy(gap == 0, excess=gap))
            return plain

        if isinstance(atom, cp.transforms.indicator):
            for constraint in atom.args:
                side(constraint)
            return cp.Constant(0.0)
        if isinstance(atom, PartialProblem):
            for constraint in atom.args[0].constraints:
                side(constraint)
            return self.twin(atom.args[0].objective.args[0])
        if isinstance(atom, SuppFuncAtom):
            inner = support_function_of(atom)(stand_in(atom.args[0]))
        else:
            function, scale, recession = parts_of_perspective(atom)
            swaps = {variable.id: stand_in(variable) for variable in function.variables()}
            swaps |= {p.id: cp.Constant(self._read(p)) for p in function.parameters()}
            recession = None if recession is None else substituted(recession, swaps)
            inner = cp.perspective(substituted(function, swaps), self.twin(scale), recession)
        is_convex = atom.is_convex()
        height = cp.Variable(atom.shape, nonneg=is_convex and atom.is_nonneg())
        self._epigraphs.append(inner <= height if is_convex else inner >= height)
        return height

    def forms(self, affine: Any) -> list[LinearForm]:
        """Return each entry of an affine twin as a linear form.

        Only values are asked of CVXPY, since every atom has those and not all have a gradient.
        """
        variables = affine.variables()
        for variable in variables:
            set_value(variable, np.zeros(variable.shape))
        constants = np.ravel(dense(affine.value), order="F")
        terms: list[list[tuple[Name, float]]] = [[] for _ in constants]
        for variable in variables:
            ranges = [(0, variable.size)]
            while ranges:  # Halve the entries, and pass over any half that has no effect.
                low, high = ranges.pop()
                point = np.zeros(variable.size)
                point[low:high] = READING_DISTANCE * (1 + np.sin(np.arange(high - low)) ** 2)
                set_value(variable, point.reshape(variable.shape, order="F"))
                slopes = (np.ravel(dense(affine.value), order="F") - constants) / READING_DISTANCE
                if high - low == 1:
                    for row in np.flatnonzero(slopes).tolist():
                        terms[row].append((self.keys[variable.id][low], float(slopes[row])))
                elif slopes.any():
                    ranges += [((low + high) // 2, high), (low, (low + high) // 2)]
            set_value(variable, np.zeros(variable.shape))
        return [LinearForm(tuple(own), float(c)) for own, c in zip(terms, constants)]

    def feels(self, copy: Copy, direction: Array) -> bool:
        """Say whether moving y along ``direction`` changes a constraint."""
        sides = copy.expressions
        for variable in (variable for side in sides for variable in side.variables()):
            set_value(variable, dense(variable.project(np.ones(variable.shape))))
        # max() and its kin are flat in places, so move far both ways from an irregular point.
        origin, values = np.sin(np.arange(1.0, len(direction) + 1)), []
        with np.errstate(all="ignore"):
            for distance in (0.0, 0.37, -1e4, 1e4):
                set_value(self.y, origin + distance * direction)
                values.append(np.concatenate([np.ravel(dense(side.value)) for side in sides]))
            return not np.allclose(values, values[0], rtol=1e-9, atol=1e-9, equal_nan=True)


def _finite_rows(lower: Any, upper: Any) -> tuple[Any, Array | None]:
    """Return lower − upper on the rows with a finite bound; and which they are, if not all."""
    shape = np.broadcast_shapes(lower.shape, upper.shape)
    is_idle = np.zeros(shape, bool)
    for side, infinity in ((lower, -np.inf), (upper, np.inf)):
        is_idle |= side.is_constant() and dense(side.value) == infinity
    if not is_idle.any():
        return lower - upper, None
    finite = ~is_idle.ravel(order="F")
    if not finite.any():
        return None, finite
    lower, upper = (
        cp.Constant(np.broadcast_to(dense(side.value), shape).ravel(order="F")[finite])
        if side.is_constant()
        else cp.vec(side + np.zeros(shape), order="F")[np.flatnonzero(finite)]
        for side in (lower, upper)
    )
    return lower - upper, finite


def is_plain(variable: Any) -> bool:
    attributes = attributes_of(variable).items()
    return all(
        key in SIMPLE_ATTRIBUTES or value is None or value is False for key, value in attributes
    )


def substituted(tree: Any, swaps: dict[int, Any]) -> Any:
    """Return a constraint or an expression with some variables, given by their ids, replaced."""
    if isinstance(tree, cp.Variable | cp.Parameter):
        return swaps.get(tree.id, tree)
    return tree.copy([substituted(arg, swaps) for arg in tree.args]) if tree.args else tree
