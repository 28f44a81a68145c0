"""Measures of a fit's health, and the warnings that follow from them."""

from collections.abc import Iterator

import numpy as np
from scipy.special import stdtr

from elmcvx.arrays import Array
from elmcvx.errors import ElmWarning
from elmcvx.formulation.connectivity import REMEDY
from elmcvx.inference.analysis import Analysis, on_y
from elmcvx.inference.links import WeakestLink
from elmcvx.inference.moments import by_group

FALSE_ALARM = 1e-5
"""The chance that a test accuses a constraint that is right."""


def overlap(analysis: Analysis) -> Array:
    """Return O[a, b], the chance that a draw from a would be attributed to the sampled b."""
    moments = analysis.moments
    shared = np.maximum(moments.gram, 0.0) * (analysis.matrix.counts > 0)
    return shared / np.maximum(moments.mean, 1e-300)[:, None]


def effective_sizes(analysis: Analysis) -> Array:
    """Return Kish's (Σφ)² / Σφ² for each density."""
    moments = analysis.moments
    with np.errstate(under="ignore"):
        return analysis.matrix.n * moments.mean**2 / np.maximum(np.diag(moments.gram), 1e-300)


def variance_shares(analysis: Analysis, weights: Array) -> Array:
    """Return each density's share of the variance of ``weights @ log ℓ``."""
    slope, shares = on_y(weights) @ analysis.response, np.zeros(len(weights))
    with np.errstate(under="ignore"):
        for row, _, run in by_group(analysis.matrix, analysis.z):
            shares[row] = max(slope @ run.covariance @ slope, 0.0)
    return shares / (shares.sum() or 1.0)


def warnings_for(analysis: Analysis, first_row: int = 0) -> tuple[ElmWarning, ...]:
    """Return every reason to doubt the fit, or only those about rows from ``first_row`` on."""
    found = list(_weights(analysis, first_row))
    if first_row == 0:
        found = [*_contradictions(analysis), *_overlap(analysis), *_mixing(analysis), *found]
    return tuple(found)


def _overlap(analysis: Analysis) -> Iterator[ElmWarning]:
    link = WeakestLink.of(analysis.matrix, analysis.sensitivity.inverse)
    if link.draws < 10:
        names = analysis.optimum.task.graph.names
        one, other = ([names[k] for k in np.flatnonzero(s)] for s in (link.side, ~link.side))
        yield ElmWarning(
            f"Poor overlap: about {link.draws:.2g} draws link {one} to {other}, so their ratio and "
            f"its error bar are rough. {REMEDY}",
            "overlap",
        )


def _mixing(analysis: Analysis) -> Iterator[ElmWarning]:
    for row, doubt in analysis.moments.doubts.items():
        yield ElmWarning(
            f"The chains of density {analysis.matrix.names[row]!r} look unmixed: {doubt}. Run them "
            "for longer, discard a burn-in, or start them from the density itself.",
            "mixing",
        )


def _weights(analysis: Analysis, first_row: int) -> Iterator[ElmWarning]:
    matrix, moments, sizes = analysis.matrix, analysis.moments, effective_sizes(analysis)
    for row, fourth in zip(matrix.unsampled, moments.fourth):
        name = matrix.names[row]
        if row < first_row:
            continue
        if analysis.unseen[row]:
            yield ElmWarning(
                f"Density {name!r} is zero at every draw, so its constant is estimated as 0 with "
                "an infinite error. Draw from a density that overlaps it.",
                "overlap",
            )
        elif carried := few_carriers(matrix.n, sizes[row], moments.gram[row, row] ** 2 / fourth):
            yield ElmWarning(
                f"A few dominant weights: {carried} for density {name!r}, so its error bar cannot "
                "be trusted. Draw from it, or from a density closer to it.",
                "weights",
            )


def few_carriers(n: int, size: float, kurtosis_inverse: float, least: float = 5) -> str | None:
    """Say so if a few of n weights carry their mean, or fewer than ``least`` their variance.

    ``size`` is (Σw)² / Σw², and ``kurtosis_inverse`` is mean(w²)² / mean(w⁴).
    """
    if size < min(50, n / 2):
        return f"about {size:.2g} of {n:,} draws carry the estimate"
    if n * kurtosis_inverse < min(least, n / 4):
        return f"about {n * kurtosis_inverse:.2g} of {n:,} draws carry the variance"
    return None


def _contradictions(analysis: Analysis) -> Iterator[ElmWarning]:
    program, controls = analysis.optimum.task.program, analysis.controls
    stated, accused = program.stated, []
    if controls.p_value(analysis.noise) < FALSE_ALARM:
        # An equality that only fixes the shift, such as homogeneous(), says nothing about ℓ.
        informative = stated.equal & (np.abs(stated.rows.sum(axis=1)) < 1e-9)
        owners = stated.owners[informative if informative.any() else stated.equal]
        accused.append((program.describe(owners), controls.distance))
    walls = stated.only(~stated.equal)
    variance, dof = analysis.noise.along(walls.rows @ analysis.sensitivity.response)
    excess = -walls.slack(analysis.released) - walls.tolerance(analysis.y)
    beyond = excess / np.sqrt(np.maximum(variance, 1e-300))
    for wall in np.flatnonzero(stdtr(dof, -beyond) < FALSE_ALARM):
        accused.append((program.describe([walls.owners[wall]]), beyond[wall]))
    for constraints, distance in accused:
        yield ElmWarning(
            f"The sample contradicts {constraints} by {distance:.3g} standard errors. Check the "
            "stated values, the weights and the samplers: the error bars assume all are right.",
            "contradiction",
        )
