"""Passes over the weight matrix that sum the features φ, one density's draws at a time."""

from dataclasses import dataclass

import numpy as np

from elmcvx.arrays import Array
from elmcvx.formulation.matrix import WeightMatrix
from elmcvx.formulation.objective import log_mixture, memberships


def complete_z(matrix: WeightMatrix, z: Array) -> tuple[Array, Array]:
    """Extend the sampled z by the moment equation, mean φ = 1, of each unsampled density.

    Also returns which densities are *unseen*: zero at every draw. Their z is left at 0.
    """
    full, unseen = np.zeros(len(matrix.names)), np.zeros(len(matrix.names), bool)
    full[matrix.sampled] = z
    if matrix.unsampled.size:
        log_sums = np.full(len(matrix.unsampled), -np.inf)
        for columns in matrix.all_blocks():
            block = matrix.read(columns)
            ratios = block[matrix.unsampled] - log_mixture(matrix.of_sampled(block), z)
            top = np.maximum(ratios.max(axis=1), -1e300)
            with np.errstate(under="ignore", divide="ignore"):
                sums = np.exp(ratios - top[:, None]).sum(axis=1)
                log_sums = np.logaddexp(log_sums, top + np.log(sums))
        unseen[matrix.unsampled] = missing = np.isinf(log_sums)
        full[matrix.unsampled] = np.where(missing, 0.0, np.log(matrix.n) - log_sums)
    return full, unseen


def _with_means(matrix: WeightMatrix, phi: Array, columns: slice) -> Array:
    """Append one feature for each mean: its values times its density's φ."""
    more = [phi[observed.row] * observed.values[columns] for observed in matrix.observed]
    return np.vstack([phi, *more]) if more else phi


@np.errstate(under="ignore")
def features(matrix: WeightMatrix, z: Array, columns: slice) -> Array:
    phi = memberships(matrix.read(columns), z, matrix.sampled_rows)[0]
    return _with_means(matrix, phi, columns)


@dataclass(frozen=True)
class Group:
    """Sums over the draws of one density.

    Attributes
    ----------
    mean, scatter : the mean of φ, and Σ (φ − mean)(φ − mean)ᵀ.
    fourth : Σ φ⁴ for each unsampled density.
    cell_sums : Σ (φ − mean) within each cell, shape (cells, s).
    largest : the greatest size of a log mixture weight, which sets the rounding error.
    """

    mean: Array
    scatter: Array
    fourth: Array
    cell_sums: Array
    largest: float


@np.errstate(under="ignore")
def sum_group(matrix: WeightMatrix, z: Array, row: int, cells: Array | None) -> Group:
    """Sum the features of density ``row``'s draws, and within ``cells`` if those are given."""
    s, size, first = matrix.size, matrix.counts[row], matrix.columns(row).start
    sizes = np.zeros(0) if cells is None else np.bincount(cells)
    centre, total, second = None, np.zeros(s), np.zeros((s, s))
    fourth, cell_sums, largest = np.zeros(len(matrix.unsampled)), np.zeros((s, len(sizes))), 0.0
    others = np.zeros(s)
    others[matrix.sampled], others[row] = -1.0, 0.0
    for columns in matrix.blocks(row):
        phi, top, _ = memberships(matrix.read(columns), z, matrix.sampled_rows)
        phi = _with_means(matrix, phi, columns)
        largest = max(largest, top.max(), -top.min())
        if fourth.size:
            fourth += np.square(np.square(phi[matrix.unsampled])).sum(axis=1)
        # Work with φ_own − 1, summed from the others, so that a weak overlap is not rounded away.
        phi[row] = others @ phi
        centre = phi[:, :: 1 + phi.shape[1] // 64].mean(axis=1) if centre is None else centre
        phi -= centre[:, None]
        total += phi.sum(axis=1)
        second += phi @ phi.T
        if cells is not None:
            here = cells[columns.start - first : columns.stop - first]
            cell_sums += [np.bincount(here, values, len(sizes)) for values in phi]
    offset = total / size
    mean = centre + offset
    mean[row] += 1.0
    scatter = second - np.outer(total, offset)
    return Group(mean, scatter, fourth, cell_sums.T - np.outer(sizes, offset), float(largest))
