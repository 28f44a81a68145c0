"""The whole method, stage by stage. docs/mathematics.md has the same stages and formulas."""

from dataclasses import replace
from typing import Any

import numpy as np

from elmcvx.formulation.compiled import Compiled
from elmcvx.formulation.convex import Convex
from elmcvx.formulation.region import Region
from elmcvx.formulation.samples import Sample, Samples
from elmcvx.inference import requirements
from elmcvx.inference.analysis import Analysis, local, unseen_in
from elmcvx.inference.belief import Belief
from elmcvx.inference.bounds import with_unsampled_alone, within_bounds
from elmcvx.inference.conditioning import Conditioned, conditioned, regressed
from elmcvx.inference.joining import joined
from elmcvx.inference.likelihood import beyond_first_order
from elmcvx.inference.linearising import Linearisation, linearise
from elmcvx.inference.premises import Premises
from elmcvx.knowledge.sorting import Densities, sort
from elmcvx.sample.tiles import Tiles
from elmcvx.solvers.dispatch import optimise, well_posed
from elmcvx.solvers.kkt import certify, require_converged
from elmcvx.solvers.task import Task

Parts = tuple[Linearisation, ...]

SETTLED, MOST_ROUNDS = 1e-4, 12
"""A linearisation serves within this distance of the answer. It misses the square of that."""


def analyse(
    samples: Samples, densities: Densities, given: Any, solver: str, control_variates: bool
) -> Analysis:
    """Estimate every unknown from the draws and what is given.

    1. The draws were taken when the model was made; the values of any means join them.
    2. Sort the knowledge into convex constraints, and equations.
    3–6. For each sample: state the problem, solve it, measure the noise, and linearise.
    7. Condition on the equations.
    8. Respect the bounds. Then linearise again at the answer, until it stays where it is.
    """
    knowledge, curved = sort(given, densities)
    compiled = Compiled(curved, knowledge) if curved else None
    premises = Premises(
        samples=samples.observing(knowledge.means),
        knowledge=knowledge,
        cones=compiled.cones if compiled else None,
        control_variates=control_variates,
    )
    analysis = from_premises(premises, solver, compiled)
    return _with_outcomes(analysis, compiled) if compiled else analysis


def from_premises(premises: Premises, solver: str, compiled: Compiled | None = None) -> Analysis:
    requirements.within_hull(premises)
    if premises.samples.is_network:
        parts = [_alone(premises.samples, k, solver) for k in range(len(premises.samples.parts))]
    else:
        (sample,) = premises.samples.parts
        convex = Convex.of(sample.matrix, premises.knowledge, premises.cones)
        parts = [_solved(sample, convex, solver, compiled)]
    return settled(premises, tuple(parts))


def _solved(
    sample: Sample, convex: Convex, solver: str, compiled: Compiled | None
) -> Linearisation:
    """Stages 3 to 6. One last pass over the draws serves the certificate and the noise alike."""
    task = well_posed(Task(sample.matrix, sample.graph, convex, Tiles(sample.matrix)))
    optimum = optimise(task, solver, compiled)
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
    nothing = sort((), Densities(sample.matrix.names, sample.matrix.counts, variables=None))[0]
    with requirements.naming(samples, k):
        return _solved(sample, Convex.of(sample.matrix, nothing, None), solver, None)


def _concluded(premises: Premises, parts: Parts) -> Analysis:
    """Stages 7 and 8, on the linearisations as they stand."""
    requirements.seen(premises, unseen_in(premises, parts))
    cycles = _joined(premises, parts) if premises.samples.is_network else None
    prior = belief = cycles.belief if cycles else parts[0].belief
    checks = []
    if not cycles and (unused := parts[0].unused):
        checks.append(regressed(belief, unused))  # Tested always, and used if asked.
        belief = checks[-1].belief if premises.control_variates else belief
    equations, knowledge = premises.equations, premises.knowledge
    if equations.statements:
        checks.append(conditioned(belief, equations, knowledge, only_fix=not premises.is_weighed))
        belief = checks[-1].belief
    requirements.determined(premises, belief)

    if belief.used or cycles:
        y = (belief := _beyond_first_order(premises, parts, belief)).y
    else:  # Nothing was weighed, so the convex problem's own answer stands, put on its scale.
        y = parts[0].optimum
        if equations.statements:
            y = conditioned(replace(prior, y=y), equations, knowledge, only_fix=True).belief.y
    contact = None
    if premises.is_weighed or knowledge.around:
        cones = premises.cones and premises.cones.on(premises.coordinates)
        region = Region(premises.exact, cones if premises.is_weighed else None, y)
        if premises.is_weighed:
            y, contact = within_bounds(premises, region, prior, belief)
        else:
            y = with_unsampled_alone(premises, region, belief)
    return Analysis(
        premises=premises,
        parts=parts,
        belief=belief,
        y=y,
        checks=tuple(checks),
        cycles=cycles,
        contact=contact,
    )


def settled(premises: Premises, parts: Parts, may_measure: bool = True) -> Analysis:
    """Conclude, and linearise again at the answer for as long as that brings the two closer.

    Knowledge can cancel the first-order error. The second-order one is then all that is left, and
    it is the square of the distance from the anchor to the answer.
    """
    analysis, last = _concluded(premises, parts), np.inf
    for _ in range(MOST_ROUNDS if analysis.belief.used or analysis.cycles else 0):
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


def _beyond_first_order(premises: Premises, parts: Parts, belief: Belief) -> Belief:
    """Add what is known of the next order.

    That is Owen's masses, that averages are linear, and the error from a tail that no draw reached.
    """
    y = belief.y.copy()
    # One fitted gain cancels too little for the tail to matter, so it counts from the second.
    if premises.knowledge.means and (share := min(belief.fitted - 1, 1.0)) > 0:
        one_draw = [
            part.moments.one_draw(part.matrix) * _has_known_means(premises, part) for part in parts
        ]
        belief = replace(belief, one_draw=share * np.concatenate(one_draw))
    if premises.knowledge.means and not premises.samples.is_network:
        y += belief.response @ beyond_first_order(parts[0], belief.used)
    for k, (part, places) in enumerate(zip(parts, premises.places)):
        own = part.exactly(local(premises, parts, k, y), premises.is_stated[places])
        y[places] = own[: len(places)]
    return replace(belief, y=y)


def _with_outcomes(analysis: Analysis, compiled: Compiled) -> Analysis:
    """Report on the cones: the duals are the convex problem's, and the slacks the answer's."""
    outcomes = analysis.parts[0].certificate.optimum.outcomes
    if analysis.contact:
        compiled.unpack(analysis.coordinates.point(analysis.y), analysis.contact)
        outcomes = {
            place: replace(own, dual=outcomes[place].dual if outcomes else 0 * own.dual)
            for place, own in compiled.outcomes(scale=1.0).items()
        }
    return replace(analysis, outcomes=outcomes)
