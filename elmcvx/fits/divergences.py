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
from elmcvx.diagnostics import weights
from elmcvx.errors import InputError, emit
from elmcvx.fits.densities import holder, is_name, log_masses, require_weight, row_of, with_density
from elmcvx.fits.estimating import doubts_of, expressions_of, extend_for
from elmcvx.fits.linear import delta_method
from elmcvx.inference.analysis import Analysis
from elmcvx.inference.estimates import Estimate
from elmcvx.knowledge.expressions import keys_of
from elmcvx.knowledge.forms import LinearForm
from elmcvx.knowledge.term import Term
from elmcvx.knowledge.terms import ell, log_ell, mean

DIVERGENCES = ("kullback-leibler", "burg", "hellinger", "pearson")


def divergence(analysis: Analysis, first: Name, second: Name, kind: str) -> Estimate:
    """Each is a term in the two constants, and one more integral or mean."""
    if one_of(kind, DIVERGENCES, "divergence") == "burg":
        first, second = second, first
    k, label = _common_part(analysis, first, second)
    matrix = analysis.parts[k].matrix
    f, g = require_weight(row_of(matrix, first), first), row_of(matrix, second)
    support = f > -np.inf
    if kind != "hellinger" and np.any(support & (g == -np.inf)):
        return Estimate(np.inf, 0.0)  # One such draw proves that f has mass where g has none.
    names = []
    for density, log_weights in ((first, f), (second, g)):
        if not is_name(density):
            analysis, density = with_density(analysis, k, log_weights, "reweighted")
        names.append(density)
    a, b = names
    log_ratio = np.subtract(f, g, out=np.zeros(len(f)), where=support & (g > -np.inf))
    if kind == "hellinger":
        analysis, root = with_density(
            analysis, k, (f + g) / 2, a, {a: 0.5, b: 0.5} if a != b else {a: 1.0}
        )
        term = 4 - 4 * ell(root) / (ell(a) * ell(b)) ** 0.5
    elif kind == "pearson":
        analysis, square = with_density(
            analysis, k, f + log_ratio, a, {a: 2.0, b: -1.0} if a != b else {a: 1.0}
        )
        term = (ell(square) * ell(b) / ell(a) ** 2 - 1) / 2
    else:
        term = mean(matrix.as_given(log_ratio), a, part=label) - log_ell(a) + log_ell(b)
        term += _change_of_log_ratio(analysis, k, a, b)
    expressions = expressions_of(term)[0]
    analysis = extend_for(analysis, expressions)
    keys = keys_of(*expressions)
    part = analysis.parts[k]
    rows = [row for row, name in enumerate(part.matrix.names) if name in keys]
    found = [*weights.of_densities(part, rows), *doubts_of(analysis, keys)]
    emit([warning for warning in found if warning.kind == "weights"][:1])
    return delta_method(analysis, expressions)[0][0]


def _change_of_log_ratio(analysis: Analysis, k: int, a: Name, b: Name) -> Term:
    """Return E_a[Q_a − Q_b] · (θ − θ̂): the values of the log ratio move with any unknowns too."""
    matrix, changes = analysis.parts[k].matrix, list[tuple[float, LinearForm]]()
    for name, sign in ((a, 1.0), (b, -1.0)):
        for own in matrix.slopes.get(name, ()):
            slopes = sign * own.table @ np.exp(log_masses(analysis, row_of(matrix, a), k))
            forms = (LinearForm(((key, 1.0),), -analysis.point[key]) for key in own.keys)
            changes += zip(slopes.tolist(), forms)
    return Term((LinearForm.total(changes),))


def _common_part(analysis: Analysis, first: Name, second: Name) -> tuple[int, Name]:
    samples = analysis.premises.samples
    if samples.labels is None:
        return holder(analysis, first), None
    for k, part in enumerate(samples.parts):
        if is_name(first) and is_name(second) and {first, second} <= set(part.matrix.names):
            return k, samples.labels[k]
    raise InputError("A divergence needs two densities on one space: name two of the same part.")
