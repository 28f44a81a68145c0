"""One attempt at an integral: a pilot, its populations, and whichever finish suits the prior."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from elmcvx.arrays import Array
from elmcvx.bayes.integrals import finishing
from elmcvx.bayes.integrals.handover import MOST_POOLED, effective_draws, handed_over
from elmcvx.bayes.integrals.integral import Integral
from elmcvx.bayes.integrals.visited import visited
from elmcvx.bayes.posteriors.evidence import LEAST_ERROR, UNSEEN
from elmcvx.bayes.settings import Settings
from elmcvx.diagnostics.dominance import HeavyTail
from elmcvx.errors import CallsStopped, ConnectivityError, ElmWarning, SamplingError, Unsuited
from elmcvx.fits.fit import Fit, with_error_in
from elmcvx.heuristics import log
from elmcvx.inference.premises import Weighing
from elmcvx.knowledge.terms import ell, log_ell
from elmcvx.model import Model, solve_quietly
from elmcvx.samplers.draws import join_labels
from elmcvx.samplers.sequences.bayesian import Problem
from elmcvx.samplers.sequences.particles import Particles
from elmcvx.samplers.sequences.piloting import Pilot
from elmcvx.samplers.sequences.priors import Prior
from elmcvx.samplers.sequences.sequential import PILOT_SHARE, Ladder, Population, populations
from elmcvx.weights import effective_size

FEW_RUNGS = 4
"""The rungs that are kept of a pilot that did not arrive."""

LEAST_VISITED = 0.5
"""The share of a discrete posterior that the visited points must hold, for their sum to be used."""

HEAVIEST = 20
"""The number of the references' largest weights that stand for their tail."""

MOST_SPREAD = 1.0
"""Populations disagree if their own log constants have a larger standard deviation than this."""
LEAST_MOBILITY = 0.02
"""A move is stuck if it changes less than this share of the points."""

LEVELS_SHARES = {True: 0.8, False: 0.15}
"""Beside a user's move, the levels' share of the calls, by whether references finish them."""

POOR_REFERENCES = (
    "No reference resembles the posterior: a few draws carry the integral, so it may be too low, "
    "and its interval is opened up to the highest likelihood. Raise max_evaluations, or use "
    "parameters in which the posterior is nearer to normal."
)


def attempt(
    problem: Problem, budget: int, settings: Settings, rng: np.random.Generator
) -> Integral:
    """Spend at most ``budget`` calls.

    A user's move needs powers of the likelihood, which can pass over a spike. So where the prior
    allows, levels run beside them. Either run errs only by missing mass, so the higher is right if
    they disagree.
    """
    if not (problem.move and isinstance(problem.given, Prior)):
        return _run(problem, budget, settings, rng)
    levels, limit, found = replace(problem, move=None), problem.calls + budget, []
    for own in (levels, problem):
        share = LEVELS_SHARES[_may_finish(levels, settings)] if own is levels else 1
        try:
            found.append(_run(own, int(share * (limit - problem.calls)), settings, rng))
        except SamplingError as error:
            if isinstance(error, CallsStopped) or not (found or own is levels):
                raise
    floor = max(own.interval(0.999)[0] for own in found)
    return min(found, key=lambda own: (own.interval(0.999)[1] < floor, own.std_error))


def _may_finish(problem: Problem, settings: Settings) -> bool:
    if problem.move or problem.prior.is_categorical:
        return False
    return settings.finishing and problem.prior.d <= settings.most_dimensions


