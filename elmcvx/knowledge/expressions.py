"""What a scalar term is made of: a tree of a few operations, with linear forms for its leaves."""

import math
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal, TypeAlias

import numpy as np

from elmcvx.arrays import Array, Name
from elmcvx.errors import ConstraintError
from elmcvx.knowledge.forms import LinearForm

Operation = Literal["add", "mul", "div", "pow", "exp", "log", "abs", "gap"]
"""The last is our own: ``gap(a, b)`` has the sign of a − b, and is nearly linear in log ℓ."""


@dataclass(frozen=True)
class Call:
    """An operation on its ``operands``. A sum may have any number."""

    operation: Operation
    operands: tuple["Expression", ...]


@dataclass(frozen=True, eq=False)
class Slot:
    """One entry of an expression in CVXPY parameters, whose value is read at each solve."""

    source: Any
    index: tuple[int, ...] = ()


Expression: TypeAlias = LinearForm | Call | Slot


@contextmanager
def not_too_deep() -> Iterator[None]:
    """Name the cause if a tree is too deep to walk. A level takes up to five frames."""
    try:
        yield
    except RecursionError:
        raise ConstraintError(
            f"A term may be nested about {sys.getrecursionlimit() // 5} operations deep, and this "
            "one is deeper. Sums are not nested, so write a product as np.exp of a sum of logs."
        ) from None


def number(value: Any) -> LinearForm:
    if isinstance(value, np.ndarray) and value.ndim == 0 and not np.ma.is_masked(value):
        value = value.item()
    if not isinstance(value, Real):
        raise ConstraintError(f"Expected a number or a term, not {value!r}.")
    if not math.isfinite(value):
        raise ConstraintError(
            f"A term needs finite numbers, not {value!r}. A bound may be infinite only if it "
            "then always holds."
        )
    return LinearForm((), float(value))


def constant_of(expression: Expression) -> float | None:
    """Return the number that an expression is, if it is one."""
    is_number = isinstance(expression, LinearForm) and not expression.terms
    return expression.constant if is_number else None  # type: ignore[union-attr]


_ON_NUMBERS: dict[str, Callable[..., Any]] = {
    "pow": np.power,
    "div": np.divide,
    "exp": np.exp,
    "log": np.log,
    "abs": np.abs,
}


def call(operation: Operation, *operands: Expression) -> Expression:
    """Return an operation on expressions. Whatever is linear stays one leaf."""
    numbers = [constant_of(operand) for operand in operands]
    if operation == "add":
        return _sum(operands)
    if operation == "div" and numbers[1] == 0:
        raise ConstraintError("A term cannot be divided by 0.")
    if None not in numbers and operation in _ON_NUMBERS:
        with np.errstate(all="ignore"):
            return number(_ON_NUMBERS[operation](*numbers))
    first, last = operands[0], operands[-1]
    if isinstance(first, LinearForm) and isinstance(last, LinearForm):
        if operation == "mul" and not (first.terms and last.terms):
            return first.scaled(last.constant) if first.terms else last.scaled(first.constant)
        if operation == "div" and not last.terms:
            return first.scaled(1 / last.constant)
    if operation == "log" and isinstance(first, Call) and first.operation == "exp":
        return first.operands[0]
    return first if operation == "pow" and numbers[1] == 1 else Call(operation, operands)


def _sum(operands: tuple[Expression, ...]) -> Expression:
    """Flatten sums within sums, so that thousands of terms do not make a deep tree."""
    flat: list[Expression] = []
    for operand in operands:
        is_sum = isinstance(operand, Call) and operand.operation == "add"
        flat += operand.operands if is_sum else [operand]  # type: ignore[union-attr]
    linear = LinearForm.total((1.0, part) for part in flat if isinstance(part, LinearForm))
    parts: list[Expression] = [part for part in flat if not isinstance(part, LinearForm)]
    if linear.terms or linear.constant or not parts:
        parts.append(linear)
    return parts[0] if len(parts) == 1 else Call("add", tuple(parts))


def minus(left: Expression, right: Expression) -> Expression:
    return call("add", left, call("mul", LinearForm((), -1.0), right))


def leaves(expression: Expression) -> Iterator[LinearForm | Slot]:
    if isinstance(expression, Call):
        for operand in expression.operands:
            yield from leaves(operand)
    else:
        yield expression


def keys_of(*expressions: Expression) -> tuple[Name, ...]:
    """Return the unknowns that some expressions are written in."""
    forms = (leaf for e in expressions for leaf in leaves(e) if isinstance(leaf, LinearForm))
    return tuple(dict.fromkeys(key for form in forms for key, _ in form.terms))


def slots_of(*expressions: Expression) -> list[Slot]:
    return [leaf for e in expressions for leaf in leaves(e) if isinstance(leaf, Slot)]


def uses(expression: Expression, operation: Operation) -> bool:
    return isinstance(expression, Call) and (
        expression.operation == operation or any(uses(e, operation) for e in expression.operands)
    )


def map_leaves(expression: Expression, change: Callable[[Any], Expression]) -> Expression:
    """Return the expression with each of its leaves changed."""
    if not isinstance(expression, Call):
        return change(expression)
    return call(expression.operation, *(map_leaves(e, change) for e in expression.operands))


def present_value(source: Any) -> Array:
    """Return the value of an expression in CVXPY parameters."""
    if (value := source.value) is None:
        raise ConstraintError(f"The parameter {source} has no value; set it before solving.")
    return value.toarray() if hasattr(value, "toarray") else np.asarray(value)


def fill_slots(expressions: tuple[Expression, ...]) -> tuple[Expression, ...]:
    """Return the expressions with a number in each slot."""
    values = {id(slot.source): slot.source for slot in slots_of(*expressions)}
    values = {key: present_value(source) for key, source in values.items()}

    def fill(leaf: LinearForm | Slot) -> LinearForm:
        return number(values[id(leaf.source)][leaf.index]) if isinstance(leaf, Slot) else leaf

    return tuple(map_leaves(e, fill) for e in expressions) if values else expressions
