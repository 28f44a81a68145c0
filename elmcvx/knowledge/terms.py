"""The words of the language: ``ell``, ``log_ell``, ``mean`` and ``measured``."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from elmcvx.arguments import doubt_a_mask, floats, numeric
from elmcvx.arrays import Array, Name
from elmcvx.errors import ConstraintError
from elmcvx.knowledge.constraints import Constraint, Measured
from elmcvx.knowledge.estimating import Column, EstimatingFunction
from elmcvx.knowledge.expressions import Call, Expression, slots_of
from elmcvx.knowledge.families import Along, namings_of_densities
from elmcvx.knowledge.forms import LinearForm, MeanOf
from elmcvx.knowledge.statements import measured_statements
from elmcvx.knowledge.term import Term, align_operand, broadcast, term_of
from elmcvx.labels import by_entry, is_default, labels_of, plain_name


def _by_name(name: Any, make: Callable[[LinearForm], Expression]) -> Term:
    name = name.members if isinstance(name, Along) else name
    # A tuple can be one density's name, so it is not taken for a list of them.
    is_vector = isinstance(name, list | range) or getattr(name, "ndim", 0) == 1
    if is_vector and not len(name):
        raise ConstraintError("A vector of constants needs at least one name.")
    names = name if is_vector else [name]
    return term_of((make(LinearForm.of(plain_name(one))) for one in names), is_vector)


def ell(name: Name | list[Name]) -> Any:
    """Return a density's normalising constant, as a term.

    Parameters
    ----------
    name : name, list of names, or family
        The density. A list or a family gives a vector.

    Returns
    -------
    Term
        A quantity to estimate, or to compare in a constraint.

    Examples
    --------
    >>> ell("heavy") <= 10 * ell("target")
    ℓ[heavy] ≤ 10·ℓ[target]
    >>> sum(ell(["left", "right"])) == 1
    ℓ[left] + ℓ[right] = 1
    """
    return _by_name(name, lambda form: Call("exp", (form,)))


def log_ell(name: Name | list[Name]) -> Any:
    """Return the log of a density's normalising constant, as a term.

    A list of names gives a vector, which a matrix may multiply with ``@``.

    Parameters
    ----------
    name : name, list of names, or family
        The density. A list or a family gives a vector.

    Returns
    -------
    Term
        A quantity to estimate, or to compare in a constraint.

    Examples
    --------
    >>> log_ell("heavy") == -997.7
    log ℓ[heavy] = -997.7
    """
    return _by_name(name, lambda form: form)


def mean(
    values: ArrayLike | Callable[[Array], ArrayLike],
    density: Any,
    *,
    at: Any = None,
    symbol: str = "h",
    part: Name = None,
) -> Term:
    """Return the mean of some values under a density, as a term.

    Parameters
    ----------
    values : array of shape (n,) or (n, k), or a function
        One number for each draw, in the order of the model's columns; k columns give a vector. In a
        ``Scheme`` it is a function of the points.
    density : name, list of names, family or log-weights
        A list or a family gives a vector. Log-weights have one number for each draw.
    at : CVXPY variable, optional
        An unknown. ``values`` is then a smooth function that takes a value of it, and returns the
        array. The search starts at the variable's value, or else at 0.
    symbol : str
        What to call the values in print.
    part : label, optional
        In a network, the part whose draws these are. It is needed if several have the density.

    Returns
    -------
    Term
        A quantity to estimate, or to compare in a constraint.

    Examples
    --------
    >>> mean([0.3, -1.2, 0.8], "a", symbol="x") == 0
    E[x | a] = 0
    """
    if at is None:
        return _means(values, density, symbol, part)
    function = EstimatingFunction.of(values, at)
    return _means(function(function.start), density, symbol, part, source=function)


def _means(
    values: Any,
    density: Any,
    symbol: str,
    part: Name,
    change: Callable[[Any], Any] | None = None,
    source: EstimatingFunction | None = None,
) -> Term:
    """Return the means of each column of values, or of what ``change`` makes of them.

    If a ``source`` gave the values, they show only its shape, and the means are its own.
    """
    draws = 0 if callable(values) else len(np.atleast_1d(numeric(values, "The values of a mean")))
    names, is_family = densities_in(density, draws, part)
    if is_family and not source:
        values = by_entry(values, namings_of_densities(names), "The table of values", axis=1)
    columns: list[Any]
    columns, is_vector = ([values], False) if callable(values) else _columns(values, change)
    columns = [Column(source, k) for k in range(len(columns))] if source else columns
    if is_vector and is_family and len(columns) != len(names):
        raise ConstraintError(
            f"There are {len(columns)} columns of values and {len(names)} densities. Give one of "
            "either, or as many of each."
        )
    headers = labels_of(values, axis=1)
    if headers is None or is_default(headers):
        headers = [None] * len(columns)
    symbols = [f"{symbol}{k}" for k in range(len(columns))] if is_vector else [str(symbol)]
    keys = (
        MeanOf(
            values=columns[j],
            density=names[k * is_family],
            symbol=symbols[j] if headers[j] is None else headers[j],
            part=plain_name(part),
            labels=labels_of(values),
            column=headers[j],
        )
        for k in range(max(len(columns), len(names)))
        for j in [k * is_vector]
    )
    return term_of(map(LinearForm.of, keys), is_vector or is_family)


def _columns(values: Any, change: Callable[[Array], Array] | None) -> tuple[list[Array], bool]:
    """Return read-only copies of some means' values, and whether they are a table."""
    given = numeric(values, "The values of a mean")
    given = change(given.astype(float)) if change else given
    # An indicator stays one, since one that no draw shows is not the constant 0 or 1.
    table = np.array(given.T, dtype=bool if given.dtype == bool else float, order="C")
    table.flags.writeable = False
    if given.ndim != 2:
        return [table.T], False
    if not 0 < given.shape[1] <= len(given):
        raise ConstraintError(
            f"The values of a mean have shape {given.shape}. Give a row for each draw, and a "
            "column for each mean."
        )
    return [*table], True


