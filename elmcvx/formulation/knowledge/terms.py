"""The words of the language: ``ell``, ``log_ell``, ``mean`` and ``measured``."""

import math
from collections.abc import Callable
from typing import Any

from numpy.typing import ArrayLike

from elmcvx.arguments import floats, real
from elmcvx.arrays import Array, Name
from elmcvx.errors import ConstraintError
from elmcvx.formulation.knowledge.constraints import Constraint, Measured, Rows
from elmcvx.formulation.knowledge.forms import LinearForm, MeanOf
from elmcvx.formulation.knowledge.operators import Parametric, Pending, Term, number, waits
from elmcvx.formulation.knowledge.scalars import Ell, LogEll, Mean
from elmcvx.formulation.knowledge.vectors import Vector
from elmcvx.formulation.names import plain_name


def _by_name(name: Any, make: Callable[[LinearForm], Term]) -> Any:
    # A tuple can be one density's name, so it is not taken for a list of them.
    if not (isinstance(name, list | range) or getattr(name, "ndim", 0) == 1):
        return make(LinearForm(((plain_name(name), 1.0),)))
    if not len(name):
        raise ConstraintError("A vector of constants needs at least one name.")
    return Vector(tuple(make(LinearForm(((plain_name(one), 1.0),))) for one in name))


def ell(name: Name | list[Name]) -> Any:
    """Return a density's normalising constant, to add, multiply, divide, raise and compare.

    A list of names gives a vector.

    Examples
    --------
    >>> ell("heavy") <= 10 * ell("target")
    ℓ[heavy] ≤ 10·ℓ[target]
    >>> sum(ell(["left", "right"])) == 1
    ℓ[left] + ℓ[right] = 1
    """
    return _by_name(name, lambda form: Ell(((1.0, form),)))


def log_ell(name: Name | list[Name]) -> Any:
    """Return the log of a density's normalising constant, to add, scale and compare.

    A list of names gives a vector, which a matrix may multiply with ``@``.

    Examples
    --------
    >>> log_ell("heavy") == -997.7
    log ℓ[heavy] = -997.7
    """
    return _by_name(name, LogEll)


def mean(
    values: ArrayLike | Callable[[Array], ArrayLike], density: Name, *, symbol: str = "h"
) -> Any:
    """Return the mean of ``values`` under a density, to add, scale and compare.

    ``values`` has one number for each draw, in the order of the model's columns. In a ``Scheme`` it
    is a function of the points. ``symbol`` is what to call it in print.

    Examples
    --------
    >>> mean([0.3, -1.2, 0.8], "a", symbol="x") == 0
    E[x | a] = 0
    """
    if not callable(values):
        values = floats(values, "The values of a mean").copy()
        values.flags.writeable = False
    return Mean(LinearForm(((MeanOf(values, plain_name(density), str(symbol)), 1.0),)))


def measured(term: Any, value: Any, std_error: Any) -> Constraint:
    """Return the knowledge that an independent measurement of ``term`` gave ``value``.

    The error is taken to be normal. For ``ell`` it is normal in logs, of size std_error / value.

    Examples
    --------
    >>> measured(log_ell("b"), 0.02, std_error=0.01)
    log ℓ[b] = 0.02 ± 0.01
    """
    if not isinstance(term, Term):
        raise ConstraintError(
            f"What is measured must be an ell(), log_ell() or mean(), not {term!r}."
        )
    if waits((term, value, std_error)):
        return Parametric(Pending(measured, (term, value, std_error)))
    if isinstance(term, Vector):
        return Rows(tuple(map(measured, term, term.spread(value), term.spread(std_error))))
    size, error = number(value, "A measurement is one number."), real(std_error, "std_error")
    if not 0 <= error < math.inf:
        raise ConstraintError(f"std_error must be finite and not negative, but is {error:g}.")
    if isinstance(term, Ell) and not (term.is_positive and size > 0):
        raise ConstraintError(f"{term} is measured in logs, so it and its value must be positive.")
    return Measured(term == size, error / size if isinstance(term, Ell) else error, error)
