"""The hand-over from the rungs of an integral to the references that finish it.

A reference is too high at the draws that it was fitted to, which would bias the answer downwards.
So the pilot and half of the populations fit it, and only the other half are pooled with its draws.
"""

from dataclasses import replace

import numpy as np

from elmcvx.arrays import Array
from elmcvx.bayes.integrals.finishing import Finish, adapted
from elmcvx.bayes.integrals.modes import lost_modes
from elmcvx.bayes.settings import Settings
from elmcvx.heuristics import log
from elmcvx.knowledge.terms import ell
from elmcvx.model import Model, solve_quietly
from elmcvx.samplers.sequences.bayesian import Problem
from elmcvx.samplers.sequences.particles import Particles
from elmcvx.samplers.sequences.piloting import Pilot
from elmcvx.samplers.sequences.sequential import Ladder, Population
from elmcvx.weights import effective_size, log_sum

MOST_POOLED = 300_000
"""The most draws from the references that are pooled."""


@np.errstate(divide="ignore", under="ignore")
def handed_over(
    problem: Problem,
    pilot: Pilot,
    runs: list[Population],
    limit: int,
    settings: Settings,
    rng: np.random.Generator,
) -> tuple[Finish, Ladder]:
    """Return references that are fitted before call ``limit``, and the draws to pool with them."""
    prior = problem.prior
    every = Ladder.of([pilot.draws, *(own.draws for own in runs[::2])], pilot.rungs, least=1)
    rough = solve_quietly(Model(every.log_weights, every.counts), [ell(0) == 1])
    masses = rough.masses(last := len(every.counts) - 1)
    size = effective_draws(prior.latent(every.points), masses, every.families)
    log.info("For the posterior, the rungs' draws have the effective sample size %.0f.", size)
    seen = Particles.of(every.points, lambda _: every.log_likelihoods)
    parts = [(seen, np.log(masses) + rough.log_ell[last])]
    if settings.mode_search and not any(law.grain for law, _ in prior.groups):
        budget = int(settings.mode_search_share * (limit - problem.calls))
        parts += lost_modes(problem, *parts[0], budget, settings, rng)
    draws, logs = (
        Particles.joined([own for own, _ in parts]),
        np.concatenate([own for _, own in parts]),
    )
    weighted = prior.latent(draws.points), draws.scores, np.exp(logs - log_sum(logs))
    # A mixture of samples has the variance Σ share² / size.
    sizes = [size, *(effective_size(np.exp(own - own.max())) for _, own in parts[1:])]
    shares = np.exp([log_sum(own) for _, own in parts] - log_sum(logs))
    room = min(limit - problem.calls, MOST_POOLED)
    finish = adapted(problem, *weighted, 1 / np.sum(shares**2 / sizes), room, settings, rng)
    # A model gives every draw the same weight, so the rungs' dependent draws would
    # add their noise to the references'. Each rung is thinned to its part of the effective size.
    apparent = [effective_size(own) for own in np.split(masses, np.cumsum(every.counts)[:-1])]
    strides = [int(own * len(apparent) / size) + 1 for own in apparent]
    thinned = [[part[::-k] for part, k in zip(own.draws, strides)] for own in runs[1::2]]
    ladder = Ladder.of(thinned, pilot.rungs)
    return finish, replace(ladder, points=prior.latent(ladder.points))


@np.errstate(under="ignore")
def effective_draws(points: Array, masses: Array, families: Array) -> float:
    """Return how many independent draws would know the posterior's mean as well as these do.

    The families are independent, so the mean's variance is the sum of the squares of their parts in
    it. For n independent draws that would be 1 / n of the posterior's own variance.
    """
    if not (varying := points[:, np.ptp(points, axis=0) > 0]).size:
        return effective_size(masses)
    centred = (varying - masses @ varying) / np.ptp(varying, axis=0)
    standard = centred / (np.sqrt(masses @ np.square(centred)) + 1e-300)
    parts = np.array([masses * (families == own) @ standard for own in np.unique(families)])
    # Centring takes away a share Σ m² of that, for families of the masses m: all, if there is one.
    kept = 1 - np.square(np.bincount(families, masses)).sum()
    variance = (np.square(parts).mean(axis=1).sum() + 1e-6) / (kept + 1e-6)
    return 1 / max(float(variance), 1 / effective_size(masses))
