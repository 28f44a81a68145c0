"""The whole method, stage by stage. docs/mathematics.md has the same stages and formulas."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from elmcvx.arrays import Array
from elmcvx.formulation.convex import Convex
from elmcvx.formulation.samples import Sample, Samples
from elmcvx.inference import requirements
from elmcvx.inference.analysis import Analysis, by_part, local, unseen_in
from elmcvx.inference.belief import Belief
from elmcvx.inference.conditioning import Conditioned, Conditioning, regressed
from elmcvx.inference.joining import joined
from elmcvx.inference.likelihood import beyond_first_order, largest_leverage
from elmcvx.inference.linearising import Linearisation, linearise
from elmcvx.inference.nearest import Nearest, nearest
from elmcvx.inference.premises import Premises
from elmcvx.knowledge.expressions import not_too_deep
from elmcvx.knowledge.sorting import Densities, sort
from elmcvx.sample.tiles import Tiles
from elmcvx.solvers.dispatch import optimise, well_posed
from elmcvx.solvers.kkt import certify, require_converged
from elmcvx.solvers.task import Task

Parts = tuple[Linearisation, ...]

SETTLED, MOST_ROUNDS = 1e-4, 12
"""A linearisation serves within this distance of the answer. It misses the square of that."""


@not_too_deep()
def analyse(
    samples: Samples, densities: Densities, given: Any, solver: str, control_variates: bool
) -> Analysis:
    """Estimate every unknown from the draws and what is given.

    1. The draws were taken when the model was made; the values of any means join them.
    2. Sort the knowledge into convex constraints, and equations.
    3–6. For each sample: state the problem, solve it, measure the noise, and linearise.
    7. Find the nearest y that meets all the knowledge.
    8. Linearise again at that answer, until it stays where it is.
    """
    knowledge = sort(given, densities)
    premises = Premises(
        samples=samples.observing(knowledge.means),
        knowledge=knowledge,
        control_variates=control_variates,
    )
    return from_premises(premises, solver)


def from_premises(premises: Premises, solver: str) -> Analysis:
    requirements.within_hull(premises)
    if premises.samples.is_network:
        parts = [_alone(premises.samples, k, solver) for k in range(len(premises.samples.parts))]
    else:
        (sample,) = premises.samples.parts
        parts = [_solved(sample, Convex.of(sample.matrix, premises.knowledge), solver)]
    return settled(premises, tuple(parts))


def _solved(sample: Sample, convex: Convex, solver: str) -> Linearisation:
    """Stages 3 to 6. One last pass over the draws serves the certificate and the noise alike."""
    task = well_posed(Task(sample.matrix, sample.graph, convex, Tiles(sample.matrix)))
    optimum = optimise(task, solver)
    here = task.derivatives(task.z(optimum.x))
    task = replace(task, tiles=None)  # They take as much memory as the matrix.
    certificate = certify(
        task, optimum, here, may_step=optimum.solver == "newton" and not convex.cones
    )
    found = linearise(task, certificate, optimum.x, here)
    require_converged(certificate, here, sample.matrix.n)
    return found


def _alone(samples: Samples, k: int, solver: str) -> Linearisation:
    """A network's part is solved with no knowledge, all of which is then weighed in the network."""
    sample = samples.parts[k]
    nothing = sort((), Densities(sample.matrix.names, sample.matrix.counts, variables=None))
    with requirements.naming(samples, k):
        return _solved(sample, Convex.of(sample.matrix, nothing), solver)


def _concluded(premises: Premises, parts: Parts) -> Analysis:
    """Stage 7, on the linearisations as they stand."""
    requirements.seen(premises, unseen_in(premises, parts))
    cycles = _joined(premises, parts) if premises.samples.is_network else None
    unaided = prior = cycles.belief if cycles else parts[0].belief
    checks = []
    if not cycles and (unused := parts[0].unused):
        checks.append(regressed(prior, unused))  # Tested always, and used if asked.
        prior = checks[-1].belief if premises.control_variates else prior
    checks.append(Conditioning.of(prior, premises.equations).solved(premises.knowledge))
    belief, found = checks[-1].belief, None
    requirements.determined(premises, belief)
    y = None if belief.used or cycles else _convex_answer(premises, parts[0], belief)
    if y is None:
        found = nearest(prior, premises, checks[-1])
        if (shift := _second_order(premises, parts, prior, found)).any():
            found = nearest(prior := replace(prior, y=prior.y + shift), premises)
        y, belief = found.y, _with_unseen_tail(premises, parts, found.conditioned.belief)
    return Analysis(
        premises=premises,
        parts=parts,
        unaided=unaided,
        prior=prior,
        belief=belief,
        y=y,
        nearest=found,
        checks=tuple(checks),
        cycles=cycles,
    )