def _run(problem: Problem, budget: int, settings: Settings, rng: np.random.Generator) -> Integral:
    """Finish with references in a continuous space, or the visited sum in a categorical one."""
    may_finish, limit = _may_finish(problem, settings), problem.calls + budget
    pilot_share = settings.pilot_share if may_finish else PILOT_SHARE
    pilot = Pilot.run(problem, int(pilot_share * budget), budget // 2, rng)
    if not may_finish:
        pilot.require_arrived()
    elif not pilot.arrived:  # The search for modes may get there, and references need no rungs.
        pilot = replace(pilot, rungs=pilot.rungs[:FEW_RUNGS], draws=pilot.draws[: FEW_RUNGS + 1])
    allowed = int(settings.populations_share * budget) if may_finish else budget
    runs = populations(problem, pilot, min(allowed, limit - problem.calls), rng)
    try:
        if may_finish:
            try:
                found = _finished(problem, pilot, runs, limit, settings, rng)
                if pilot.arrived or not found.is_doubted:
                    return found
            except Unsuited as error:
                log.info("The rungs stand alone: %s", error)
            pilot.require_arrived()
        found = _rungs_alone(problem, pilot, runs)
        if settings.visited_sum and not problem.move and problem.prior.is_categorical:
            return _recaptured(problem, pilot, runs, found)
    except ConnectivityError as error:
        raise SamplingError("The rungs' draws do not overlap. Raise max_evaluations.") from error
    return found


def _rungs_alone(problem: Problem, pilot: Pilot, runs: list[Population]) -> Integral:
    ladder = Ladder.of([own.draws for own in runs], pilot.rungs)
    model = Model(ladder.log_weights, ladder.counts, ladder.names, families=ladder.families)
    fit = solve_quietly(model, [ell("prior") == 1])
    # Each population's draws have a bias of the order of its own variance, which pooling keeps.
    constants = [own.log_constant for own in runs if own.log_constant > -np.inf]
    variance = float(np.var(constants or 0))
    fit = with_error_in(fit, "posterior", max(variance / 4, LEAST_ERROR))
    # If the populations do not mix, or one dies out, nothing bounds what they have all missed.
    mixing = tuple(_mixing_warnings(runs, bool(problem.move)))
    heavy = tuple(warning for warning in fit.warnings if not isinstance(warning, HeavyTail))
    reach = math.inf if mixing else UNSEEN if heavy else 0.0
    return _integral(problem, replace(fit, warnings=(mixing + heavy)[:1]), model, reach, ladder)


def _recaptured(
    problem: Problem, pilot: Pilot, runs: list[Population], plain: Integral
) -> Integral:
    """Add the sum over the points that half of the populations visited, if it holds most of the
    posterior. The other half are pooled, since a draw must not help to define its own weight."""
    first = Particles.joined([*pilot.draws, *(part for own in runs[::2] for part in own.draws)])
    second = Ladder.of([own.draws for own in runs[1::2]], pilot.rungs)
    log_constant, log_weights = visited(problem.prior, first, second)
    log.info(
        "The visited points have the log sum %.4g, of about %.4g.", log_constant, plain.log_evidence
    )
    if log_constant < plain.log_evidence + math.log(LEAST_VISITED) or log_weights.max() == -np.inf:
        return plain
    model = Model(
        np.vstack([second.log_weights, log_weights]),
        (*second.counts, 0),
        (*second.names, "visited"),
        families=second.families,
    )
    known = [ell("prior") == 1, log_ell("visited") == log_constant]
    fit = solve_quietly(model, known, weighing=Weighing.REGRESSION)
    # The rungs have the effective sample size 1 / their variance. A part of the posterior with
    # one such draw's mass can be missed by both halves.
    fit = with_error_in(fit, "posterior", plain.fit.rel_error["posterior"] ** 2)
    return _integral(problem, replace(fit, warnings=plain.warnings), model, plain._reach, second)


def _finished(
    problem: Problem,
    pilot: Pilot,
    runs: list[Population],
    limit: int,
    settings: Settings,
    rng: np.random.Generator,
) -> Integral:
    """Sample fitted references until call ``limit``, and pool their draws with the rungs'."""
    finish, ladder = handed_over(problem, pilot, runs, limit, settings, rng)
    drawn, counts, values = finish.sample(min(limit - problem.calls, MOST_POOLED), rng)
    t = np.vstack([finish.support.to_line(ladder.points), drawn.points])
    log_likelihoods = np.append(ladder.log_likelihoods, values)
    # A reference may reach beyond the prior. The prior's own densities are then 0, whatever it is.
    log_prior, theirs = finish.log_prior(t), finish.log_densities(t)
    is_possible = (log_prior > -np.inf) | (np.arange(len(t)) < len(ladder.points))
    ours = np.where(is_possible, ladder.log_weights_at(log_likelihoods), -np.inf)
    rows = np.vstack([ours, theirs - np.where(log_prior > -np.inf, log_prior, 0.0)])
    families = join_labels([ladder.families, drawn.chains], [len(ladder.points), len(drawn)])
    model = Model(
        rows, (*ladder.counts, *counts), (*ladder.names, *finishing.NAMES), families=families
    )
    fit = solve_quietly(model, [ell(name) == 1 for name in ("prior", *finishing.NAMES)])
    fresh = slice(len(ladder.points), None)
    weights = finishing.importance_weights(values + log_prior[fresh], theirs[:, fresh], counts)
    unseen = _unseen_share(weights) if settings.unseen_tail else 0.0
    fit = with_error_in(fit, "posterior", max(unseen, LEAST_ERROR))
    # The rungs need not have mixed, since they now serve only to show any mass that was missed. A
    # heavy tail is allowed for above. Beyond that, no mean of L can exceed its greatest value.
    is_rough = effective_size(weights) / len(weights) < settings.least_efficiency or any(
        warning.kind == "weights" and not isinstance(warning, HeavyTail) for warning in fit.warnings
    )
    fit = replace(fit, warnings=(ElmWarning(POOR_REFERENCES, "weights"),) * is_rough)
    reach = max(log_likelihoods.max() - fit.log_ell["posterior"], UNSEEN) if is_rough else 0.0
    points = np.vstack([problem.prior.from_latent(ladder.points), finish.points(drawn.points)])
    size = effective_size(fit.masses("posterior"))
    return _with_points(problem, fit, model, reach, points, log_likelihoods, size)


@np.errstate(under="ignore")
def _unseen_share(weights: Array) -> float:
    """Return the share of the integral that may lie beyond the references' reach.

    A reference fails in its tails, where the weights rise as its draws run out. So the excess of
    the heaviest weights over the mean is the last that was seen of such a tail, and as much again
    may lie unseen. A sample's variance has no term for that.
    """
    excess = np.sort(weights)[-HEAVIEST:] - weights.mean()
    return float(excess.sum() / max(weights.sum(), 1e-300))


def _mixing_warnings(runs: list[Population], has_move: bool) -> Iterator[ElmWarning]:
    remedy = "Raise max_evaluations" + (
        ", or make each move do more." if has_move else ", or give a move."
    )
    mobility = float(np.median([own.mobility for own in runs]))
    if has_move and mobility < LEAST_MOBILITY:
        yield ElmWarning(
            f"The move does not mix: on one rung it changed {mobility:.1%} of the points. Check "
            "that it returns the moved points, and shorten its steps as beta rises.",
            "mixing",
        )
    constants = np.array([own.log_constant for own in runs])
    if lost := np.count_nonzero(np.isinf(constants)):
        yield ElmWarning(
            f"The populations disagree: {lost} of {len(runs)} died out. {remedy}", "mixing"
        )
    elif constants.std() > MOST_SPREAD:
        yield ElmWarning(
            f"The populations disagree: their own log constants run from {constants.min():.4g} to "
            f"{constants.max():.4g}, so the answer may be far too low. {remedy}",
            "mixing",
        )


def _integral(problem: Problem, fit: Fit, model: Model, reach: float, ladder: Ladder) -> Integral:
    points, values = problem.points(ladder.points), ladder.log_likelihoods
    # The log-likelihood is a summary that points of any shape have.
    size = effective_draws(values.clip(-1e100)[:, None], fit.masses("posterior"), ladder.families)
    return _with_points(problem, fit, model, reach, points, values, size)


def _with_points(
    problem: Problem,
    fit: Fit,
    model: Model,
    reach: float,
    points: Array,
    values: Array,
    size: float,
) -> Integral:
    return Integral(
        evaluations=problem.calls,
        fit=fit,
        model=model,
        _reach=reach,
        points=points,
        log_likelihoods=values,
        effective_draws=size,
        names=problem.given.keywords if isinstance(problem.given, Prior) else None,
        failures=problem.evaluator.failures,
    )
