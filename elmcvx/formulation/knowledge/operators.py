"""What every term shares: Python's operators, and waiting for a CVXPY parameter's value."""

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, ClassVar, NoReturn

import cvxpy as cp
import numpy as np

from elmcvx.arrays import Name
from elmcvx.display.mathematics import LATEX, TEXT, Style, applied
from elmcvx.errors import ConstraintError
from elmcvx.formulation.knowledge.constraints import Constraint

COMPARISONS = {"eq": "==", "le": "<=", "ge": ">="}


def number(value: Any, hint: str) -> float:
    if isinstance(value, np.ndarray) and value.ndim == 0 and not np.ma.is_masked(value):
        value = value.item()
    if not isinstance(value, Real):
        raise ConstraintError(f"Expected a number, not {value!r}. {hint}")
    if not math.isfinite(value):
        raise ConstraintError(
            f"A constraint needs finite numbers, not {value!r}. Leave out a bound that is infinite."
        )
    return float(value)


def waits(value: Any) -> bool:
    """Say whether ``value`` depends on CVXPY parameters, whose values are read at each solve."""
    if isinstance(value, Term):
        return isinstance(value, Pending)
    if isinstance(value, list | tuple):
        return any(map(waits, value))
    if isinstance(value, cp.Expression) and value.variables():
        raise ConstraintError(
            f"{value} has a CVXPY variable, which ell() and log_ell() do not take. Write the whole "
            "constraint in CVXPY, on model.log_ell['a']."
        )
    return isinstance(value, cp.Expression)


def _operator(name: str, reflected: bool = False) -> Callable[["Term", Any], Any]:
    def method(self: "Term", other: Any) -> Any:
        operands = (other, self) if reflected else (self, other)
        if waits(operands):
            pending = Pending(name, operands)
            return Parametric(pending) if name in COMPARISONS else pending
        leader = other if isinstance(other, Term) and other.is_vector > self.is_vector else self
        return leader.apply(name, *operands)

    return method


class Term(cp.Parameter):
    """One side of a constraint.

    A CVXPY parameter on the left of an operator gives way only to its own subclasses. That is the
    sole reason for this base class, none of whose state exists.
    """

    is_vector: ClassVar[bool] = False
    __array_ufunc__ = None  # A NumPy array on the left then defers to our reflected operators.
    __deepcopy__ = __copy__ = None

    def apply(self, name: str, left: Any, right: Any) -> Any:
        """Return ``left`` and ``right``, one of which is this term, under the named operator."""
        raise NotImplementedError

    def written(self, style: Style) -> str:
        raise NotImplementedError

    @property
    def keys(self) -> tuple[Name, ...]:
        raise NotImplementedError

    __add__, __radd__ = _operator("add"), _operator("add", True)
    __sub__, __rsub__ = _operator("sub"), _operator("sub", True)
    __mul__, __rmul__ = _operator("mul"), _operator("mul", True)
    __truediv__, __rtruediv__ = _operator("truediv"), _operator("truediv", True)
    __matmul__, __rmatmul__ = _operator("matmul"), _operator("matmul", True)
    __pow__, __rpow__ = _operator("pow"), _operator("pow", True)
    __eq__, __le__, __ge__ = _operator("eq"), _operator("le"), _operator("ge")

    def __neg__(self) -> Any:
        return self * -1.0

    def __lt__(self, other: Any) -> NoReturn:
        raise ConstraintError(f"An optimum may lie on its bound, so write <=: {self <= other}.")

    def __gt__(self, other: Any) -> NoReturn:
        raise ConstraintError(f"An optimum may lie on its bound, so write >=: {self >= other}.")

    def __ne__(self, other: Any) -> NoReturn:
        raise ConstraintError("!= is not a convex constraint; write ==, <= or >=.")

    def __getitem__(self, key: Any) -> Any:
        raise TypeError(f"{self} is not a vector. For one, give a list of names.")

    @property
    def shape(self) -> NoReturn:
        raise ConstraintError(
            f"CVXPY was given {self}, and cannot read it. Put an expression of parameters on the "
            "right, as in ell('a') <= 2 * cap, or write the whole constraint on model.log_ell."
        )

    def __repr__(self) -> str:
        return self.written(TEXT)

    __str__ = __repr__

    def _repr_latex_(self) -> str:
        return f"${self.written(LATEX)}$"


def _now(operand: Any) -> Any:
    if not waits(operand):
        return operand
    if isinstance(operand, list | tuple):
        return [*map(_now, operand)]
    if isinstance(operand, Pending):
        function = operand.operation
        function = getattr(operator, function) if isinstance(function, str) else function
        return function(*map(_now, operand.operands))
    if operand.value is None:
        raise ConstraintError(f"The parameter {operand} has no value; set it before solving.")
    return operand.value


@dataclass(frozen=True, eq=False, repr=False)
class Pending(Term):
    """An operator's name, or a function, to be applied once the parameters are read."""

    operation: str | Callable[..., Any]
    operands: tuple[Any, ...]

    @property
    def keys(self) -> tuple[Name, ...]:
        return tuple(key for item in self.operands if isinstance(item, Term) for key in item.keys)

    def written(self, style: Style) -> str:
        texts = [_written(operand, style) for operand in self.operands]
        name = self.operation if isinstance(self.operation, str) else "measured"
        return applied(COMPARISONS.get(name, name), texts, style)

    def __getitem__(self, key: Any) -> "Pending":
        return Pending("getitem", (self, key))

    __iter__ = None


def _written(operand: Any, style: Style) -> str:
    if isinstance(operand, Term):
        return operand.written(style)
    if isinstance(operand, Real):
        return style.number(f"{operand:.7g}")
    return style.name(" ".join(str(operand).split()))


@dataclass(frozen=True, eq=False, repr=False)
class Parametric(Constraint):
    """A constraint that holds a CVXPY parameter."""

    pending: Pending

    __eq__, __hash__ = object.__eq__, object.__hash__

    @property
    def keys(self) -> tuple[Name, ...]:
        return tuple(dict.fromkeys(self.pending.keys))

    def now(self) -> Constraint:
        return replace(_now(self.pending), label=self.label)

    def in_ell(self, style: Style = TEXT) -> str:
        return self.pending.written(style)
