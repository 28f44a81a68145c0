"""D(z)/n and its derivatives in NumPy.

Everything follows from p_tj = w_tj exp(z_t) / Σ_k w_kj exp(z_k), the chance that draw j came from
density t. The gradient of D is Σ_j p_j − n and its Hessian is Σ_j diag(p_j) − p_j p_jᵀ. Here z
covers the sampled densities only.
"""

from dataclasses import dataclass

import numpy as np

from elmcvx.arrays import Array
from elmcvx.formulation.matrix import WeightMatrix


@dataclass(frozen=True)
class Derivatives:
    """The gradient and Hessian of D/n.

    ``rounding`` is the error in z that the size of the log-weights makes unavoidable.
    """

    gradient: Array
    hessian: Array
    rounding: float

    @classmethod
    def from_sums(cls, flows: Array, gram: Array, n: int, largest: float) -> "Derivatives":
        """Build from flows[a, b] = Σ p_bj over a's draws, and gram = Σ_j p_j p_jᵀ.

        Only off-diagonal entries are used. Subtracting n_t from a sum close to it would lose a
        weak overlap to cancellation; inflow minus outflow does not.
        """
        between = ~np.eye(len(gram), dtype=bool)
        flows, gram = flows * between, gram * between
        with np.errstate(under="ignore"):
            return cls(
                (flows.sum(axis=0) - flows.sum(axis=1)) / n,
                (np.diag(gram.sum(axis=1)) - gram) / n,
                float(np.finfo(float).eps * largest),
            )


def memberships(
    log_weights: Array, z: Array, rows: slice | Array = slice(None)
) -> tuple[Array, Array, Array]:
    """Return p for a block, and Σ_k w_kj exp(z_k) over ``rows``, as ``total * exp(top)``."""
    p = log_weights + z[:, None]
    top = p[rows].max(axis=0)
    p -= top
    with np.errstate(under="ignore"):
        np.exp(p, out=p)
        total = p[rows].sum(axis=0)
        p *= 1 / total
    return p, top, total


def log_mixture(log_weights: Array, z: Array) -> Array:
    """Return log Σ_k w_kj exp(z_k) for each column of a block."""
    _, top, total = memberships(log_weights, z)
    return top + np.log(total)


def value(matrix: WeightMatrix, z: Array) -> float:
    """Return D(z)/n."""
    blocks = (matrix.of_sampled(matrix.read(columns)) for columns in matrix.all_blocks())
    total = sum(log_mixture(block, z).sum() for block in blocks)
    return float(total - matrix.counts[matrix.sampled] @ z) / matrix.n


@np.errstate(under="ignore")
def derivatives(matrix: WeightMatrix, z: Array, counts: Array | None = None) -> Derivatives:
    """Differentiate D/n in one pass.

    Given ``counts``, a thinned matrix stands in for one with that many draws of each density.
    """
    counts = matrix.counts if counts is None else counts
    flows, gram, largest = np.zeros((len(z), len(z))), np.zeros((len(z), len(z))), 0.0
    for k, row in enumerate(matrix.sampled):
        weight = counts[row] / matrix.counts[row]
        for columns in matrix.blocks(row):
            block = matrix.of_sampled(matrix.read(columns))
            sums, products, size = _quick_sums(block, z, k) or _safe_sums(block, z)
            flows[k] += weight * sums
            gram += weight * products
            largest = max(largest, size)
    return Derivatives.from_sums(flows, gram, int(counts.sum()), largest + np.abs(z).max())


def _safe_sums(block: Array, z: Array) -> tuple[Array, Array, float]:
    """Return Σ p and Σ p pᵀ over a block, and the size of the logs behind them."""
    p, top, _ = memberships(block, z)
    return p.sum(axis=1), p @ p.T, np.abs(top).max()


def _quick_sums(block: Array, z: Array, own: int) -> tuple[Array, Array, float] | None:
    """The same in fewer sweeps, by dividing by the drawing density; None if that could overflow."""
    if np.ptp(z) > 100:
        return None
    p, factors = block - block[own], np.exp(z - z[own])
    with np.errstate(over="ignore"):
        total = factors @ np.exp(p, out=p)
    if not total.max() < 1e100:
        return None
    inverse = 1 / total
    sums = factors * (p @ inverse)
    p *= inverse
    return sums, p @ p.T * factors * factors[:, None], np.abs(block[own]).max()
