"""Where one sample's information and its noise come from."""

import numpy as np

from elmcvx.arrays import Array
from elmcvx.inference.linearising import Linearisation
from elmcvx.noise.features import features


def overlap(part: Linearisation) -> Array:
    """Return O[a, b], the chance that a draw from a would be attributed to the sampled b."""
    moments, s = part.moments, len(part.matrix.names)
    shared = np.zeros((s, s))
    shared[:, part.matrix.sampled] = np.maximum(moments.across[:s], 0.0)
    return shared / np.maximum(moments.mean[:s], 1e-300)[:, None]


@np.errstate(under="ignore")
def effective_sizes(part: Linearisation) -> Array:
    """Return Kish's (Σφ)² / Σφ² for each feature."""
    moments = part.moments
    return part.matrix.n * moments.mean**2 / np.maximum(moments.gram.diagonal(), 1e-300)


@np.errstate(under="ignore")
def variances_by_density(part: Linearisation, slopes: Array, as_independent: bool = False) -> Array:
    """Return what each density's own draws add to the variance of ``slopes @ g``."""
    matrix = part.matrix
    moments = part.moments
    found = np.zeros(len(part.matrix.names))
    rows = matrix.sampled
    if moments.dependence and not as_independent:
        found[rows] = [own.along(slopes) for own in moments.dependence.own]
        return found
    # The variance of slopes · φ under each density, from all the draws, times its share over n.
    centre = slopes @ moments.mean
    for columns in matrix.all_blocks():
        phi = features(matrix, moments.z, columns)
        squares = np.square(slopes @ phi - centre) / phi[rows].sum(axis=0)
        found[rows] += phi[rows] @ squares / matrix.n
    offsets = slopes @ moments.across / moments.plain - centre
    found[rows] = np.maximum(found[rows] - moments.plain * offsets**2, 0.0)
    return found / matrix.n
