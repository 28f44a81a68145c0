"""Divergences between two of a fit's densities f and g, as the thesis defines them.

=================  ======================
kullback-leibler   ∫ f log(f / g)
burg               ∫ g log(g / f)
hellinger          2 ∫ (√f − √g)²
pearson            ½ ∫ (f − g)² / g
=================  ======================
"""

import numpy as np

from elmcvx.arguments import one_of
from elmcvx.arrays import Name
from elmcvx.inference.analysis import Analysis
from elmcvx.inference.estimates import Estimate, exp
from elmcvx.inference.reweighting import Integrals, row_of, times_positive

KINDS = ("kullback-leibler", "burg", "hellinger", "pearson")


def divergence(analysis: Analysis, first: Name, second: Name, kind: str) -> Estimate:
    if one_of(kind, KINDS, "divergence") == "burg":
        first, second = second, first
    f, g = row_of(analysis.matrix, first), row_of(analysis.matrix, second)
    if kind == "hellinger":
        integrals = Integrals(analysis, [f, g, (f + g) / 2], first)
        affinity = exp(integrals.logs[2] - integrals.logs[:2].mean())
        return integrals.function(4 - 4 * affinity, [2 * affinity, 2 * affinity, -4 * affinity])
    support = f > -np.inf
    if np.any(support & (g == -np.inf)):  # One such draw proves that f has mass where g has none.
        return Estimate(np.inf, 0.0)
    log_ratio = np.subtract(f, g, out=np.zeros(len(f)), where=support)
    if kind == "pearson":
        integrals = Integrals(analysis, [f, g, f + log_ratio], first)
        half = exp(float(integrals.logs @ [-2, 1, 1])) / 2
        return integrals.function(half - 0.5, [-2 * half, half, half])
    least = log_ratio[support].min(initial=np.inf)
    scaled, shift = times_positive(f, log_ratio - least)
    integrals = Integrals(analysis, [f, g, scaled], first)
    log_f, log_g, log_scaled = integrals.logs
    mean = exp(log_scaled - log_f)
    return integrals.function(mean + shift + least - log_f + log_g, [-mean - 1, 1, mean])