def densities_in(density: Any, draws: int, part: Name) -> tuple[list[Name], bool]:
    """Return the names that stand for one density or several, and whether they make a vector."""
    if isinstance(density, Along):
        return [*density.members], True
    if not (isinstance(density, list | range) or getattr(density, "ndim", 0) > 0):
        return [plain_name(density)], False
    if not len(density):
        raise ConstraintError("A vector of means needs at least one density.")
    first = next(iter(np.asarray(density) if hasattr(density, "ndim") else density))
    is_table = isinstance(first, list) or getattr(first, "ndim", 0) > 0
    if is_table or (len(density) == draws and isinstance(first, float | np.floating)):
        doubt_a_mask(floats(density, "log_weights"), "log_weights")
        return [*Along.of_rows(density, part).members], is_table
    return [*map(plain_name, density)], True


def variance(values: Any, density: Any, *, symbol: str = "h", part: Name = None) -> Term:
    """Return the variance of some values under a density, as a term.

    The values are first centred on their median, so an offset cannot spoil the answer.

    Parameters
    ----------
    values : array of shape (n,) or (n, k), or a function
    density : name, list of names, family or log-weights
    symbol : str
    part : label, optional
        All four are as for ``mean``.

    Returns
    -------
    term
        A vector if there are several columns or several densities.
    """
    names, is_family = densities_in(density, 0 if callable(values) else len(values), part)
    under = names if is_family else names[0]
    squares = partial(_square_of, values) if callable(values) else values
    second = _means(squares, under, f"({symbol} - c)²", part, lambda x: np.square(_centre(x)))
    return second - _means(values, under, f"{symbol} - c", part, _centre) ** 2


def _centre(values: Array) -> Array:
    return values - np.ma.filled(np.ma.median(np.ma.masked_invalid(values), axis=0), 0.0)


def _square_of(function: Callable[[Array], ArrayLike], points: Array) -> Array:
    return np.square(function(points))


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
    term : a term or an unknown, a vector of them, or a list
    value : one number for each
    std_error : float or array
        One number, or one for each term, if the errors are independent.
    covariance : array, shape (k, k)
        In place of ``std_error``, if the errors are correlated.

    Returns
    -------
    Constraint
        Knowledge to pass to ``solve``.

    Examples
    --------
    >>> measured(log_ell("b"), 0.02, std_error=0.01)
    log ℓ[b] = 0.02 ± 0.01
    """
    terms = term if isinstance(term, list | tuple) and term else [term]
    if not all(isinstance(one, Term | cp.Expression) for one in terms):
        raise ConstraintError(
            f"What is measured must be an ell(), log_ell(), mean() or unknown, not {term!r}."
        )
    if (std_error is None) == (covariance is None):
        raise ConstraintError("Give a measurement its std_error, or else its covariance.")
    correlations = None
    if covariance is not None:
        for axis in (0, 1):
            covariance = align_operand(covariance, term, "covariance", axis)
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