def _convex_answer(premises: Premises, part: Linearisation, belief: Belief) -> Array | None:
    """Return the convex problem's own answer, put on its scale, if it meets all the knowledge."""
    knowledge, optimum = premises.knowledge, part.certificate.optimum
    if not knowledge.around:
        return part.optimum
    if knowledge.are_cones_weighed:
        return None
    start = Conditioning.of(replace(part.belief, y=part.optimum), premises.equations)
    region = premises.region(start.solved(knowledge).belief.y)
    accuracy = optimum.accuracy if region.cones or optimum.solver == "conic" else 0.0
    if region.planes.violation(region.y) <= region.planes.tolerance(region.y) + accuracy:
        return region.y
    slid = region.nearest(belief.loose) if belief.loose.size else None
    return slid[0] if slid else None


def settled(premises: Premises, parts: Parts, may_measure: bool = True) -> Analysis:
    """Conclude, and linearise again at the answer for as long as that brings the two closer.

    Knowledge can cancel the first-order error. The second-order one is then all that is left, and
    it is the square of the distance from the anchor to the answer.
    """
    analysis, last = _concluded(premises, parts), np.inf
    for _ in range(MOST_ROUNDS if analysis.is_weighed else 0):
        moves = [_nearer(analysis, k, may_measure) for k in range(len(parts))]
        if not SETTLED < (distance := max(distance for distance, _ in moves)) < last:
            break
        analysis = _concluded(premises, tuple(move() for _, move in moves))
        last = distance
    return analysis


def _nearer(analysis: Analysis, k: int, may_measure: bool) -> tuple[float, Any]:
    """Return how far the answer is from a part's anchor, and a function that moves the anchor."""
    premises, part, y = analysis.premises, analysis.parts[k], analysis.local(k)
    matrix, places = part.matrix, premises.places[k]
    moves = (y - part.anchor)[: matrix.size]
    distance = float(np.abs(moves[len(matrix.names) :]).max(initial=0.0))
    # Ties alone cancel no error, so a network's part is measured again only for its known means.
    if may_measure and (_has_known_means(premises, part) or not premises.samples.is_network):
        counts = (matrix.counts > 0) | premises.is_stated[places[: len(matrix.names)]]
        if (spread := float(np.ptp(moves[: len(counts)][counts]))) > SETTLED:
            return max(distance, spread), lambda: part.measured_at(y)
    return distance, lambda: part.with_means_at(y) if matrix.means else part


def _has_known_means(premises: Premises, part: Linearisation) -> bool:
    return any(mean.key in premises.knowledge.means for mean in part.matrix.observed)


def _joined(premises: Premises, parts: Parts) -> Conditioned:
    places = [own.copy() for own in premises.places]
    for part, own in zip(parts, places):
        own[: len(part.unseen)][part.unseen] = -1
    return joined([part.belief for part in parts], places, premises.coordinates.size)


def _second_order(premises: Premises, parts: Parts, prior: Belief, found: Nearest) -> Array:
    """Return what Owen's masses, and the linearity of averages, add to the first-order answer.

    It is added to the estimate that stage 7 starts from, so the answer still meets the knowledge.
    """
    shift, y = np.zeros(len(found.y)), found.y.copy()
    has_masses = premises.knowledge.means and not premises.samples.is_network
    if has_masses and (held := found.held.belief).used:
        gaps = beyond_first_order(parts[0], held.used)
        shift, y = prior.response @ gaps, y + held.response @ gaps
    for k, (part, places) in enumerate(zip(parts, premises.places)):
        own = part.exactly(local(premises, parts, k, y), premises.is_stated[places])
        shift[places] += own[: len(places)] - y[places]
    return shift


def _with_unseen_tail(premises: Premises, parts: Parts, belief: Belief) -> Belief:
    """Allow for the tail that no draw has reached, which has about the mass of one draw.

    Known means can cancel the error wherever the draws lie, and what is left comes from that tail.
    The largest leverage says how far the regression leans on its outermost draws, and so how far it
    would have to extrapolate to a draw beyond them.
    """
    if not (premises.knowledge.means and belief.used):
        return belief
    slopes = by_part(parts, np.vstack([residuals.slopes for residuals in belief.used]))
    unseen = [
        part.moments.one_draw(part.matrix)
        * (_has_known_means(premises, part) and largest_leverage(part, own)) ** 0.5
        for part, own in zip(parts, slopes)
    ]
    return replace(belief, unseen=sparse.csr_array(sparse.block_diag(unseen)))
