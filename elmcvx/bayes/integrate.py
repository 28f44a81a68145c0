"""A normalising constant from a prior and a likelihood alone: one sampler that feeds one model."""

import math
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from elmcvx.arguments import generator, whole
from elmcvx.arrays import Array, Seed
from elmcvx.bayes import finishing
from elmcvx.bayes.evidence import LEAST_ERROR, Evidence
from elmcvx.bayes.handover import MOST_POOLED, handed_over
from elmcvx.bayes.settings import USUAL, Settings
from elmcvx.bayes.visited import visited
from elmcvx.errors import ElmWarning, SamplingError, emit
from elmcvx.fits.fit import Fit, with_error_in
from elmcvx.heuristics import log
from elmcvx.inference.premises import Weighing
from elmcvx.knowledge.terms import ell, log_ell
from elmcvx.model import Model, solve_quietly
from elmcvx.progress import progress_bar
from elmcvx.samplers.bayesian import Counted, Problem
from elmcvx.samplers.draws import join_labels
from elmcvx.samplers.piloting import Pilot
from elmcvx.samplers.resampling import systematic
from elmcvx.samplers.rungs import Population
from elmcvx.samplers.sequential import (
    PILOT_SHARE,
    Ladder,
    PopulationRun,
    checked_budget,
    populations,
)
from elmcvx.tasks import checked_executor
from elmcvx.weights import effective_size

LEAST_VISITED = 0.5
"""The share of a discrete posterior that the visited points must hold, for their sum to be used."""

HEAVIEST = 20
"""The number of the references' largest weights that stand for their tail."""

MOST_SPREAD = 1.0
"""Populations disagree if their own log constants have a larger standard deviation than this."""
LEAST_MOBILITY = 0.02
"""A move is stuck if it changes less than this share of the points."""


@dataclass(frozen=True, eq=False, repr=False)
class Integral(Evidence):
    """An evidence, with the ``points`` of its model's columns and the ``log_likelihoods`` there.

    Those are -inf at any point that the prior rules out, since the likelihood is not called there.
    """

    points: Array
    log_likelihoods: Array

    def draws(self, n: int, rng: Seed = 0) -> Array:
        """Return n equally weighted draws from the posterior, resampled from the points."""
        random = generator(rng)
        rows = systematic(self.fit.masses("posterior"), whole(n, "n"), random.random())
        return self.points[random.permutation(rows)]


