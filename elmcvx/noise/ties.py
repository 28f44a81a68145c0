"""Imagined draws that break a tie between two densities, or show an event that no draw has.

Indicators give weight ratios that are constant until a draw falls outside one support. If none did,
the sample variance is zero, though the next draw might. So for each density that is tied with a
sampled one at most of its draws, we imagine one draw at which it vanishes.
"""

import numpy as np

from elmcvx.arrays import Array
from elmcvx.sample.matrix import WeightMatrix

SCREENED = 16
"""A tie shows among this many draws. Many densities get fewer, and find only the closer ties."""


@np.errstate(invalid="ignore")
def unseen_draws(matrix: WeightMatrix, mean: Array, gram: Array) -> Array | None:
    """Return the scatter of the imagined draws, or None if there is no tie."""
    some = matrix.spaced(min(max(400 // len(matrix.sampled), 2), SCREENED))
    own = some[matrix.sampled, :, np.arange(len(matrix.sampled))].T
    # The median, since one huge entry says nothing of the rounding in the other columns.
    rounding = 1e-12 + 2e-15 * np.sort(np.abs(own), axis=0)[len(own) // 2]
    suspects = (np.abs(np.diff(some - own, axis=1)) <= 2 * rounding).any(axis=1)
    suspects[matrix.sampled, np.arange(len(matrix.sampled))] = False
    suspects[:, matrix.counts[matrix.sampled] < 2] = False
    found = []
    for k in np.flatnonzero(suspects.any(axis=0)):
        row = matrix.sampled[k]
        present, block = matrix.near(matrix.picks(row, min(matrix.counts[row], 64)))
        ratios = np.sort(block - block[present == row], axis=1)
        close = (np.abs(ratios - ratios[:, ratios.shape[1] // 2, None]) <= rounding[k]).sum(axis=1)
        tied = present[(close > max(ratios.shape[1] / 2, 1)) & (present != row)]
        typical = gram[row] / max(mean[row], 1e-300)
        imagined = np.tile(typical, (len(tied), 1))
        imagined[np.arange(len(tied)), tied] = 0.0
        imagined[:, len(matrix.names) :][tied[:, None] == matrix.mean_rows] = 0.0
        imagined /= np.maximum(imagined[:, matrix.sampled].sum(axis=1, keepdims=True), 1 / matrix.n)
        found.append(imagined - typical)
    return np.vstack(found).T @ np.vstack(found) if found else None


def unseen_events(
    matrix: WeightMatrix, mean: Array, gram: Array, autocorrelation_time: Array
) -> Array:
    """Return a variance for each feature that is an indicator with one value at every draw.

    After no success in n trials, the exact 95% interval for a chance ends at 3.7 / n (Clopper and
    Pearson, 1934). A standard error of 2 / n ends it near there. For n we take the effective sample
    size under the mean's density r, which is n m_r² / (G_rr τ_r).
    """
    variances = np.zeros(matrix.size)
    for place, observed in enumerate(matrix.observed, len(matrix.names)):
        if observed.is_unseen:
            r = observed.row
            size = matrix.n * mean[r] ** 2 / (gram[r, r] * max(autocorrelation_time[r], 1.0))
            variances[place] = np.square(2 / size * mean[r])
    return variances
