"""Recognising a sum of products of constants, however it is spelt.

A product of powers of constants is linear in their logs, and a sum of such products is a
log-sum-exp. Those are the shapes that the solvers take, so it pays to see them.
"""

import math
from dataclasses import dataclass
from functools import reduce

from elmcvx.knowledge.expressions import Call, Expression, constant_of
from elmcvx.knowledge.forms import (
    ONE,
    LinearForm,
    Signed,
    collect_terms,
    is_density,
    is_positive,
    times,
)

MOST_PRODUCTS = 10_000
"""Multiplying out stops here. What would be larger is kept as a general smooth function."""


class _TooLarge(Exception):
    pass


def _times(first: Signed, second: Signed, sign: float = 1.0) -> Signed:
    if min(len(first), len(second)) > 1 and len(first) * len(second) > MOST_PRODUCTS:
        raise _TooLarge
    return first if (second, sign) == (ONE, 1.0) else times(first, second, sign)


@dataclass(frozen=True)
class Ratio:
    """A signed sum of products of powers of constants, over a positive one."""

    top: Signed
    bottom: Signed = ONE

    def plus(self, other: "Ratio") -> "Ratio":
        tops = _times(self.top, other.bottom) + _times(other.top, self.bottom)
        return Ratio(collect_terms(tops), _times(self.bottom, other.bottom))

    def times(self, other: "Ratio") -> "Ratio":
        return Ratio(_times(self.top, other.top), _times(self.bottom, other.bottom))

    def raised(self, power: float) -> "Ratio | None":
        if len(self.top) == 1 and self.bottom == ONE:
            ((sign, form),) = self.top
            is_defined = sign > 0 or power.is_integer()
            return Ratio(((sign**power, form.scaled(power)),)) if is_defined else None
        if not (power.is_integer() and abs(power) <= 8 and (power >= 0 or is_positive(self.top))):
            return None
        base = self if power >= 0 else Ratio(self.bottom, self.top)
        return reduce(Ratio.times, [base] * int(abs(power)), Ratio(ONE))


@dataclass(frozen=True)
class Logs:
    """``form`` + Σ power · log(sum), over the pairs (positive sum, power) in ``sums``."""

    form: LinearForm
    sums: tuple[tuple[Signed, float], ...] = ()

    def plus(self, other: "Logs", factor: float = 1.0) -> "Logs":
        powers = dict(self.sums)
        for terms, power in other.sums:
            powers[terms] = powers.get(terms, 0.0) + factor * power
        return Logs(self.form.plus(other.form, factor), tuple(p for p in powers.items() if p[1]))

    def exp(self, root: float = 1.0) -> Ratio | None:
        """Return exp(self / root), if that is a ratio."""
        if not all(is_density(key) for key, _ in self.form.terms):
            return None
        found = Ratio(((1.0, self.form.scaled(1 / root)),))
        for terms, power in self.sums:
            if (factor := Ratio(terms).raised(round(power / root, 12))) is None:
                return None
            found = found.times(factor)
        return found


def as_ratio(expression: Expression) -> Ratio | None:
    try:
        return _ratio(expression)
    except _TooLarge:
        return None


def _ratio(expression: Expression) -> Ratio | None:
    if (value := constant_of(expression)) is not None:
        size = LinearForm((), math.log(abs(value) or 1.0))
        return Ratio(((math.copysign(1.0, value), size),) if value else ())
    if not isinstance(expression, Call) or expression.operation == "log":
        return None
    operation, operands = expression.operation, expression.operands
    if operation == "exp":
        return logs.exp() if (logs := as_logs(operands[0])) else None
    if operation == "pow":
        base, power = _ratio(operands[0]), constant_of(operands[1])
        return None if base is None or power is None else base.raised(power)
    parts = [part for operand in operands if (part := _ratio(operand))]
    if len(parts) < len(operands):
        return None
    if operation == "add":
        by_bottom: dict[Signed, list[tuple[float, LinearForm]]] = {}
        for part in parts:
            by_bottom.setdefault(part.bottom, []).extend(part.top)
        return reduce(Ratio.plus, (Ratio(collect_terms(top), b) for b, top in by_bottom.items()))
    if operation == "abs":
        return parts[0] if is_positive(parts[0].top) else None
    second = parts[1] if operation == "mul" else parts[1].raised(-1.0)
    return second and parts[0].times(second)


def as_logs(expression: Expression) -> Logs | None:
    """Return the expression as a linear form plus logs of sums, if it is one."""
    if not isinstance(expression, Call):
        return Logs(expression) if isinstance(expression, LinearForm) else None
    operation, operands = expression.operation, expression.operands
    if operation == "log":
        return log_of(operands[0])
    if operation == "add":
        return _combine([(1.0, as_logs(operand)) for operand in operands])
    if operation in ("mul", "div") and (factor := constant_of(operands[1])) is not None:
        return _combine([(factor if operation == "mul" else 1 / factor, as_logs(operands[0]))])
    if operation == "mul" and (factor := constant_of(operands[0])) is not None:
        return _combine([(factor, as_logs(operands[1]))])
    return None


def log_of(expression: Expression) -> Logs | None:
    """Return the log of an expression that is plainly positive."""
    if (ratio := as_ratio(expression)) and is_positive(ratio.top):
        sides = ((1.0, ratio.top), (-1.0, ratio.bottom))
        return _combine(
            [
                (k, Logs(s[0][1]) if len(s) == 1 else Logs(LinearForm(), ((s, 1.0),)))
                for k, s in sides
            ]
        )
    if not isinstance(expression, Call):
        return None
    operation, operands = expression.operation, expression.operands
    if operation == "exp":
        return as_logs(operands[0])
    if operation in ("mul", "div"):
        return _combine([*zip((1.0, 1.0 if operation == "mul" else -1.0), map(log_of, operands))])
    if operation == "pow" and (power := constant_of(operands[1])) is not None:
        return _combine([(power, log_of(operands[0]))])
    return None


def _combine(parts: list[tuple[float, Logs | None]]) -> Logs | None:
    found = Logs(LinearForm())
    for factor, part in parts:
        if part is None:
            return None
        found = found.plus(part, factor)
    return found
