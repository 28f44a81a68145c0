"""Every reason to doubt a fit."""

from collections.abc import Iterator

import numpy as np

from elmcvx.diagnostics import weights
from elmcvx.diagnostics.agreement import mismatches
from elmcvx.diagnostics.contradictions import contradictions, open_cycles
from elmcvx.diagnostics.rounding import rounded_knowledge
from elmcvx.diagnostics.serial import unlabelled_chains
from elmcvx.errors import ElmWarning
from elmcvx.formulation.connectivity import REMEDY, few_of
from elmcvx.inference.analysis import Analysis
from elmcvx.inference.linearising import Linearisation
from elmcvx.inference.links import WeakestLink
from elmcvx.noise.burn_in import BurnIn

ROUGH_LINKS = 10
"""A ratio that rests on fewer draws has an error above 0.3, where a normal law is a rough guide."""
FEW_EFFECTIVE, DRIFT_GAIN = 200, 5.0
"""The slowest density is searched for a burn-in if its draws are worth fewer than the first. It is
said to drift if a cut would multiply a chain's effective draws by the second."""


def doubts(analysis: Analysis) -> tuple[ElmWarning, ...]:
    """Return each sample's own warnings, and those about what is known."""
    labels, found = analysis.premises.samples.labels, []
    for k, (part, plain) in enumerate(zip(analysis.parts, analysis.checks.parts)):
        own = [*mismatches(plain), *_poor_overlap(analysis, k), *_doubt_mixing(plain)]
        own += weights.of_densities(part, part.matrix.unsampled.tolist())
        found += [type(w)(f"In part {labels[k]!r}: {w}", w.kind) for w in own] if labels else own
    found += [*open_cycles(analysis), *contradictions(analysis), *rounded_knowledge(analysis)]
    # A sampler that is wrong explains a contradiction, and either can explain the rest.
    return tuple(sorted(found, key=lambda w: (w.kind != "mismatch", w.kind != "contradiction")))


def _poor_overlap(analysis: Analysis, k: int) -> Iterator[ElmWarning]:
    part = analysis.checks.parts[k]
    link = part.weakest_link
    if link.draws < ROUGH_LINKS and not _is_bridged(analysis, k, link):
        names = part.task.graph.names
        one, other = (
            few_of([names[t] for t in np.flatnonzero(side)]) for side in (link.side, ~link.side)
        )
        yield ElmWarning(
            f"Poor overlap: about {link.draws:.2g} draws link {one} to {other}, so their ratio and "
            f"its error bar are rough. {REMEDY}",
            "overlap",
        )


def _is_bridged(analysis: Analysis, k: int, link: WeakestLink) -> bool:
    """Say whether ranges, equations or other parts tie together what few draws link."""
    if not (analysis.premises.knowledge.around or analysis.checks.cycles or analysis.spread.narrow):
        return False
    matrix = analysis.parts[k].matrix
    first, *others = (matrix.names[row] for row in matrix.sampled)
    ratios = analysis.coordinates.rows([((name, 1.0), (first, -1.0)) for name in others])
    variances = analysis.spread.errors(ratios)[0] ** 2 - 1 / matrix.counts[matrix.sampled[1:]]
    return bool(np.all(variances < min(1 / ROUGH_LINKS, 0.5 / link.draws)))


def _doubt_mixing(part: Linearisation) -> Iterator[ElmWarning]:
    matrix, moments = part.matrix, part.moments
    times = moments.autocorrelation_time
    slowest = int(matrix.sampled[times[matrix.sampled].argmax()])
    is_slow = times[slowest] > max(matrix.counts[slowest] / FEW_EFFECTIVE, DRIFT_GAIN)
    suspects = [slowest] if is_slow else []
    for row in dict.fromkeys([*moments.doubts, *suspects]):
        doubt = moments.doubts.get(row)
        remedy = "Run them for longer, or start them from the density itself."
        burn_in = (
            BurnIn.of(matrix, moments.z[matrix.sampled], row) if matrix.families is None else None
        )
        if burn_in and not burn_in.is_kept.all() and (doubt or burn_in.gain > DRIFT_GAIN):
            doubt = doubt or "they drift at their start"
            remedy += (
                f" To discard a burn-in, solve model.equilibrated(), which would cut "
                f"{np.count_nonzero(~burn_in.is_kept):,} of its {matrix.counts[row]:,} draws."
            )
        if doubt:
            name = matrix.names[row]
            yield ElmWarning(
                f"The chains of density {name!r} look unmixed: {doubt}. {remedy}", "mixing"
            )
    yield from unlabelled_chains(matrix, moments.gram[:, : len(matrix.names)])
