"""The features φ of each draw: one for each density, and one for each mean."""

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
