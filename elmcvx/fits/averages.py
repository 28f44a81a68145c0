"""Expectations and masses under a density."""

from typing import Any

import numpy as np

from elmcvx.arrays import Array, Name
from elmcvx.fits.densities import holder, is_name, log_masses, require_weight, row_of, with_density
from elmcvx.fits.estimating import estimate
from elmcvx.inference.analysis import Analysis
from elmcvx.inference.estimates import Estimate
from elmcvx.inference.extending import without_unused
from elmcvx.knowledge.families import Along, Member
from elmcvx.knowledge.terms import mean
from elmcvx.sample.observed import per_draw


def expectation(analysis: Analysis, values: Any, density: Any, part: Name = None) -> Estimate:
    if isinstance(density, Along | Member):
        return estimate(analysis, mean(values, density, part=part))
    k = holder(analysis, density, part)
    matrix = analysis.parts[k].matrix
    if getattr(values, "ndim", 1) != 2:  # Several columns give a vector, which ``mean`` checks.
        per_draw(matrix, values, "values")
    if not is_name(density):
        analysis, density = with_density(
            without_unused(analysis, ()),
            k,
            require_weight(row_of(matrix, density), density),
            "reweighted",
        )
    return estimate(analysis, mean(values, density, part=part))


@np.errstate(under="ignore")
def masses(analysis: Analysis, density: Any, part: Name = None) -> Array:
    """Return a density's masses, in the user's order."""
    k = holder(analysis, density, part)
    matrix = analysis.parts[k].matrix
    log_weights = require_weight(row_of(matrix, density), density)
    return matrix.as_given(np.exp(log_masses(analysis, log_weights, k)))
