"""The whole method, stage by stage. docs/mathematics.md has the same stages and formulas."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from elmcvx.errors import ConstraintError
from elmcvx.formulation.convex import Convex
from elmcvx.formulation.samples import Sample, Samples
from elmcvx.formulation.starts import with_starts
from elmcvx.inference import requirements
from elmcvx.inference.allowances import with_measured_noise, with_unseen_tail
from elmcvx.inference.analysis import Analysis, Checks
from elmcvx.inference.conditioning import Conditioning, regress
from elmcvx.inference.control_variates import regression, unexplained_noise
from elmcvx.inference.joining import of_parts
from elmcvx.inference.linearising import Linearisation, Parts, linearise, unseen_in
from elmcvx.inference.maximising import Step, maximise, with_design_effects
from elmcvx.inference.premises import Premises, Weighing
from elmcvx.knowledge.expressions import not_too_deep
from elmcvx.knowledge.sorting import Densities, sort
from elmcvx.knowledge.statements import Role
from elmcvx.solvers.dispatch import optimise, well_posed
from elmcvx.solvers.kkt import certify, require_converged
from elmcvx.solvers.task import Task
from elmcvx.tolerances import DISTINCT, FEASIBLE

UNINFORMATIVE = 1e-5
"""Equations that would move the convex problem's answer by fewer standard errors leave it be."""


@not_too_deep()
def analyse(
    samples: Samples, densities: Densities, given: Any, solver: str, weighing: Weighing
) -> Analysis:
    """Estimate every unknown from the draws and what is given.

    1. The draws were taken when the model was made; the values of any means join them.
    2. Sort the knowledge into what the convex problem solves, and what is weighed.
    3–6. For each sample: state the problem, solve it, measure the noise, and linearise.
    7. Find the nearest y that meets all the knowledge.
    8. Move the masses there, and repeat, until they maximise the empirical likelihood.
    """
    knowledge = sort(given, densities)
    premises = Premises(
        samples=with_starts(samples, knowledge).observing(knowledge.means),
        knowledge=knowledge,
        weighing=weighing,
    )
    return from_premises(premises, solver)


def from_premises(premises: Premises, solver: str) -> Analysis:
    if premises.samples.is_network:
        parts = tuple(
            _solve_part(premises.samples, k, solver) for k in range(len(premises.samples.parts))
        )
    else:
        (sample,) = premises.samples.parts
        parts = (_solve_sample(sample, Convex.of(sample.matrix, premises.knowledge), solver),)
    if premises.samples.unknowns:
        premises = premises.at(part.matrix for part in parts)
    checks = _check_knowledge(premises, parts)
    if found := _convex_answer(premises, parts, checks):
        return found
    if premises.weighing is Weighing.LIKELIHOOD or premises.knowledge.means:
        return _maximum(premises, parts, checks)
    # Densities that the draws hardly tell apart may have different constants. Then no masses give
    # those, or only wild ones, and control variates fall back on a damped regression.
    if premises.weighing is Weighing.MEASURED and not unexplained_noise(*checks.of_equations):
        with suppress(ConstraintError):
            return _maximum(premises, parts, checks)
    return _regress(replace(premises, weighing=Weighing.REGRESSION), parts, checks)


def _regress(premises: Premises, parts: Parts, checks: Checks) -> Analysis:
    """Regress; and again at the answer if a sampled constant moved, as its equation is curved."""
    found, (part, *others) = _weigh(premises, parts, checks), parts
    if others or np.ptp((found.y - part.anchor)[part.matrix.sampled]) < UNINFORMATIVE:
        return found
    return _weigh(premises, (part.moved(found.y[part.kept]),), checks)


def _maximum(premises: Premises, parts: Parts, checks: Checks) -> Analysis:
    """Stage 8, and then the noise at the masses that it finds."""
    if premises.weighing is not Weighing.LIKELIHOOD and not premises.samples.is_network:
        # Every density keeps its moment equation, so the known constants are weighed too.
        statements = premises.knowledge.statements
        statements = tuple(replace(s, role=Role.WEIGHED) if s.equal else s for s in statements)
        premises = replace(premises, knowledge=replace(premises.knowledge, statements=statements))
        parts = (parts[0].released(premises.knowledge),)
    premises = with_design_effects(premises, parts)
    parts, step = maximise(premises, parts)
    parts = tuple(part.measured(own.matrix) for part, own in zip(parts, premises.samples.parts))
    return _weigh(premises.at(part.matrix for part in parts), parts, checks, step)


def conclude(premises: Premises, parts: Parts, old: Analysis) -> Analysis:
    """Return the old analysis's answer, at the same masses, for parts with other features."""
    found = None if old.is_weighed else _convex_answer(premises, parts, old.checks)
    return found or _weigh(premises, parts, old.checks)


