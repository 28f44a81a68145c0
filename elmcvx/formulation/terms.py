"""The constraint language: ``ell`` and ``log_ell``.

A product of powers of constants is a sum in logs, so both kinds of term are one linear form in
log ℓ, and comparing two terms gives a constraint that is linear in z.
"""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any, ClassVar, NoReturn

import numpy as np

from elmcvx.arrays import Name
from elmcvx.display import mathematics
from elmcvx.errors import ConstraintError
from elmcvx.formulation.constraints import Constraint, LinearForm, Relation, Sense
from elmcvx.formulation.names import plain_name


def ell(name: Name) -> "Ell":
    """Return the normalising constant of a density, to multiply, divide, raise and compare.

    Examples
    --------
    >>> ell("heavy") <= 10 * ell("target")
    ℓ[heavy] ≤ 10·ℓ[target]
    """
    return Ell(LinearForm(((plain_name(name), 1.0),)))


def log_ell(name: Name) -> "LogEll":
    """Return the log of a density's normalising constant, to add, scale and compare.

    Examples
    --------
    >>> log_ell("heavy") == -997.7
    log ℓ[heavy] = -997.7
    """
    return LogEll(ell(name).form)


def _number(value: Any, hint: str) -> float:
    if isinstance(value, np.ndarray) and value.ndim == 0 and not np.ma.is_masked(value):
        value = value.item()
    if not isinstance(value, Real):
        raise ConstraintError(f"Expected a number, not {value!r}. {hint}")
    if not math.isfinite(value):
        raise ConstraintError(
            f"A constraint needs finite numbers, not {value!r}. Leave out a bound that is infinite."
        )
    return float(value)


@dataclass(frozen=True, eq=False, repr=False)
class _Term:
    form: LinearForm
    in_logs: ClassVar[bool]
    __array_ufunc__ = None  # A NumPy scalar on the left then defers to our reflected operators.

    def _form_of(self, other: Any) -> LinearForm:
        raise NotImplementedError

    def _relate(self, sense: Sense, other: Any) -> Constraint:
        return Relation(self.form, sense, self._form_of(other), self.in_logs)

    def __eq__(self, other: Any) -> Constraint:  # type: ignore[override]
        return self._relate("==", other)

    def __le__(self, other: Any) -> Constraint:
        return self._relate("<=", other)

    def __ge__(self, other: Any) -> Constraint:
        return self._relate(">=", other)

    def __lt__(self, other: Any) -> NoReturn:
        raise ConstraintError(f"An optimum may lie on its bound, so write <=: {self <= other}.")

    def __gt__(self, other: Any) -> NoReturn:
        raise ConstraintError(f"An optimum may lie on its bound, so write >=: {self >= other}.")

    def __ne__(self, other: Any) -> NoReturn:
        raise ConstraintError("!= is not a convex constraint; write ==, <= or >=.")

    def _written(self, style: mathematics.Style) -> str:
        return (mathematics.log_sum if self.in_logs else mathematics.product)(self.form, style)

    def __repr__(self) -> str:
        return self._written(mathematics.TEXT)

    def _repr_latex_(self) -> str:
        return f"${self._written(mathematics.LATEX)}$"


class Ell(_Term):
    """A positive number times a product of powers of constants."""

    in_logs = False

    def _form_of(self, other: Any) -> LinearForm:
        if isinstance(other, Ell):
            return other.form
        number = _number(other, "Use ell() throughout one constraint, or log_ell() throughout.")
        if number == 0:
            raise ConstraintError(
                f"{self} is positive and cannot be compared with or scaled by 0. If the value "
                "underflowed, give its logarithm: log_ell(name) == -997.7."
            )
        if number < 0:
            raise ConstraintError(
                f"{self} is positive, but {number:g} is negative. For a logarithm, use log_ell()."
            )
        return LinearForm(constant=math.log(number))

    def __mul__(self, other: Any) -> "Ell":
        return Ell(self.form.plus(self._form_of(other)))

    __rmul__ = __mul__

    def __truediv__(self, other: Any) -> "Ell":
        return Ell(self.form.plus(self._form_of(other), -1.0))

    def __rtruediv__(self, other: Any) -> "Ell":
        return Ell(self._form_of(other).plus(self.form, -1.0))

    def __pow__(self, power: Any) -> "Ell":
        return Ell(LinearForm().plus(self.form, _number(power, "Only fixed powers are linear.")))

    def __add__(self, other: Any = None) -> NoReturn:
        raise ConstraintError(
            f"A sum or difference with {self} is not linear in z, which holds logarithms. Use "
            "products, ratios and powers. An upper bound on a sum is convex, and can be written "
            "in CVXPY: cp.log_sum_exp(model.log_ell[[0, 1]]) <= np.log(bound)."
        )

    __radd__ = __sub__ = __rsub__ = __neg__ = __add__


class LogEll(_Term):
    """A number plus a weighted sum of logs of constants."""

    in_logs = True

    def _form_of(self, other: Any) -> LinearForm:
        if isinstance(other, LogEll):
            return other.form
        hint = "Use log_ell() throughout one constraint, or ell() throughout."
        return LinearForm(constant=_number(other, hint))

    def __add__(self, other: Any) -> "LogEll":
        return LogEll(self.form.plus(self._form_of(other)))

    __radd__ = __add__

    def __sub__(self, other: Any) -> "LogEll":
        return LogEll(self.form.plus(self._form_of(other), -1.0))

    def __rsub__(self, other: Any) -> "LogEll":
        return -self + other

    def __mul__(self, factor: Any) -> "LogEll":
        hint = "A product of logarithms is not linear in z."
        return LogEll(LinearForm().plus(self.form, _number(factor, hint)))

    __rmul__ = __mul__

    def __truediv__(self, divisor: Any) -> "LogEll":
        number = _number(divisor, "A ratio of logarithms is not linear in z.")
        if number == 0:
            raise ConstraintError(f"{self} cannot be divided by 0.")
        return self * (1 / number)

    def __neg__(self) -> "LogEll":
        return self * -1.0

    def __pow__(self, other: Any) -> NoReturn:
        raise ConstraintError(f"A power or inverse of {self} is not linear in z; add or scale it.")

    __rtruediv__ = __pow__
