"""The same knowledge, restated for a matrix that has been scaled or reordered."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from elmcvx.arrays import Name
from elmcvx.errors import InputError
from elmcvx.knowledge.constraints import (
    REFLECTED,
    Constraint,
    Linear,
    Smooth,
    Sums,
    changed,
    compared,
    entries_of,
    now,
)
from elmcvx.knowledge.expressions import Expression, call, mapped, number
from elmcvx.knowledge.forms import LinearForm, MeanOf
from elmcvx.knowledge.raw import substituted
from elmcvx.knowledge.statements import sum_of_exps
from elmcvx.model import Model


def restated(
    knowledge: Sequence[Any],
    source: Model | None,
    offsets: Mapping[Name, float] | None = None,
    values: Callable[[MeanOf], Any] = lambda key: key.values,
) -> list[Any]:
    """Return the constraints for log ℓ that are higher by ``offsets``, and means of new values."""
    moves = offsets or {}

    def form(given: LinearForm) -> LinearForm:
        terms = (
            (replace(k, values=values(k)) if isinstance(k, MeanOf) else k, size)
            for k, size in given.terms
        )
        moved = sum(size * moves.get(key, 0.0) for key, size in given.terms)
        return LinearForm(tuple(terms), given.constant - moved)

    def change(expressions: tuple[Expression, ...]) -> tuple[Expression, ...]:
        return tuple(mapped(expression, form) for expression in expressions)

    def constraint(given: Any) -> Any:
        if isinstance(given, Constraint):
            return changed(now(given), change)
        if not moves or source is None:
            return given
        return substituted(
            given, {source.z.id: source.z + np.array([moves[a] for a in source.names])}
        )

    return [constraint(given) for given in knowledge]


def respelt(constraint: Any, rng: np.random.Generator) -> list[Any]:
    """Return comparisons that say the same, each scaled and with its sides swapped."""
    if not isinstance(constraint, Constraint):
        return [constraint]
    found: list[Constraint] = []
    for row in entries_of(now(constraint)):
        if not isinstance(row, Linear | Sums | Smooth):
            found.append(row)
            continue
        factor = number(rng.uniform(0.5, 2))
        left, right = (
            call("mul", factor, sum_of_exps(side) if isinstance(side, tuple) else side)
            for side in (row.left, row.right)
        )
        found.append(compared(right, REFLECTED[row.sense], left))
    return found


def moved_to(constraint: Any, source: Model | None, model: Model) -> Any:
    """Return a raw constraint on the variables of a model with the same names, in any order."""
    if source is None:
        raise InputError("A raw CVXPY constraint needs its model: use Case.of(model, knowledge).")
    z, c = model.log_ell.variables()
    order = [model.names.index(name) for name in source.names]
    return substituted(constraint, {source.z.id: z[order], source.log_ell.variables()[1].id: c})
