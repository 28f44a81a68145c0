"""The words of the language: ``ell``, ``log_ell``, ``mean`` and ``measured``."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from elmcvx.arguments import floats, plain_name
from elmcvx.arrays import Array, Name
from elmcvx.errors import ConstraintError
from elmcvx.knowledge.constraints import Constraint, Measured
from elmcvx.knowledge.expressions import Call, Expression, slots_of
from elmcvx.knowledge.forms import LinearForm, MeanOf
from elmcvx.knowledge.statements import measured_statements
from elmcvx.knowledge.term import Term, aligned, broadcast
from elmcvx.labels import is_default, labels_of


def _by_name(name: Any, make: Callable[[LinearForm], Expression]) -> Term:
    # A tuple can be one density's name, so it is not taken for a list of them.
    is_vector = isinstance(name, list | range) or getattr(name, "ndim", 0) == 1
    if is_vector and not len(name):
        raise ConstraintError("A vector of constants needs at least one name.")
    names = name if is_vector else [name]
    return Term(tuple(make(LinearForm.of(plain_name(one))) for one in names), is_vector)


def ell(name: Name | list[Name]) -> Term:
    """Return a density's normalising constant, as a term. A list of names gives a vector.

    Examples
    --------
    >>> ell("heavy") <= 10 * ell("target")
    ℓ[heavy] ≤ 10·ℓ[target]
    >>> sum(ell(["left", "right"])) == 1
    ℓ[left] + ℓ[right] = 1
    """
    return _by_name(name, lambda form: Call("exp", (form,)))


def log_ell(name: Name | list[Name]) -> Term:
    """Return the log of a density's normalising constant, as a term.

    A list of names gives a vector, which a matrix may multiply with ``@``.

    Examples
    --------
    >>> log_ell("heavy") == -997.7
    log ℓ[heavy] = -997.7
    """
    return _by_name(name, lambda form: form)


def mean(
    values: ArrayLike | Callable[[Array], ArrayLike],
    density: Name,
    *,
    symbol: str = "h",
    part: Name = None,
) -> Term:
    """Return the mean of some values under a density, as a term.

    Parameters
    ----------
    values : array of shape (n,) or (n, k), or a function
        One number for each draw, in the order of the model's columns; k columns give a vector. In a
        ``Scheme`` it is a function of the points.
    density : name
    symbol : str
        What to call the values in print.
    part : label, optional
        In a network, the part whose draws these are. It is needed if several have the density.

    Examples
    --------
    >>> mean([0.3, -1.2, 0.8], "a", symbol="x") == 0
    E[x | a] = 0
    """

    def form(column: Any, label: str) -> LinearForm:
        if not callable(column):
            column = column.copy()
            column.flags.writeable = False
        return LinearForm.of(
            MeanOf(column, plain_name(density), label, plain_name(part), labels_of(values))
        )

    given = values if callable(values) else floats(values, "The values of a mean")
    if not callable(given) and np.asarray(values).dtype == bool:
        given = given.astype(bool)  # An indicator that no draw shows is not the constant 0 or 1.
    if callable(given) or given.ndim != 2:
        return Term((form(given, str(symbol)),))
    if not 0 < given.shape[1] <= len(given):
        raise ConstraintError(
            f"The values of a mean have shape {given.shape}. Give a row for each draw, and a "
            "column for each mean."
        )
    symbols = labels_of(values, axis=1)
    if symbols is None or is_default(symbols):
        symbols = [f"{symbol}{k}" for k in range(given.shape[1])]
    return Term(tuple(map(form, given.T, symbols)), is_vector=True)


def measured(
    term: Term | Sequence[Term],
    value: Any,
    std_error: Any = None,
    *,
    covariance: ArrayLike | None = None,
) -> Constraint:
    """Return the knowledge that a measurement of ``term``, made elsewhere, gave ``value``.

    The error is taken to be normal. For a positive function of constants, such as ``ell("a")`` or
    a share, it is normal in logs, of size std_error / value.

    Parameters
    ----------
    term : a term, a vector of terms, or a list of them
    value : one number for each
    std_error : float or array
        One number, or one for each term, if the errors are independent.
    covariance : array, shape (k, k)
        In place of ``std_error``, if the errors are correlated.

    Examples
    --------
    >>> measured(log_ell("b"), 0.02, std_error=0.01)
    log ℓ[b] = 0.02 ± 0.01
    """
    terms = term if isinstance(term, list | tuple) and term else [term]
    if not all(isinstance(one, Term) for one in terms):
        raise ConstraintError(
            f"What is measured must be an ell(), log_ell() or mean(), not {term!r}."
        )
    if (std_error is None) == (covariance is None):
        raise ConstraintError("Give a measurement its std_error, or else its covariance.")
    correlations = None
    if covariance is not None:
        for axis in (0, 1):
            covariance = aligned(covariance, term, "covariance", axis)
        std_error, correlations = _split(covariance, len(broadcast(term)[0]))
    entries, is_vector = broadcast(term, value, std_error)
    own, values, errors = zip(*entries)
    found = Measured(own, values, errors, correlations=correlations, is_vector=is_vector)
    if not slots_of(*found.terms, *found.values, *found.errors):
        measured_statements(found, owner=0)  # It refuses what is wrong, here and not at the solve.
    return found


def _split(covariance: ArrayLike, size: int) -> tuple[Any, tuple[tuple[float, ...], ...] | None]:
    """Return the standard errors and the correlations."""
    matrix = np.atleast_2d(floats(covariance, "covariance"))
    if matrix.shape != (size, size) or not np.isfinite(matrix).all() or matrix.diagonal().min() < 0:
        raise ConstraintError(
            f"covariance must be a finite {size} × {size} matrix with no negative variance, but "
            f"has shape {matrix.shape}. For independent errors, give std_error."
        )
    errors = np.sqrt(matrix.diagonal())
    units = np.where(errors > 0, errors, 1.0)
    matrix = matrix / units / units[:, None]
    if np.abs(matrix - matrix.T).max() > 1e-6 or np.linalg.eigvalsh(matrix)[0] < -1e-6:
        raise ConstraintError("covariance must be symmetric and positive semidefinite.")
    return (errors[0], None) if size == 1 else (errors, tuple(map(tuple, matrix.tolist())))
