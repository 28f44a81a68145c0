"""Constraints broken into scalar statements, each a residual r(y) that is 0 or at most 0."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import Enum
from functools import cached_property

import numpy as np

from elmcvx.arrays import Name
from elmcvx.display.mathematics import TEXT
from elmcvx.errors import ConstraintError
from elmcvx.knowledge.algebra import log_of
from elmcvx.knowledge.constraints import Constraint, Linear, Measured, Smooth, Sums, compare
from elmcvx.knowledge.expressions import Call, Expression, call, constant_of, keys_of, minus, number
from elmcvx.knowledge.forms import LinearForm, is_density
from elmcvx.knowledge.writing import written


class Role(Enum):
    """Where a statement is applied."""

    SOLVED = "in the convex problem"
    WEIGHED = (
        "in the empirical likelihood, since it is uncertain, or not convex, or D has no part in it"
    )


Sides = tuple[tuple[LinearForm, ...], tuple[LinearForm, ...]]


@dataclass(frozen=True, eq=False)
class Statement:
    """``residual`` = 0 if ``equal``, and otherwise ≤ 0.

    Attributes
    ----------
    owner, entry : the place of its constraint in the user's list, and its own in a vector.
    sides : (lower, upper), if it compares Σ exp(lower) with Σ exp(upper).
    errors : for a measurement, the residual at the truth as a mix of independent standard normals,
        in pairs (which of its owner's, how much).
    """

    owner: int
    entry: int
    residual: Expression
    equal: bool
    role: Role = Role.SOLVED
    sides: Sides | None = None
    errors: tuple[tuple[int, float], ...] = ()

    @cached_property
    def keys(self) -> tuple[Name, ...]:
        return keys_of(self.residual)

    @property
    def is_linear(self) -> bool:
        return isinstance(self.residual, LinearForm)

    @property
    def is_convex_sum(self) -> bool:
        return self.sides is not None and not self.equal and len(self.sides[1]) == 1

    @property
    def forms(self) -> list[LinearForm]:
        """For a linear statement or a convex sum, the forms in its residual log Σ exp(form)."""
        if isinstance(self.residual, LinearForm):
            return [self.residual]
        assert self.sides is not None
        return [form.plus(self.sides[1][0], -1.0) for form in self.sides[0]]


def statements_of(comparison: Constraint, owner: int, entry: int) -> Iterator[Statement]:
    """Yield what one scalar comparison says, with the role that its shape alone allows."""
    assert isinstance(comparison, Linear | Sums | Smooth)
    equal, order = comparison.sense == "==", -1 if comparison.sense == ">=" else 1
    if isinstance(comparison, Linear):
        found = Statement(owner, entry, comparison.difference.scaled(order), equal)
        yield found if all(map(is_density, found.keys)) else replace(found, role=Role.WEIGHED)
    elif isinstance(comparison, Sums):
        lower, upper = (comparison.left, comparison.right)[::order]
        found = Statement(
            owner, entry, _gap_of_sums(lower, upper, equal), equal, sides=(lower, upper)
        )
        yield found if found.is_convex_sum else replace(found, role=Role.WEIGHED)
    elif simpler := [] if equal else _strip_outer(*(comparison.left, comparison.right)[::order]):
        for part in simpler:
            yield from statements_of(part, owner, entry)
    else:
        residual = Call("gap", (comparison.left, comparison.right)[::order])
        yield Statement(owner, entry, residual, equal, Role.WEIGHED)


def sum_of_exps(forms: list[LinearForm] | tuple[LinearForm, ...]) -> Expression:
    return call("add", *(Call("exp", (form,)) for form in forms))


def _gap_of_sums(lower: tuple[LinearForm, ...], upper: tuple[LinearForm, ...], equal: bool) -> Call:
    """Set the sides against each other; or in an equality, all else against a constant term.

    The second is linear in the scale, which such an equality may have to find from far away.
    """
    for own, other, order in ((lower, upper, 1), (upper, lower, -1)):
        constants = [form for form in other if not form.terms]
        if equal and constants and len(other) > 1:
            rest = minus(sum_of_exps(own), sum_of_exps([form for form in other if form.terms]))
            return Call("gap", (rest, sum_of_exps(constants))[::order])
    return Call("gap", (sum_of_exps(lower), sum_of_exps(upper)))


def _strip_outer(lower: Expression, upper: Expression) -> list[Constraint]:
    """Return comparisons that say the same without an outer ``abs`` or root, if there is one."""
    if not isinstance(lower, Call):
        return []
    inner = lower.operands[0]
    bound = constant_of(upper)
    power = constant_of(lower.operands[-1])
    if lower.operation == "abs":
        sides = (Smooth(side, "<=", upper) for side in (inner, minus(LinearForm(), inner)))
        return [found for side in sides if (found := _unless_certain(side)) is not None]
    if lower.operation == "pow" and power == 0.5 and bound is not None and bound > 0:
        return [compare(inner, "<=", number(bound**2))]
    return []


def _unless_certain(comparison: Smooth) -> Constraint | None:
    try:
        return compare(comparison.left, comparison.sense, comparison.right)
    except ConstraintError:  # As the negative of a positive term is always below its bound.
        if (constant_of(comparison.right) or 0.0) > 0:
            return None
        raise


def measured_statements(measurement: Measured, owner: int) -> list[Statement]:
    """Return a statement for each value, with its row of a root of the errors' covariance."""
    root, found = np.eye(len(measurement.terms)), []
    if measurement.correlations is not None:
        sizes, ways = np.linalg.eigh(measurement.correlations)
        root = ways * np.sqrt(np.maximum(sizes, 0.0))
    for entry, term in enumerate(measurement.terms):
        value = constant_of(measurement.values[entry])
        error = constant_of(measurement.errors[entry])
        if value is None or error is None or error < 0:
            raise ConstraintError(
                "A measurement needs a number for its value, and a std_error that is not negative."
            )
        if (logs := log_of(term)) is not None and all(map(is_density, keys_of(term))):
            if value <= 0:
                raise ConstraintError(
                    f"{written(term, TEXT)} is measured in logs, so its value must be positive."
                )
            term = call("log", term) if logs.sums else logs.form
            value, error = math.log(value), error / value
        errors = tuple(
            (k, error * size) for k, size in enumerate(root[entry].tolist()) if error * size
        )
        found.append(
            Statement(owner, entry, minus(term, number(value)), True, Role.WEIGHED, None, errors)
        )
    return found