def _solve_sample(sample: Sample, convex: Convex, solver: str) -> Linearisation:
    """Stages 3 to 6. One last pass over the draws serves the certificate and the noise alike."""
    task = well_posed(Task.of(sample.matrix, sample.graph, convex))
    optimum = optimise(task, solver)
    here = task.derivatives(optimum.x)
    task = replace(task, tiles=None)  # They take as much memory as the matrix.
    certificate = certify(
        task, optimum, here, may_step=optimum.solver == "newton" and not convex.cones
    )
    found = linearise(task, certificate, optimum.x, here)
    require_converged(certificate, here, sample.matrix.n)
    return found


def _solve_part(samples: Samples, k: int, solver: str) -> Linearisation:
    """A network's part is solved with no knowledge, all of which is then weighed in the network."""
    sample = samples.parts[k]
    nothing = sort((), Densities(sample.matrix.names, sample.matrix.counts, variables=None))
    with requirements.name_the_part(samples, k):
        return _solve_sample(sample, Convex.of(sample.matrix, nothing), solver)


def _check_knowledge(premises: Premises, parts: Parts) -> Checks:
    """Hold the knowledge against the draws, before it has moved their masses."""
    requirements.require_seen(premises, unseen_in(premises, parts))
    unaided, cycles = of_parts(premises, parts, [part.belief for part in parts])
    found = [regress(unaided, unused)] if not cycles and (unused := parts[0].unused) else []
    found.append(Conditioning.of(unaided, premises.equations).solved(premises.knowledge))
    requirements.require_determined(premises, found[-1].belief)
    return Checks(parts=parts, unaided=unaided, of_equations=tuple(found), cycles=cycles)


def _convex_answer(premises: Premises, parts: Parts, checks: Checks) -> Analysis | None:
    """Return the convex problem's own answer, put on its scale, if nothing else would move it."""
    knowledge, (part, *_) = premises.knowledge, parts
    has_residuals = any(len(check.varying) for check in checks.of_equations)
    is_regressed = has_residuals and premises.weighing is not Weighing.LIKELIHOOD
    if premises.samples.is_network or knowledge.are_cones_weighed or is_regressed:
        return None
    belief, y = part.belief, part.optimum
    if knowledge.around:
        if part.task.graph.islands.shape[1] > 1:  # Their ratio may be far from the anchor's.
            return None
        released, held = part.weighed(1.0), replace(part.weighed(1.0), y=y)
        met = Conditioning.of(held, premises.equations).solved(knowledge)
        pull = met.varying.values @ met.varying.slopes
        if len(met.broken) or held.noise.along(pull[None])[0][0] > UNINFORMATIVE**2:
            return None
        # The weights and the means are not linear in θ, so it must be where they were measured.
        if np.abs(met.belief.y - y)[premises.is_theta].max(initial=0.0) > DISTINCT:
            return None
        belief = met.belief
        if np.abs(released.y - y).max() > FEASIBLE / 1e3:  # Some bound presses on the optimum.
            belief = Conditioning.of(released, premises.equations).solved(knowledge).belief
        belief = with_measured_noise(premises, parts, belief)
        region, optimum = premises.region(met.belief.y), part.certificate.optimum
        accuracy = optimum.accuracy if region.cones or optimum.solver == "conic" else 0.0
        y = region.y
        if region.planes.violation(y) > region.planes.tolerance(y) + accuracy:
            if not (belief.loose.size and (slid := region.nearest(belief.loose))):
                return None
            y = slid[0]
    return Analysis(premises, parts, checks, prior=part.belief, belief=belief, y=y, nearest=None)


def _weigh(premises: Premises, parts: Parts, checks: Checks, step: Step | None = None) -> Analysis:
    """Return stage 7's answer at these masses, and the sandwich covariance there."""
    is_dependent = not all(part.matrix.is_independent for part in parts)
    if premises.weighing is Weighing.REGRESSION or (
        premises.weighing is Weighing.MEASURED and is_dependent
    ):
        prior, found = regression(premises, parts)
        y, belief = found.y, with_unseen_tail(premises, parts, found.conditioned.belief)
    else:
        step = step or Step.of(premises, parts)
        prior, found = step.prior, step.found
        y, belief = found.y.copy(), with_measured_noise(premises, parts, found.conditioned.belief)
        for part, places in zip(parts, premises.places):
            if part.matrix.factors is not None:  # Under a large force, these sums keep more digits.
                means = slice(len(part.matrix.names), part.matrix.size)
                y[places[means]] = part.anchor[means]
    return Analysis(premises, parts, checks, prior=prior, belief=belief, y=y, nearest=found)
