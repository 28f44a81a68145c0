"""Measures of a fit's health, and the warnings that follow from them."""

from collections.abc import Iterator

import numpy as np
from scipy.special import stdtr

from elmcvx.arrays import Array
from elmcvx.errors import ElmWarning
from elmcvx.formulation.connectivity import REMEDY
from elmcvx.formulation.objective import log_mixture
from elmcvx.inference.analysis import Analysis, on_y
from elmcvx.inference.dominance import few_carriers, heavy_tail, tail_size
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


def warnings_for(analysis: Analysis, rows: range | None = None) -> tuple[ElmWarning, ...]:
    """Return every reason to doubt the fit, or only those about some unsampled ``rows``."""
    if rows is not None:
        return tuple(_weights(analysis, rows))
    weights = _weights(analysis, range(len(analysis.z)))
    return (*_contradictions(analysis), *_overlap(analysis), *_mixing(analysis), *weights)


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


def _weights(analysis: Analysis, rows: range) -> Iterator[ElmWarning]:
    matrix, moments, sizes = analysis.matrix, analysis.moments, effective_sizes(analysis)
    seen = [(r, f) for r, f in zip(matrix.unsampled, moments.fourth) if not analysis.unseen[r]]
    carriers = {r: matrix.n * moments.gram[r, r] ** 2 / fourth for r, fourth in seen if r in rows}
    suspects = [row for row, count in carriers.items() if count < tail_size(matrix.n)]
    largest = dict(zip(suspects, _largest_logs(analysis, suspects)))
    for row in (row for row in matrix.unsampled if row in rows):
        name = matrix.names[row]
        if analysis.unseen[row]:
            yield ElmWarning(
                f"Density {name!r} is zero at every draw, so its constant is estimated as 0 with "
                "an infinite error. Draw from a density that overlaps it.",
                "overlap",
            )
        elif doubt := few_carriers(matrix.n, sizes[row], carriers[row]) or heavy_tail(
            largest.get(row)
        ):
            yield ElmWarning(
                f"A few dominant weights: {doubt} for density {name!r}, so its error bar cannot "
                "be trusted. Draw from it, or from a density closer to it.",
                "weights",
            )


def _largest_logs(analysis: Analysis, rows: list[int]) -> Array:
    """Return the largest log-weights of each row, relative to the pooled mixture."""
    matrix, kept = analysis.matrix, np.zeros((len(rows), 0))
    size, z = tail_size(matrix.n), analysis.z[matrix.sampled]
    for columns in matrix.all_blocks() if rows else ():
        block = matrix.read(columns)
        kept = np.hstack([kept, block[rows] - log_mixture(matrix.of_sampled(block), z)])
        if kept.shape[1] > size:
            kept = np.partition(kept, -size, axis=1)[:, -size:]
    return kept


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
