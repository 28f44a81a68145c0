"""Correlation matrices: checking one, and finding the one that gives Pearson's correlations."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from elmcvx.arguments import floats
from elmcvx.arrays import Array
from elmcvx.errors import InputError
from elmcvx.labels import is_default, labels_of
from elmcvx.samplers.laws.columns import Columns
from elmcvx.samplers.laws.marginal import Marginal

ORDERS = 300
"""Hermite polynomials in an expansion. Discrete marginals need this many near ρ = ±1."""
NORMAL_GRID = np.linspace(-16, 16, 32_001)


def checked_correlation(correlation: Any, columns: Columns, what: str = "correlation") -> Array:
    """Return the matrix over the random inputs. It may have rows for the constants too."""
    matrix, d = floats(correlation, what), len(columns.random)
    axes = [labels_of(correlation, axis) for axis in (0, 1)]
    # An axis with no labels of its own, as the rows of a polars frame, has those of the other.
    named = [[*own] for own in axes if own is not None and not is_default(own)]
    if named and matrix.shape == (len(named[0]), len(named[-1])):
        first, second = named[0], named[-1]
        wanted = columns.labels if columns.names or {*first} == {*columns.labels} else first
        if missing := [name for name in wanted if name not in first or name not in second]:
            raise InputError(f"{what} is labelled, but has no row and column for {missing[0]!r}.")
        matrix = matrix[np.ix_(*([*map(own.index, wanted)] for own in (first, second)))]
    if matrix.shape == (len(columns.given),) * 2:
        matrix = columns.random_part(columns.random_part(matrix).T)
    if matrix.shape != (d, d):
        raise InputError(
            f"{what} has shape {matrix.shape}, but there are {d} marginals. Give a {d} × {d} "
            f"matrix; one ρ for all pairs is ρ + (1 - ρ) * np.eye({d})."
        )
    if not np.isfinite(matrix).all() or np.abs(matrix - matrix.T).max() > 1e-7:
        raise InputError(f"{what} must be finite and symmetric; try (R + R.T) / 2.")
    if np.abs(np.diag(matrix) - 1).max() > 1e-7:
        raise InputError(
            f"{what} must have ones on its diagonal. For a covariance matrix, divide by the "
            "standard deviations and put those in the marginals."
        )
    matrix = (matrix + matrix.T) / 2
    if (least := np.linalg.eigvalsh(matrix)[0]) < -1e-7:
        raise InputError(
            f"{what} is not positive semidefinite: its least eigenvalue is {least:.3g}. "
            "Shrink it towards the identity, (1 - a) * R + a * np.eye(d)."
        )
    matrix.flags.writeable = False
    return matrix


def _hermite(marginal: Marginal) -> tuple[Array, Array]:
    """Return a standardised marginal on the grid, times √mass, and its Hermite coefficients."""
    if marginal.tail_index >= 0.499 or marginal.left_tail_index >= 0.499:
        raise InputError(f"{marginal.label} has no finite variance, and so no Pearson correlation.")
    u = NORMAL_GRID
    root = np.exp(-(u**2) / 4) / np.linalg.norm(np.exp(-(u**2) / 4))
    # Each cell is averaged, so that a discrete marginal's jumps fall where they should.
    x = marginal.from_normal(u[:, None] + np.linspace(-0.475e-3, 0.475e-3, 20)).mean(axis=1)
    x = (x - x @ root**2) * root
    x /= np.abs(x).max()  # So that its squares stay in range.
    x /= np.linalg.norm(x)
    before, last, found = 0 * root, root, np.empty(ORDERS)
    for k in range(ORDERS):
        before, last = last, (u * last - np.sqrt(k) * before) / np.sqrt(k + 1)
        found[k] = x @ last
    return x, found


@np.errstate(under="ignore")
def copula_correlation(marginals: Iterable[Any] | Mapping[str, Any], pearson: ArrayLike) -> Array:
    """Return the correlation of the Gaussian copula under which the inputs have these Pearson ones.

    By Mehler's formula the Pearson correlation of two inputs is Σ a_k b_k ρ^k, where a and b are
    their coefficients in Hermite's polynomials. It rises with ρ, so bisection finds each pair.

    Parameters
    ----------
    marginals : list or dict of distributions
        The inputs, as an event takes them.
    pearson : array of shape (d, d)
        The correlations that the inputs themselves should have.

    Returns
    -------
    array of shape (d, d)
        The matrix to pass as an event's ``correlation``.
    """
    columns = Columns.of(marginals)
    laws = columns.marginals
    wanted = checked_correlation(pearson, columns, "pearson")
    distinct = list(dict.fromkeys(laws))
    values, coefficients = map(np.array, zip(*map(_hermite, distinct)))
    rows, others = np.nonzero(np.triu(wanted, 1))
    kinds = np.array([*map(distinct.index, laws)])
    pairs = np.column_stack([kinds[rows], kinds[others], wanted[rows, others]])
    pairs, places = np.unique(pairs, axis=0, return_inverse=True)
    a = pairs[:, 0].astype(int)
    b = pairs[:, 1].astype(int)
    goal = pairs[:, 2]
    lows, highs = (values @ values[:, ::-1].T)[a, b], (values @ values.T)[a, b]
    if (is_wrong := ((goal < lows - 1e-6) | (goal > highs + 1e-6))[places.ravel()]).any():
        k = int(is_wrong.argmax())
        pair = (columns.labels[rows[k]], columns.labels[others[k]])
        at = places.ravel()[k]
        raise InputError(
            f"Inputs {pair[0]} and {pair[1]} can have a Pearson correlation only from "
            f"{lows[at]:.4g} to {highs[at]:.4g}, under any copula, and not {goal[at]:g}."
        )
    products = (coefficients[a] * coefficients[b]).T
    rho = np.zeros(len(goal))
    for step in 0.5 ** np.arange(1, 45):
        rho += np.where(rho * np.polyval(products[::-1], rho) < goal, step, -step)
    found = np.eye(len(laws))
    found[rows, others] = found[others, rows] = rho[places.ravel()]
    if (least := np.linalg.eigvalsh(found)[0]) < -1e-7:
        raise InputError(
            "Each pair can have its Pearson correlation, but no Gaussian copula gives them all: "
            f"the least eigenvalue would be {least:.3g}. Shrink them towards 0."
        )
    return found
