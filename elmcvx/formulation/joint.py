"""D as a function of z and of the unknowns β in the sampled densities' log-weights.

    D(z, β) = Σ_j log Σ_t w_t(X_j; β) exp(z_t) − Σ_t n_t z_t − Σ_j log w_t(j)(X_j; β),

where t(j) drew X_j. With log w affine in β it is still a sum of log-sum-exps. It is minus the log
of the chance that each draw came from the density that drew it, so with two densities it is the
loss of logistic regression. Let Q_tj be the slope of log w_t(X_j), and Q̄_j = Σ_t p_tj Q_tj. Then

    −∂D/∂β = Σ_j (Q_t(j)j − Q̄_j),   the sum of the draws' scores,
    ∂²D/∂β∂βᵀ = Σ_j Σ_t p_tj (Q_tj − Q̄_j)(Q_tj − Q̄_j)ᵀ,
    ∂²D/∂β∂z_t = Σ_j p_tj (Q_tj − Q̄_j).
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from elmcvx.arrays import Array
from elmcvx.formulation.objective import Derivatives, derivatives
from elmcvx.sample.matrix import BLOCK_ENTRIES, LEAST_COLUMNS, WeightMatrix
from elmcvx.sample.mixture import memberships
from elmcvx.sample.tiles import Tiles

COLLINEAR = 1e-13
"""A direction with less than this share of its entries' own curvature is one that D cannot feel."""


def sampled_slopes(matrix: WeightMatrix, columns: slice) -> Array:
    """Return Q for some columns, in the units of y, with shape (sampled, fitted, columns)."""
    found = np.zeros((len(matrix.sampled), matrix.fitted, columns.stop - columns.start))
    for row, places, table in matrix.blocks_of_slopes:
        if matrix.counts[row]:
            own = found[matrix.sampled.searchsorted(row)]
            own[places] = table[:, columns] * matrix.units[places, None]
    return found


def pieces(matrix: WeightMatrix) -> Iterator[tuple[int, slice]]:
    """Yield runs of columns whose slopes fit the cache, each after the density that drew it."""
    width = max(BLOCK_ENTRIES // (len(matrix.sampled) * matrix.fitted), 2 * LEAST_COLUMNS)
    for owner, own in enumerate(map(matrix.columns, matrix.sampled)):
        for start in range(own.start, own.stop, width):
            yield owner, slice(start, min(start + width, own.stop))


@dataclass(frozen=True, eq=False)
class Scores:
    """Each draw's score, and the second derivatives of D/n that involve β, under any factors."""

    values: Array
    cross: Array
    curvature: Array

    @classmethod
    @np.errstate(under="ignore")
    def of(cls, matrix: WeightMatrix, z: Array) -> "Scores":
        values = np.empty((matrix.fitted, matrix.n))
        cross, curvature = np.zeros((len(z), matrix.fitted)), np.zeros((matrix.fitted,) * 2)
        for owner, columns in pieces(matrix):
            p = memberships(matrix.of_sampled(matrix.read(columns)), z)[0]
            slopes = sampled_slopes(matrix, columns)
            slopes -= slopes[owner].copy()  # Or a small score would be lost to cancellation.
            slopes -= np.einsum("tj,tkj->kj", p, slopes)
            values[:, columns] = slopes[owner]
            root = np.sqrt(p if matrix.factors is None else p * matrix.factors[columns])
            slopes *= root[:, None]
            cross += (slopes @ root[..., None])[..., 0]
            curvature += sum(own @ own.T for own in slopes)
        return cls(values, cross=cross / matrix.n, curvature=curvature / matrix.n)

    def joined(self, here: Derivatives) -> Derivatives:
        """Extend derivatives in z to (z, −β). As with z, x then moves against each of them."""
        return replace(
            here,
            gradient=np.append(here.gradient, self.values.mean(axis=1)),
            hessian=np.block([[here.hessian, -self.cross], [-self.cross.T, self.curvature]]),
        )


def joint_derivatives(matrix: WeightMatrix, z: Array) -> Derivatives:
    return Scores.of(matrix, z).joined(derivatives(Tiles(matrix, keep=False), z))


def _supports(matrix: WeightMatrix, columns: slice | Array) -> Array:
    return np.where(matrix.read(columns) > -np.inf, 0.0, -np.inf)


@dataclass(frozen=True, eq=False)
class Design:
    """What the slopes allow the draws to say of β, whatever the weights.

    It is read from the Hessian that D would have if all positive weights were equal.

    Attributes
    ----------
    flat : the moves of (log ℓ, β) that D cannot feel, the islands' own aside. An intercept, which
        ℓ absorbs, gives one.
    spread : that Hessian in β, with log ℓ left free.
    """

    flat: Array
    spread: Array

    @classmethod
    def of(cls, matrix: WeightMatrix, islands: Array) -> "Design":
        s, even = len(matrix.sampled), replace(matrix, read=lambda c: _supports(matrix, c))
        hessian = joint_derivatives(even, np.zeros(s)).hessian
        hessian[:s, :s] += islands @ islands.T
        scales = np.sqrt(np.where(hessian.diagonal() > COLLINEAR**2, hessian.diagonal(), 1.0))
        sizes, ways = np.linalg.eigh(hessian / scales / scales[:, None])
        following = np.linalg.solve(hessian[:s, :s], hessian[:s, s:])
        return cls(
            flat=np.linalg.qr(ways[:, sizes < COLLINEAR] / scales[:, None])[0],
            spread=hessian[s:, s:] - hessian[s:, :s] @ following,
        )


def exponent_changes(matrix: WeightMatrix, move: Array) -> Array:
    """Return the change of each sampled log(w_t / ℓ_t) for a move of x, with a column per draw.

    With no unknown in those rows, one column stands for all.
    """
    s = len(matrix.sampled)
    if not matrix.fitted:
        return -move[:s, None]
    shifts = matrix.shifts(move[s : s + matrix.fitted])
    return (
        np.array([shifts.get(row, np.zeros(matrix.n)) for row in matrix.sampled]) - move[:s, None]
    )


def owners_of(matrix: WeightMatrix) -> Array:
    """Return t(j) for every draw, as a place among the sampled densities."""
    return np.repeat(np.arange(len(matrix.sampled)), matrix.counts[matrix.sampled])


def joint_objective(matrix: WeightMatrix, z: Any, move: Any) -> Any:
    """Return D/n as a CVXPY expression in the sampled z, and in β's ``move`` from the matrix's."""
    everything, draws, owners = slice(0, matrix.n), np.arange(matrix.n), owners_of(matrix)
    logs, slopes = matrix.of_sampled(matrix.read(everything)), sampled_slopes(matrix, everything)
    # The last sum of D is taken inside the first, by measuring each column from its own entry.
    logs, slopes = logs - logs[owners, draws], slopes - slopes[owners, :, draws].T
    supports = np.isfinite(logs).sum(axis=0)
    total = -matrix.counts[matrix.sampled] @ z
    for size in np.unique(supports).tolist():  # Zero weights are left out.
        column, row = np.nonzero((np.isfinite(logs) & (supports == size)).T)
        pick = sparse.eye_array(len(logs), format="csr")[row]
        exponents = logs[row, column] + pick @ z + slopes[row, :, column] @ move
        table = cp.reshape(exponents, (size, len(row) // size), order="F")
        total += cp.sum(cp.log_sum_exp(table, axis=0))
    return total / matrix.n