def integrate(
    log_likelihood: Callable[..., Any],
    prior: Any,
    *,
    move: Callable[[Array, float, np.random.Generator], Any] | None = None,
    max_evaluations: int = 200_000,
    vectorized: bool = True,
    rng: Seed = 0,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Integral:
    """Estimate the log of a likelihood's mean under a prior, with an error bar from this one run.

    Parameters
    ----------
    log_likelihood : callable
        Maps n points to n numbers, which may be -inf. Named entries of the prior come as keywords.
    prior : list or dict of SciPy distributions, or callable
        Continuous or discrete, as an event takes them. Or a function ``(n, rng)`` that gives n
        points of any shape, in which case ``move`` is needed.
    move : callable, optional
        ``move(points, beta, rng)`` returns the points after one Markov step that leaves prior ×
        likelihood^beta unchanged. Each step of each point counts as one evaluation.
    max_evaluations : int
        The most points at which to call ``log_likelihood``.
    vectorized : bool
        If False, ``log_likelihood`` takes one point at a time.
    rng : seed or Generator
    executor : concurrent.futures.Executor, optional
        Spreads the work without changing the numbers.
    progress : bool, optional
        By default a bar shows on long runs in a terminal or a notebook.

    Returns
    -------
    evidence
        As ``elmcvx.evidence`` gives, with ``points``, ``log_likelihoods`` and ``draws(n)`` too. Its
        model's weights are relative to the prior, whose constant is 1.
    """
    problem = Problem.of(log_likelihood, prior, move, vectorized)
    budget, random = checked_budget(max_evaluations), generator(rng)
    with progress_bar(progress, " calls", budget) as bar:
        calls = Counted(problem, checked_executor(executor), bar.update)
        found = _integral(calls, budget, USUAL, random)
    emit(found.warnings)
    return found


def _integral(
    calls: Counted, budget: int, settings: Settings, rng: np.random.Generator
) -> Integral:
    """Run the pilot, then the populations, then whichever finish suits the prior.

    That is references in a continuous space, or the visited sum in a categorical one. With a
    user's move, the rungs stand alone.
    """
    problem = calls.problem
    is_continuous = not (problem.move or problem.is_categorical)
    is_small = len(problem.is_discrete) <= settings.most_dimensions
    may_finish = settings.finishing and is_continuous and is_small
    pilot_share = settings.pilot_share if may_finish else PILOT_SHARE
    pilot = Pilot.run(calls, int(pilot_share * budget), budget // 2, rng)
    allowed = int(settings.populations_share * budget) if may_finish else budget
    runs = populations(calls, pilot, min(allowed, budget - calls.calls), rng)
    if may_finish:
        try:
            return _finished(calls, pilot, runs, budget, settings, rng)
        except SamplingError as error:
            log.info("No reference could be fitted, so the rungs stand alone: %s", error)
    found = _rungs_alone(calls, pilot, runs)
    if settings.visited_sum and problem.is_categorical and not problem.move:
        return _recaptured(calls, pilot, runs, found)
    return found


def _rungs_alone(calls: Counted, pilot: Pilot, runs: list[PopulationRun]) -> Integral:
    ladder = Ladder.of([own.draws for own in runs], pilot.rungs, calls.calls)
    model = Model(ladder.log_weights, ladder.counts, ladder.names, families=ladder.families)
    fit = solve_quietly(model, [ell("prior") == 1])
    # Each population's draws have a bias of the order of its own variance, which pooling keeps.
    constants = [own.log_constant for own in runs if own.log_constant > -np.inf]
    fit = with_error_in(fit, "posterior", max(float(np.var(constants or 0)) / 4, LEAST_ERROR))
    warnings = (*_mixing_warnings(runs, bool(calls.problem.move)), *fit.warnings)
    return _result(fit, model, warnings[:1], ladder.points, ladder.log_likelihoods, calls)


def _recaptured(
    calls: Counted, pilot: Pilot, runs: list[PopulationRun], plain: Integral
) -> Integral:
    """Add the sum over the points that half of the populations visited, if it holds most of the
    posterior. The other half are pooled, since a draw must not help to define its own weight."""
    first = Population.joined([*pilot.draws, *(part for own in runs[::2] for part in own.draws)])
    second = Ladder.of([own.draws for own in runs[1::2]], pilot.rungs, calls.calls)
    log_constant, log_weights = visited(calls.problem, first, second)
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
    fit = with_error_in(fit, "posterior", plain.std_error**2)
    return _result(fit, model, plain.warnings, second.points, second.log_likelihoods, calls)


def _finished(
    calls: Counted,
    pilot: Pilot,
    runs: list[PopulationRun],
    limit: int,
    settings: Settings,
    rng: np.random.Generator,
) -> Integral:
    """Sample fitted references until call ``limit``, and pool their draws with the rungs'."""
    finish, ladder = handed_over(calls, pilot, runs, limit, settings, rng)
    drawn, counts, values = finish.sample(min(limit - calls.calls, MOST_POOLED), rng)
    t = np.vstack([finish.support.to_line(ladder.points), drawn.points])
    log_likelihoods = np.append(ladder.log_likelihoods, values)
    # A reference may reach beyond the prior. The prior's own densities are then 0, whatever it is.
    log_prior = finish.log_prior(t)
    is_possible = (log_prior > -np.inf) | (np.arange(len(t)) < len(ladder.points))
    ours = np.where(is_possible, ladder.log_weights_at(log_likelihoods), -np.inf)
    theirs = finish.log_densities(t) - np.where(log_prior > -np.inf, log_prior, 0.0)
    families = join_labels([ladder.families, drawn.chains], [len(ladder.points), len(drawn)])
    names = (*ladder.names, *finishing.NAMES)
    model = Model(np.vstack([ours, theirs]), (*ladder.counts, *counts), names, families=families)
    fit = solve_quietly(model, [ell(name) == 1 for name in ("prior", *finishing.NAMES)])
    weights = finish.weights(drawn.points, counts, values)
    unseen = _unseen_share(weights) if settings.unseen_tail else 0.0
    fit = with_error_in(fit, "posterior", max(unseen, LEAST_ERROR))
    # The rungs need not have mixed, since they now serve only to show any mass that was missed.
    is_rough = effective_size(weights) / len(weights) < settings.least_efficiency
    heavy = tuple(warning for warning in fit.warnings if warning.kind == "weights")
    warnings = (ElmWarning(POOR_REFERENCES, "weights"),) if is_rough else heavy[:1]
    points = np.vstack([calls.problem.from_latent(ladder.points), finish.points(drawn.points)])
    return _result(fit, model, warnings, points, log_likelihoods, calls)


@np.errstate(under="ignore")
def _unseen_share(weights: Array) -> float:
    """Return the share of the integral that may lie beyond the references' reach.

    A reference fails in its tails, where the weights rise as its draws run out. So the excess of
    the heaviest weights over the mean is the last that was seen of such a tail, and as much again
    may lie unseen. A sample's variance has no term for that.
    """
    excess = np.sort(weights)[-HEAVIEST:] - weights.mean()
    return float(excess.sum() / max(weights.sum(), 1e-300))


POOR_REFERENCES = (
    "No reference resembles the posterior: a few draws carry the integral, so it may be too low, "
    "and its error bar too small. Raise max_evaluations, or use parameters in which the posterior "
    "is nearer to normal."
)


def _mixing_warnings(runs: list[PopulationRun], has_move: bool) -> Iterator[ElmWarning]:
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
            f"{constants.max():.4g}, so the answer may be biased. {remedy}",
            "mixing",
        )


def _result(
    fit: Fit,
    model: Model,
    warnings: tuple[ElmWarning, ...],
    points: Array,
    log_likelihoods: Array,
    calls: Counted,
) -> Integral:
    found = fit.log_estimate("posterior")
    return Integral(
        log_evidence=found.value,
        std_error=found.std_error,
        evaluations=calls.calls,
        fit=replace(fit, warnings=warnings),
        model=model,
        warnings=warnings,
        points=points,
        log_likelihoods=log_likelihoods,
    )
