"""Expectations and masses under a density."""

from typing import Any

import numpy as np

from elmcvx.arrays import Array, Name
from elmcvx.errors import ConstraintError
from elmcvx.fits.densities import holder, is_name, log_masses, reached, row_of, with_density
from elmcvx.fits.estimating import estimate
from elmcvx.inference.analysis import Analysis
from elmcvx.inference.estimates import Estimate
from elmcvx.inference.extending import without_unused
from elmcvx.inference.likelihood import tilts
from elmcvx.knowledge.families import Along, Member
from elmcvx.knowledge.terms import mean
from elmcvx.noise.features import features
from elmcvx.sample import mixture
from elmcvx.sample.observed import per_draw


def expectation(analysis: Analysis, values: Any, density: Any, part: Name = None) -> Estimate:
    if isinstance(density, Along | Member):
        return estimate(analysis, mean(values, density, part=part))
    k = holder(analysis, density, part)
    matrix = analysis.parts[k].matrix
    per_draw(matrix, values, "values")
    if not is_name(density):
        analysis, density = with_density(
            without_unused(analysis, ()), k, reached(row_of(matrix, density), density), "reweighted"
        )
    return estimate(analysis, mean(values, density, part=part))


@np.errstate(under="ignore")
def masses(analysis: Analysis, density: Any, part: Name = None) -> Array:
    """Return a density's masses, in the user's order.

    Knowledge that was weighed tilts them, so that they have the fit's own constants and means.
    """
    k = holder(analysis, density, part)
    matrix, y = analysis.parts[k].matrix, analysis.local(k)
    log_weights = reached(row_of(matrix, density), density)
    s = len(matrix.names)
    if not (analysis.is_weighed or matrix.observed):
        return matrix.as_given(np.exp(log_masses(analysis, log_weights, k)))
    stated = set(analysis.premises.knowledge.keys)
    rows = np.flatnonzero((matrix.counts > 0) | [name in stated for name in matrix.names])
    z, equations = matrix.log_shares - y[:s], []
    for columns in matrix.all_blocks():
        phi = features(matrix, z, columns)
        means = phi[s:] - y[s : len(phi), None] * phi[matrix.mean_rows]
        equations.append(np.vstack([phi[rows] - np.exp(matrix.log_shares[rows, None]), means]))
    plain = np.exp(mixture.log_masses(matrix, z[matrix.sampled], log_weights))
    if (factors := tilts(np.hstack(equations))) is None:
        if matrix.observed:
            raise ConstraintError(
                "No positive masses on the draws meet the constraints; draw more."
            )
        # Two densities that no draw tells apart may have different constants, which no tilt gives.
        factors = np.ones(matrix.n)
    return matrix.as_given(plain * factors / (plain @ factors))
