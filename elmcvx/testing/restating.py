"""The same knowledge, restated for a matrix that has been scaled or reordered."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from elmcvx.arrays import Name
from elmcvx.knowledge.constraints import (
    REFLECTED,
    Constraint,
    Linear,
    Smooth,
    Sums,
    compare,
    entries_of,
    map_expressions,
    now,
)
from elmcvx.knowledge.expressions import Expression, call, map_leaves, number
from elmcvx.knowledge.forms import LinearForm, MeanOf
from elmcvx.knowledge.statements import sum_of_exps


def restated(
    knowledge: Sequence[Any],
    offsets: Mapping[Name, float] | None = None,
    values: Callable[[MeanOf], Any] = lambda key: key.values,
) -> list[Any]:
    """Return the constraints for log ℓ that are higher by ``offsets``, and means of new values.

    Raw constraints are left as they are, since a case reads them on its source's variables.
    """
    moves = offsets or {}

    def form(given: LinearForm) -> LinearForm:
        terms = (
            (replace(k, values=values(k)) if isinstance(k, MeanOf) else k, size)
            for k, size in given.terms
        )
        moved = sum(size * moves.get(key, 0.0) for key, size in given.terms)
        return LinearForm(tuple(terms), given.constant - moved)

    def change(expressions: tuple[Expression, ...]) -> tuple[Expression, ...]:
        return tuple(map_leaves(expression, form) for expression in expressions)

    return [map_expressions(now(c), change) if isinstance(c, Constraint) else c for c in knowledge]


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
        found.append(compare(right, REFLECTED[row.sense], left))
    return found
