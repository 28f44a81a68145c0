"""D(z)/n and its derivatives in NumPy.

Everything follows from p_tj = w_tj exp(z_t) / Σ_k w_kj exp(z_k), the chance that draw j came from
density t. The gradient of D is Σ_j p_j − n and its Hessian is Σ_j diag(p_j) − p_j p_jᵀ. Here z
covers the sampled densities only.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from elmcvx.arrays import Array
from elmcvx.sample.matrix import WeightMatrix
from elmcvx.sample.mixture import all_log_divisors
from elmcvx.sample.tiles import FEW_ROWS, Tiles


@dataclass(frozen=True)
class Derivatives:
    """The gradient and Hessian of D/n.

    ``rounding`` is the error in z that its own size makes unavoidable. That of the log-weights
    plays no part: only differences within a column are used, and those that matter are like z's.
    """

    gradient: Array
    hessian: Array
    rounding: float

    def leading(self, count: int) -> "Derivatives":
        """Return those in the first entries, with the others held."""
        return Derivatives(self.gradient[:count], self.hessian[:count, :count], self.rounding)


def value(matrix: WeightMatrix, z: Array) -> float:
    """Return D(z)/n. With unknowns in the weights it has one more sum, as ``joint`` explains."""
    total = all_log_divisors(replace(matrix, factors=None), z).sum()
    for row in matrix.sampled if matrix.fitted else ():
        total -= matrix.read_rows([row], matrix.columns(row)).sum()
    return float(total - matrix.counts[matrix.sampled] @ z) / matrix.n


@np.errstate(under="ignore")
def derivatives(
    tiles: Tiles, z: Array, counts: Array | None = None, hessian: Array | None = None
) -> Derivatives:
    """Differentiate D/n in one pass, or only once if an earlier ``hessian`` will do.

    Given ``counts``, a thinned matrix stands in for one with that many draws of each density. Only
    flows between different densities are summed: subtracting n_t from a sum close to it would lose
    a weak overlap to cancellation, and inflow minus outflow does not.
    """
    matrix = tiles.matrix
    weights = None if counts is None else counts[matrix.sampled] / matrix.counts[matrix.sampled]
    flows = partial(_flows, z=z, weights=weights, has_products=hessian is None)
    if matrix.is_distributed:
        factors = np.ones(len(z))
        inflow, outflow, gram = matrix.total(lambda piece: flows(Tiles(piece, keep=False))[1:])
    else:
        factors, inflow, outflow, gram = flows(tiles)
    n = matrix.n if counts is None else int(counts.sum())
    if hessian is None:
        hessian = gram
        hessian *= -factors / n
        hessian *= factors[:, None]
        np.fill_diagonal(hessian, 0.0)
        np.fill_diagonal(hessian, -hessian.sum(axis=1))
    gradient = (factors * inflow - outflow * (1.0 if weights is None else weights)) / n
    return Derivatives(gradient, hessian, rounding_in(z))


@np.errstate(under="ignore")
def _flows(tiles: Tiles, z: Array, weights: Array | None, has_products: bool) -> tuple[Array, ...]:
    """Return the tiles' factors, and their sums: the flows in and out, and the products of p."""
    found, factors = tiles.at(z)
    inflow, outflow, gram = (
        np.zeros(len(z)),
        np.zeros(len(z)),
        np.zeros((len(z) * has_products,) * 2),
    )
    for tile in found:
        inverse, lost = tile.inverse_totals(factors)
        if weights is not None:
            root = np.sqrt(tile.span.spread(weights[tile.span.owners]))
            inverse *= root
        inflow[tile.rows] += tile.values @ (inverse if weights is None else inverse * root)
        outflow[tile.span.owners] += tile.span.totals(lost)
        if has_products:
            _add_products(gram, tile.rows, tile.unscaled(inverse, tiles.scratch))
    return factors, inflow, outflow, gram


def rounding_in(z: Array) -> float:
    return float(np.finfo(float).eps * (1 + 2 * np.abs(z).max()))


def _add_products(gram: Array, rows: Array, part: Array) -> None:
    run = slice(rows[0], rows[-1] + 1)
    if len(rows) > FEW_ROWS:
        products = part @ part.T
    else:
        # BLAS's general product beats its symmetric one here, in pieces that need no packing. The
        # diagonal is not wanted, so leaving out a row is enough to make NumPy choose it.
        products = np.zeros((len(rows), len(rows)))
        for start in range(0, part.shape[1], width := (1 << 18) // len(rows) ** 2):
            products[1:] += part[1:, start : start + width] @ part[:, start : start + width].T
        products[0] = products[:, 0]
    gram[(run, run) if rows[-1] - rows[0] < len(rows) else np.ix_(rows, rows)] += products
