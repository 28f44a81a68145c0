"""The features φ of each draw: one for each density, and one for each mean."""

from functools import reduce
from typing import Any

import numpy as np
from scipy import sparse

from elmcvx.arrays import Array
from elmcvx.sample.matrix import WeightMatrix
from elmcvx.sample.mixture import log_ratios, memberships
from elmcvx.sample.readers import fill_rows
from elmcvx.weights import log_sum


@np.errstate(under="ignore", divide="ignore")
def averaged_z(matrix: WeightMatrix, z: Array, rows: Array) -> Array:
    """Return the z at which each of these unsampled densities has mean φ = 1, given the sampled z.

    It is +inf for a density that is zero at every draw.
    """

    def log_sums(piece: WeightMatrix) -> Array:
        blocks = (log_ratios(piece, columns, z, rows) for columns in piece.all_blocks())
        return reduce(np.logaddexp, (log_sum(block.T) for block in blocks))

    return np.log(matrix.n) - reduce(np.logaddexp, matrix.by_piece(log_sums))


@np.errstate(under="ignore")
def near_features(matrix: WeightMatrix, z: Array, columns: slice | Array) -> tuple[Array, Array]:
    """Return which features some columns have, and their φ, times any factors. Bins are apart.

    Only sampled densities that are zero in all these columns, and have no mean, are left out.
    """
    rows, block = matrix.near(columns)
    sampled = matrix.sampled_rows
    if len(rows) < len(z):
        present, rows = rows, reduce(np.union1d, [rows, matrix.unsampled, matrix.mean_rows])
        block, sampled = (
            fill_rows(rows.searchsorted(present), block, len(rows)),
            matrix.counts[rows] > 0,
        )
    phi = memberships(block, z[rows], sampled)[0]
    if matrix.factors is not None:
        phi *= matrix.factors[columns]
    if not matrix.observed:
        return rows, phi
    found = np.empty((len(phi) + len(matrix.observed), phi.shape[1]))
    found[: len(phi)], places = phi, rows.searchsorted(matrix.mean_rows).tolist()
    for k, (row, observed) in enumerate(zip(found[len(phi) :], matrix.observed)):
        is_score = k < matrix.fitted  # That is a feature as it stands.
        np.multiply(1.0 if is_score else phi[places[k]], observed.values[columns], out=row)
    return np.append(rows, len(z) + np.arange(len(matrix.observed))), found


def features(matrix: WeightMatrix, z: Array, columns: slice | Array) -> Array:
    """Return the same with a row for every density and every observed mean."""
    entries, phi = near_features(matrix, z, columns)
    return fill_rows(entries, phi, matrix.size - len(matrix.bins), blank=0.0)


def bin_features(matrix: WeightMatrix, phi: Array, columns: slice) -> Any:
    """Return the bins' features, given the others. A draw is in one bin at most.

    The bins' density is the last, so its row is found from the end, whichever rows are left out.
    """
    assert matrix.bin_labels is not None
    labels = matrix.bin_labels[columns]
    inside = np.flatnonzero(labels >= 0)
    entries = phi[-1 - len(matrix.observed), inside], (labels[inside], inside)
    return sparse.csr_array(entries, shape=(len(matrix.bins), len(labels)))


def combinations(matrix: WeightMatrix, z: Array, rows: Array) -> Array:
    """Return ``rows @ φ_j`` for every draw, where the rows give no weight to any bin."""

    def combined(piece: WeightMatrix, columns: slice) -> Array:
        entries, phi = near_features(piece, z, columns)
        return rows[:, entries] @ phi

    return matrix.by_draw(combined)
