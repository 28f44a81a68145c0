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
from elmcvx.inference.averages import Average, Integrals, log_masses
from elmcvx.inference.estimates import Estimate, exp
from elmcvx.inference.reweighting import row_of

KINDS = ("kullback-leibler", "burg", "hellinger", "pearson")


def divergence(analysis: Analysis, first: Name, second: Name, kind: str) -> Estimate:
    if one_of(kind, KINDS, "divergence") == "burg":
        first, second = second, first
    f, g = row_of(analysis.matrix, first), row_of(analysis.matrix, second)
    log_masses(analysis, f, first)  # It refuses a density that no draw has reached.
    if kind == "hellinger":
        integrals = Integrals(analysis, [f, g, (f + g) / 2], first, 3)
        affinity = exp(integrals.logs[2] - integrals.logs[:2].mean())
        return integrals.function(4 - 4 * affinity, [2 * affinity, 2 * affinity, -4 * affinity])
    support = f > -np.inf
    if np.any(support & (g == -np.inf)):  # One such draw proves that f has mass where g has none.
        return Estimate(np.inf, 0.0)
    log_ratio = np.subtract(f, g, out=np.zeros(len(f)), where=support)
    if kind == "pearson":
        integrals = Integrals(analysis, [f, g, f + log_ratio], first, 4)
        half = exp(float(integrals.logs @ [-2, 1, 1])) / 2
        return integrals.function(half - 0.5, [-2 * half, half, half])
    average = Average(analysis, f, log_ratio, first)
    integrals = Integrals(analysis, [g, *average.rows], first, 3)
    (log_g, log_f), (mean, slopes) = integrals.logs[:2], average.read(integrals.logs[1:])
    whole, *parts = (average.unit * slope for slope in slopes)
    return integrals.function(mean - log_f + log_g, [1, whole - 1, *parts])
