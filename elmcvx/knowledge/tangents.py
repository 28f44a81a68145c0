"""An expression's value and gradient, by the chain rule, with their common size held in logs."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from elmcvx.arrays import Name
from elmcvx.knowledge.expressions import Call, Expression, uses
from elmcvx.knowledge.forms import LinearForm

Point = Mapping[Name, float]
"""A value for each unknown, by its key."""

Gradient = dict[Name, float]


def exp(log_value: float) -> float:
    """Return exp(``log_value``), as 0 or inf where a float cannot hold it."""
    return math.inf if log_value > 709.78 else math.exp(log_value)


@dataclass(frozen=True)
class Tangent:
    """The value is ``height`` · exp(``log_size``), and the gradient is ``slopes`` times the same.

    So a ratio of sums of constants near 1e-400 is as exact as any other. Outside an operation's
    domain the height is NaN.
    """

    height: float
    slopes: Gradient
    log_size: float = 0.0

    @property
    def value(self) -> float:
        if not (self.height and self.log_size):
            return self.height
        return math.copysign(exp(_log(abs(self.height)) + self.log_size), self.height)

    @property
    def log(self) -> "Tangent":
        """The log of the absolute value."""
        if not self.height:
            return UNDEFINED
        return Tangent(
            _log(abs(self.height)) + self.log_size, _linear_combination([(1 / self.height, self)])
        )


UNDEFINED = Tangent(math.nan, {})


def _log(value: float) -> float:
    return math.log(value) if value > 0 else math.nan


def _linear_combination(parts: Iterable[tuple[float, Tangent]]) -> Gradient:
    found: Gradient = {}
    for times, part in parts:
        for key, slope in part.slopes.items():
            found[key] = found.get(key, 0.0) + times * slope
    return found


def _sum(parts: list[tuple[float, Tangent]]) -> Tangent:
    # A term that is exactly 0 has no size, and must not drown the others.
    top = max((p.log_size for _, p in parts if p.height or p.slopes), default=0.0)
    shares = [(sign * exp(min(part.log_size - top, 0.0)), part) for sign, part in parts]
    return Tangent(
        sum(share * part.height for share, part in shares), _linear_combination(shares), top
    )


def _product(a: Tangent, b: Tangent) -> Tangent:
    slopes = _linear_combination([(b.height, a), (a.height, b)])
    return Tangent(a.height * b.height, slopes, a.log_size + b.log_size)


def _exp(a: Tangent, sign: float = 1.0) -> Tangent:
    if not math.isfinite(a.value):
        return UNDEFINED
    return Tangent(sign, _linear_combination([(sign * exp(a.log_size), a)]), a.value)


def _power(a: Tangent, b: Tangent) -> Tangent:
    """Return a^b = ± exp(b log |a|). A base that is not positive needs a fixed, whole power."""
    is_whole = not b.slopes and b.value.is_integer()
    if a.height == 0:
        return Tangent(0.0, {}) if not b.slopes and b.value > 1 else UNDEFINED
    if a.height < 0 and not is_whole:
        return UNDEFINED
    return _exp(_product(b, a.log), -1.0 if a.height < 0 and b.value % 2 else 1.0)


def _gap(left: Tangent, right: Tangent, has_constants: bool) -> Tangent:
    """Return the log of the ratio where that is defined, since Newton's method likes it better."""
    heights = left.height, right.height
    if has_constants and (min(heights) > 0 or max(heights) < 0):
        sign = math.copysign(1.0, left.height)
        return _sum([(sign, left.log), (-sign, right.log)])
    return _sum([(1.0, left), (-1.0, right)])


def tangent(expression: Expression, point: Point) -> Tangent:
    """Return the expression's value and gradient at a point. Its slots must have been filled."""
    if isinstance(expression, LinearForm):
        value = expression.constant + sum(size * point[key] for key, size in expression.terms)
        if not expression.terms and not 1e-100 < abs(value) < 1e100 and value:
            return Tangent(math.copysign(1.0, value), {}, math.log(abs(value)))
        return Tangent(float(value), dict(expression.terms))
    assert isinstance(expression, Call)
    parts = [tangent(operand, point) for operand in expression.operands]
    a, b = parts[0], parts[-1]
    match expression.operation:
        case "add":
            return _sum([(1.0, part) for part in parts])
        case "mul":
            return _product(a, b)
        case "div":
            return _product(a, _power(b, Tangent(-1.0, {})))
        case "pow":
            return _power(a, b)
        case "exp":
            return _exp(a)
        case "log":
            return a.log if a.height > 0 else UNDEFINED
        case "abs":
            return _product(a, Tangent(math.copysign(1.0, a.height), {}))
        case "gap":
            return _gap(a, b, uses(expression, "exp"))
