"""Measures of a fit's health, and the warnings that follow from them."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.special import stdtr

from elmcvx.arrays import Array
from elmcvx.errors import ElmWarning
from elmcvx.formulation.connectivity import REMEDY
from elmcvx.formulation.objective import log_mixture
from elmcvx.inference.agreement import mismatches
from elmcvx.inference.analysis import Analysis
from elmcvx.inference.dominance import HeavyTail, few_carriers, heavy_tail, tail_size
from elmcvx.inference.features import features
from elmcvx.inference.links import WeakestLink
from elmcvx.inference.serial import unlabelled_chains

FALSE_ALARM = 1e-5
"""The chance that a test accuses a constraint that is right."""


def overlap(analysis: Analysis) -> Array:
    """Return O[a, b], the chance that a draw from a would be attributed to the sampled b."""
    moments, s = analysis.moments, len(analysis.z)
    shared = np.maximum(moments.gram[:s, :s], 0.0) * (analysis.matrix.counts > 0)
    return shared / np.maximum(moments.mean[:s], 1e-300)[:, None]


def effective_sizes(analysis: Analysis) -> Array:
    """Return Kish's (Σφ)² / Σφ² for each density."""
    moments = analysis.moments
    with np.errstate(under="ignore"):
        return (analysis.matrix.n * moments.mean**2 / np.maximum(np.diag(moments.gram), 1e-300))[
            : len(analysis.z)
        ]


def variance_shares(analysis: Analysis, weights: Array) -> Array:
    """Return each density's share of the variance of ``weights @ log ℓ``."""
    slope = (analysis.on_y(weights) @ analysis.response)[: analysis.matrix.size]
    shares = np.zeros(len(weights))
    matrix, moments = analysis.matrix, analysis.moments
    with np.errstate(under="ignore"):
        if moments.dependence:
            shares[matrix.sampled] = [
                np.square(own @ slope).sum() for own in moments.dependence.own
            ]
        else:  # The variance of slope · φ under each density, from all the draws.
            rows, centre = matrix.sampled, slope @ moments.mean
            for columns in matrix.all_blocks():
                phi = features(matrix, analysis.z, columns)
                shares[rows] += phi[rows] @ np.square(slope @ phi - centre) / matrix.n
            offsets = moments.gram[rows] @ slope / moments.mean[rows] - centre
            shares[rows] = np.maximum(shares[rows] - moments.mean[rows] * offsets**2, 0.0)
    return shares / (shares.sum() or 1.0)


def warnings_for(
    analysis: Analysis, rows: Sequence[int] | None = None, tails: int | None = None
) -> tuple[ElmWarning, ...]:
    """Return every reason to doubt the fit, or only those about some unsampled ``rows``.

    Only the first ``tails`` of those rows have their tail judged, if that is given.
    """
    if rows is not None:
        return tuple(_weights(analysis, rows, rows[:tails]))
    weights = _weights(analysis, rows := range(len(analysis.z)), rows)
    return (
        *mismatches(analysis),
        *_contradictions(analysis),
        *_overlap(analysis),
        *_mixing(analysis),
        *unlabelled_chains(analysis.matrix, analysis.moments.gram[:, : len(analysis.z)]),
        *weights,
    )


def _overlap(analysis: Analysis) -> Iterator[ElmWarning]:
    link = WeakestLink.of(analysis.matrix, analysis.sensitivity.inverse)
    if link.draws < 10 and not _is_bridged(analysis, link):
        names = analysis.optimum.task.graph.names
        one, other = ([names[k] for k in np.flatnonzero(s)] for s in (link.side, ~link.side))
        yield ElmWarning(
            f"Poor overlap: about {link.draws:.2g} draws link {one} to {other}, so their ratio and "
            f"its error bar are rough. {REMEDY}",
            "overlap",
        )


def _is_bridged(analysis: Analysis, link: WeakestLink) -> bool:
    """Say whether ranges, sums or measurements tie together what few draws link."""
    if not analysis.program.efficient.any() and analysis.narrow is None:
        return False
    unit = np.eye(len(analysis.z))[analysis.matrix.sampled]
    own = 1 / analysis.matrix.counts[analysis.matrix.sampled]
    variances = analysis.errors(unit[1:] - unit[0])[0] ** 2
    return bool(np.all(variances < np.minimum(0.1, 0.5 / link.draws) + own[1:]))


def _mixing(analysis: Analysis) -> Iterator[ElmWarning]:
    for row, doubt in analysis.moments.doubts.items():
        yield ElmWarning(
            f"The chains of density {analysis.matrix.names[row]!r} look unmixed: {doubt}. Run them "
            "for longer, discard a burn-in, or start them from the density itself.",
            "mixing",
        )


def _weights(analysis: Analysis, rows: Sequence[int], tails: Sequence[int]) -> Iterator[ElmWarning]:
    matrix, moments, sizes = analysis.matrix, analysis.moments, effective_sizes(analysis)
    seen = [(r, f) for r, f in zip(matrix.unsampled, moments.fourth) if not analysis.unseen[r]]
    carriers = {r: matrix.n * moments.gram[r, r] ** 2 / fourth for r, fourth in seen if r in rows}
    suspects = [
        row for row, count in carriers.items() if count < tail_size(matrix.n) and row in tails
    ]
    largest = dict(zip(suspects, _largest_logs(analysis, suspects)))
    for row in (row for row in matrix.unsampled if row in rows):
        name = matrix.names[row]
        if analysis.unseen[row]:
            yield ElmWarning(
                f"Density {name!r} is zero at every draw, so its constant is estimated as 0 with "
                "an infinite error. Draw from a density that overlaps it.",
                "overlap",
            )
            continue
        few = few_carriers(matrix.n, sizes[row], carriers[row])
        if doubt := few or heavy_tail(largest.get(row)):
            yield (ElmWarning if few else HeavyTail)(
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
    program, controls = analysis.program, analysis.controls
    stated, accused = program.stated, []
    if controls.p_value(analysis.noise) < FALSE_ALARM:
        # An equality that only fixes the shift, such as homogeneous(), says nothing about ℓ.
        rows = program.linear
        informative = rows.equal & ((np.abs(rows.rows.sum(axis=1)) < 1e-9) | program.efficient)
        owners = rows.owners[informative if informative.any() else rows.equal]
        accused.append((program.describe(owners), controls.distance))
    walls = stated.only(~stated.equal)
    errors, dof = analysis.released_errors(walls.rows)
    excess = -walls.slack(analysis.released) - walls.tolerance(analysis.y)
    beyond = excess / np.maximum(errors, 1e-150)
    for wall in np.flatnonzero(stdtr(dof, -beyond) < FALSE_ALARM):
        accused.append((program.describe([walls.owners[wall]]), beyond[wall]))
    for constraints, distance in accused:
        yield ElmWarning(
            f"The sample contradicts {constraints} by {distance:.3g} standard errors. Check the "
            "stated values, the weights and the samplers: the error bars assume all are right.",
            "contradiction",
        )
