"""The features φ of each draw: one for each density, and one for each mean."""

from typing import Any

import numpy as np
from scipy import sparse

from elmcvx.arrays import Array
from elmcvx.sample.matrix import WeightMatrix
from elmcvx.sample.mixture import log_divisors, memberships


@np.errstate(under="ignore", divide="ignore")
def averaged_z(matrix: WeightMatrix, z: Array, rows: Array) -> Array:
    """Return the z at which each of these unsampled densities has mean φ = 1, given the sampled z.

    It is +inf for a density that is zero at every draw.
    """
    log_sums = np.full(len(rows), -np.inf)
    for columns in matrix.all_blocks():
        block = matrix.read(columns)
        ratios = block[rows] - log_divisors(matrix, z, columns, block)
        top = np.maximum(ratios.max(axis=1), -1e300)
        log_sums = np.logaddexp(log_sums, top + np.log(np.exp(ratios - top[:, None]).sum(axis=1)))
    return np.log(matrix.n) - log_sums


@np.errstate(under="ignore")
def features(matrix: WeightMatrix, z: Array, columns: slice | Array) -> Array:
    """Return φ for the densities and the observed means, times any factors. Bins are kept apart."""
    phi = memberships(matrix.read(columns), z, matrix.sampled_rows)[0]
    if matrix.factors is not None:
        phi *= matrix.factors[columns]
    if not matrix.observed:
        return phi
    found = np.empty((len(phi) + len(matrix.observed), phi.shape[1]))
    found[: len(phi)] = phi
    for k, (row, observed) in enumerate(zip(found[len(phi) :], matrix.observed)):
        is_score = k < matrix.fitted  # That is a feature as it stands.
        np.multiply(1.0 if is_score else phi[observed.row], observed.values[columns], out=row)
    return found


def binned(matrix: WeightMatrix, phi: Array, columns: slice) -> Any:
    """Return the bins' features, given the others. A draw is in one bin at most."""
    assert matrix.bin_labels is not None
    labels = matrix.bin_labels[columns]
    inside = np.flatnonzero(labels >= 0)
    entries = phi[matrix.bins[0].row, inside], (labels[inside], inside)
    return sparse.csr_array(entries, shape=(len(matrix.bins), len(labels)))


def combinations(matrix: WeightMatrix, z: Array, rows: Array) -> Array:
    """Return ``rows @ φ_j`` for every draw, where the rows give no weight to any bin."""
    dense = rows[:, : matrix.size - len(matrix.bins)]
    return np.hstack([dense @ features(matrix, z, columns) for columns in matrix.all_blocks()])
