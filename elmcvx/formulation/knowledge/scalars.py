"""The scalar terms.

A product of powers of constants is a sum in logs, so comparing two is linear in z. A sum of such
products is a log-sum-exp.
"""

import math
from dataclasses import dataclass
from typing import Any

from elmcvx.arrays import Name
from elmcvx.display import mathematics
from elmcvx.errors import ConstraintError
from elmcvx.formulation.knowledge.constraints import Constraint, Relation, SumRelation
from elmcvx.formulation.knowledge.forms import ONE, LinearForm, Signed, collected, times
from elmcvx.formulation.knowledge.operators import COMPARISONS, Term, number

UNMIXED = "Use ell() throughout one constraint, or log_ell() throughout, or mean() throughout."
SENSES: dict[str, Any] = COMPARISONS


@dataclass(frozen=True, eq=False, repr=False)
class Ell(Term):
    """A signed sum of products of powers of constants, over a positive one."""

    top: Signed
    bottom: Signed = ONE

    @classmethod
    def of(cls, value: Any) -> "Ell":
        if isinstance(value, Ell):
            return value
        size = number(value, UNMIXED)
        return cls(
            ((math.copysign(1.0, size), LinearForm((), math.log(abs(size)))),) if size else ()
        )

    @property
    def keys(self) -> tuple[Name, ...]:
        return tuple(name for _, form in self.top + self.bottom for name, _ in form.terms)

    @property
    def is_positive(self) -> bool:
        return bool(self.top) and all(sign > 0 for sign, _ in self.top)

    def apply(self, name: str, left: Any, right: Any) -> Any:
        if name == "pow" and left is self:
            return self._raised(number(right, "Only fixed powers are linear."))
        a, b = Ell.of(left), Ell.of(right)
        if name in SENSES:
            return _compared(a, name, b)
        if name in ("add", "sub"):
            sign = 1.0 if name == "add" else -1.0
            if a.bottom == b.bottom:
                return Ell(collected([*a.top, *((sign * s, form) for s, form in b.top)]), a.bottom)
            tops = times(a.top, b.bottom) + times(b.top, a.bottom, sign)
            return Ell(collected(tops), times(a.bottom, b.bottom))
        if name not in ("mul", "truediv"):
            raise ConstraintError(f"{self} can be added, multiplied, divided, raised and compared.")
        if not (a.top and b.top):
            raise _not_zero(self)
        b = b if name == "mul" else b._raised(-1.0)
        return Ell(times(a.top, b.top), times(a.bottom, b.bottom))

    def _raised(self, power: float) -> "Ell":
        if len(self.top) == 1 and self.bottom == ONE and (self.is_positive or power == -1):
            ((sign, form),) = self.top
            return Ell(((sign, LinearForm().plus(form, power)),))
        if power == -1 and self.is_positive:
            return Ell(self.bottom, self.top)
        raise ConstraintError(
            f"{self} cannot be raised to {power:g}. Any power of a product is fine, and so is "
            "dividing by a sum of positive terms; multiply out anything else."
        )

    def written(self, style: mathematics.Style) -> str:
        top, bottom = (mathematics.signed_sum(part, style) for part in (self.top, self.bottom))
        return top if self.bottom == ONE else mathematics.applied("truediv", [top, bottom], style)


def _not_zero(term: Ell) -> ConstraintError:
    return ConstraintError(
        f"{term} is positive and cannot be compared with or scaled by 0. If the value "
        "underflowed, give its logarithm: log_ell(name) == -997.7."
    )


def _compared(a: Ell, name: str, b: Ell) -> Constraint:
    """Clear the denominators, and move each term to the side on which it is positive."""
    terms = times(a.top, b.bottom) + times(b.top, a.bottom, -1.0)
    if len(terms) > 2 and len(fewer := collected(terms)):
        terms = fewer
    left, right = (tuple(form for sign, form in terms if sign == side) for side in (1, -1))
    if not (a.top and b.top) and not (left and right):
        raise _not_zero(a if a.top else b)
    if not (left and right):
        raise ConstraintError(
            f"{a} {SENSES[name]} {b} sets what is positive against what is zero or negative, so it "
            "always holds or never does. For a logarithm, use log_ell()."
        )
    if len(left) == len(right) == 1:
        return Relation(left[0], SENSES[name], right[0], False)
    return SumRelation(left, SENSES[name], right)


@dataclass(frozen=True, eq=False, repr=False)
class LogEll(Term):
    """A number plus a weighted sum of logs of constants."""

    form: LinearForm

    @property
    def keys(self) -> tuple[Name, ...]:
        return tuple(name for name, _ in self.form.terms)

    def _form_of(self, value: Any) -> LinearForm:
        return value.form if type(value) is type(self) else LinearForm((), number(value, UNMIXED))

    def apply(self, name: str, left: Any, right: Any) -> Any:
        other = right if left is self else left
        if name in ("add", "sub", *SENSES):
            a, b = self._form_of(left), self._form_of(right)
            if name in SENSES:
                return Relation(a, SENSES[name], b, True)
            return type(self)(a.plus(b, 1.0 if name == "add" else -1.0))
        if isinstance(other, Term) or not (name == "mul" or (name == "truediv" and left is self)):
            raise ConstraintError(
                f"A product, power or inverse of {self} is not linear in z; add or scale it."
            )
        factor = number(other, "For a vector, give a list of names.")
        if name == "truediv" and factor == 0:
            raise ConstraintError(f"{self} cannot be divided by 0.")
        return type(self)(LinearForm().plus(self.form, factor if name == "mul" else 1 / factor))

    def written(self, style: mathematics.Style) -> str:
        return mathematics.log_sum(self.form, style)


class Mean(LogEll):
    """A number plus a weighted sum of means. It has the same algebra, and mixes with no other."""
