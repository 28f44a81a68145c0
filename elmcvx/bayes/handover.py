"""The hand-over from the rungs of an integral to the references that finish it.

A reference is too high at the draws that it was fitted to, which would bias the answer downwards.
So the pilot and half of the populations fit it, and only the other half are pooled with its draws.
"""

from dataclasses import replace
from itertools import zip_longest

import numpy as np

from elmcvx.arrays import Array
from elmcvx.bayes.finishing import Finish, adapted
from elmcvx.bayes.modes import lost_modes
from elmcvx.bayes.settings import Settings
from elmcvx.heuristics import log
from elmcvx.knowledge.terms import ell
from elmcvx.model import Model, solve_quietly
from elmcvx.samplers.bayesian import Counted
from elmcvx.samplers.piloting import Pilot
from elmcvx.samplers.rungs import Population
from elmcvx.samplers.sequential import Ladder, PopulationRun
from elmcvx.weights import effective_size, log_sum

MOST_POOLED = 300_000
"""The most draws from the references that are pooled."""


def handed_over(
    calls: Counted,
    pilot: Pilot,
    runs: list[PopulationRun],
    limit: int,
    settings: Settings,
    rng: np.random.Generator,
) -> tuple[Finish, Ladder]:
    """Return references that are fitted before call ``limit``, and the draws to pool with them."""
    fitted = [pilot.draws, *(own.draws for own in runs[::2])]
    every = Ladder.of([_latent(calls, own) for own in fitted], pilot.rungs, calls.calls, least=1)
    rough = solve_quietly(Model(every.log_weights, every.counts), [ell(0) == 1])
    masses = rough.masses(last := len(every.counts) - 1)
    size = _effective_size(every.points, masses, every.families)
    log.info("For the posterior, the rungs' draws have the effective sample size %.0f.", size)
    weighted = every.points, every.log_likelihoods, masses
    if settings.mode_search and not calls.problem.is_discrete.any():
        budget = int(settings.mode_search_share * (limit - calls.calls))
        weighted = _with_lost_modes(
            calls, fitted, masses, rough.log_ell[last], budget, settings, rng
        )
    finish = adapted(calls, *weighted, size, min(limit - calls.calls, MOST_POOLED), settings, rng)
    # A model gives every draw the same weight, so the rungs' dependent draws would
    # add their noise to the references'. Each rung is thinned to its part of the effective size.
    apparent = [effective_size(own) for own in np.split(masses, np.cumsum(every.counts)[:-1])]
    strides = [int(own * len(apparent) / size) + 1 for own in apparent]
    thinned = [[part[::-k] for part, k in zip(own.draws, strides)] for own in runs[1::2]]
    return finish, Ladder.of([_latent(calls, own) for own in thinned], pilot.rungs, calls.calls)


def _latent(calls: Counted, draws: list[Population]) -> list[Population]:
    return [replace(own, points=calls.problem.latent(own.states, own.points)) for own in draws]


@np.errstate(divide="ignore", under="ignore")
def _with_lost_modes(
    calls: Counted,
    families: list[list[Population]],
    masses: Array,
    log_constant: float,
    budget: int,
    settings: Settings,
    rng: np.random.Generator,
) -> tuple[Array, Array, Array]:
    """Return the families' latent points, log-likelihoods and masses, with any lost mode's too."""
    # The masses are in a ladder's order, which is by rung and then by family.
    rungs = [[own for own in rung if own] for rung in zip_longest(*families)]
    seen = Population.joined([own for rung in rungs for own in rung])
    logs, starts = np.log(masses) + log_constant, Population.joined(rungs[0])
    lost = lost_modes(calls, starts, seen, logs, budget, settings, rng)
    parts, every_log = zip((seen, logs), *lost)
    every, logs = Population.joined(_latent(calls, [*parts])), np.concatenate(every_log)
    return every.points, every.log_likelihoods, np.exp(logs - log_sum(logs))


@np.errstate(under="ignore")
def _effective_size(points: Array, masses: Array, families: Array) -> float:
    """Return how many independent draws would know the posterior's mean as well as these do.

    The families are independent, so the mean's variance is the sum of the squares of their parts in
    it. For n independent draws that would be 1 / n of the posterior's own variance.
    """
    varying = points[:, np.ptp(points, axis=0) > 0]
    centred = (varying - masses @ varying) / np.ptp(varying, axis=0)
    standard = centred / (np.sqrt(masses @ np.square(centred)) + 1e-300)
    parts = np.array([masses * (families == own) @ standard for own in np.unique(families)])
    variance = np.square(parts).mean(axis=1).sum() * len(parts) / (len(parts) - 1)
    return 1 / max(float(variance), 1 / effective_size(masses))
