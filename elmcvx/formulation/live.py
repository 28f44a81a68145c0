"""The convex constraints as CVXPY's own, on a model's variables, with their parameters live."""

from collections.abc import Callable
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

from elmcvx.arrays import Array
from elmcvx.errors import ConstraintError
from elmcvx.formulation.coordinates import Coordinates
from elmcvx.knowledge.constraints import Smooth, as_list, entries_of, expressions_in, now
from elmcvx.knowledge.expressions import Call, keys_of, slots_of
from elmcvx.knowledge.forms import LinearForm
from elmcvx.knowledge.sorting import Densities, by_shape, sort
from elmcvx.knowledge.statements import Role, Statement


def state_in_cvxpy(knowledge: Any, densities: Densities) -> tuple[list[Any], str]:
    """Return the user's convex constraints in order, then our gauges; and what is left out."""
    given = as_list(knowledge)
    # A problem is often built before its parameters have values. Any will do to find its shape.
    unset = [p for p in _parameters_of(*given) if p.value is None]
    rng = np.random.default_rng(0)
    try:
        for parameter in unset:
            sizes = rng.uniform(0.3, 0.5, parameter.shape)
            parameter.value = parameter.project(-sizes if parameter.is_nonpos() else sizes)
        return _translate(given, densities)
    finally:
        for parameter in unset:
            parameter.value = None


def _translate(given: tuple[Any, ...], densities: Densities) -> tuple[list[Any], str]:
    assert densities.variables is not None
    variables, usual = densities.variables(), sort(given, densities)
    own = {v.id: v for c in given if isinstance(c, cp.Constraint) for v in c.variables()}
    unknowns = [variables.log_ell, variables.c]
    unknowns += [cp.vec(own[key.variable], order="F")[key.entry] for key in usual.own[1:]]
    keys = (*densities.names, *usual.own)
    y = cp.hstack(unknowns)
    plain = Coordinates(
        densities.names, keys, centres=np.zeros(len(keys)), units=np.ones(len(keys))
    )
    found, left_out = [], set(usual.around)
    solved_cones = usual.cones.handles if usual.cones and not usual.are_cones_weighed else ()
    for owner, constraint in enumerate(given):
        if isinstance(constraint, cp.Constraint) and owner not in left_out:
            found.append(constraint)
            continue
        statements = [statement for statement in usual.statements if statement.owner == owner]
        for places in _groups(statements):
            rows, offsets = _coefficients(statements, places, plain)
            if not isinstance(constraint, cp.Constraint) and (
                parameters := _parameters_of(constraint)
            ):
                read = partial(_reread, constraint, owner, densities, places, plain, rows.shape)
                if any(slots_of(side) and keys_of(side) for side in expressions_in(constraint)):
                    rows = cp.CallbackParam(lambda read=read: read()[0], rows.shape)
                offsets = cp.CallbackParam(lambda read=read: read()[1], offsets.shape)
                offsets += 0 * sum(map(cp.sum, parameters))  # So that the problem lists them.
            elif _parameters_of(constraint):  # Raw, and only partly here: it cannot be kept live.
                continue
            found.append(_bound(rows @ y + offsets, statements[places[0]]))
        for entry in (e for o, e in solved_cones if o == owner):
            if (convex := _with_its_slots(entries_of(constraint)[entry], variables.convex)) is None:
                left_out.add(owner)
            found += [] if convex is None else [convex]
    for gauge, row, offset in zip(usual.gauges, *plain.affine(usual.gauges)):
        residual = row @ y + offset
        if _parameters_of(*given):  # At other values, a constraint may fix what the gauge does.
            residual *= cp.CallbackParam(lambda g=gauge: float(g in sort(given, densities).gauges))
        found.append(residual == 0)
    return found, "; ".join(
        str(usual.given[k] if isinstance(given[k], cp.Constraint) else given[k])
        for k in sorted(left_out)
    )


def _parameters_of(*constraints: Any) -> list[Any]:
    sources = [constraint for constraint in constraints if isinstance(constraint, cp.Constraint)]
    sources += [slot.source for slot in slots_of(*expressions_in(*constraints))]
    distinct = {id(source): source for source in sources}.values()
    return [*{p.id: p for source in distinct for p in source.parameters()}.values()]


def _groups(statements: list[Statement]) -> list[list[int]]:
    """Return the places of the solved statements: a vector's rows together, and each sum alone."""
    solved = [k for k, statement in enumerate(statements) if statement.role is Role.SOLVED]
    is_alike = len({statements[k].equal for k in solved}) == 1
    if is_alike and all(statements[k].is_linear for k in solved):
        return [solved]
    return [[k] for k in solved]


def _coefficients(
    statements: list[Statement], places: list[int], plain: Coordinates
) -> tuple[Array, Array]:
    return plain.affine([form for k in places for form in statements[k].forms])


def _reread(
    constraint: Any,
    owner: int,
    densities: Densities,
    places: list[int],
    plain: Coordinates,
    shape: tuple[int, ...],
) -> tuple[Array, Array]:
    """Return the coefficients at the parameters' present values."""
    statements = [*by_shape(now(constraint), owner, densities)]
    is_same = len(statements) > max(places) and all(
        statements[k].role is Role.SOLVED for k in places
    )
    if not is_same or (found := _coefficients(statements, places, plain))[0].shape != shape:
        raise ConstraintError(
            f"At these values {constraint} has another shape. Call model.problem again."
        )
    return found


def _bound(values: Any, statement: Statement) -> Any:
    if statement.sides:
        return cp.log_sum_exp(values) <= 0
    values = values[0] if values.size == 1 else values
    return values == 0 if statement.equal else values <= 0


def _with_its_slots(comparison: Any, convex: Callable[[Call], Any]) -> Any:
    """Return a smooth bound in CVXPY, with the parameters that it was written with."""
    assert isinstance(comparison, Smooth)
    lower, upper = (comparison.left, comparison.right)[:: -1 if comparison.sense == ">=" else 1]
    if (
        isinstance(lower, Call)
        and lower.operation == "pow"
        and lower.operands[1] == LinearForm((), 0.5)
    ):
        lower = lower.operands[0]
        upper = Call("pow", (upper, LinearForm((), 2.0)))
    return convex(Call("gap", (lower, upper)))
