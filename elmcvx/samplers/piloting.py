"""The pilot of sequential Monte Carlo: one adaptive run that sets the rungs and tunes the moves."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from elmcvx.arrays import Array
from elmcvx.errors import InputError, SamplingError
from elmcvx.heuristics import log
from elmcvx.samplers.bayesian import Counted
from elmcvx.samplers.resampling import resample
from elmcvx.samplers.rungs import MOVE_KINDS, Level, Population, Rung, Tempered, walked
from elmcvx.samplers.splitting import next_level
from elmcvx.weights import effective_size, log_sum

PILOT_CHAIN_LENGTH, RUNGS_AHEAD, LEAST_CHAINS = 12, 30, 16
"""Each rung has chains of 12 steps, and a thirtieth of the calls that the pilot has left."""

PASSING, EFFICIENCY = 0.25, 0.5
"""A quarter of the states pass each level. Each rise in β halves their effective sample size."""

SHARE_ABOVE, FLAT_TOP = 0.01, 1e-3
"""Rungs end where those above hold 1% of the integral. But the pilot goes on until log L is flat
to 0.001, as at the very top of a mode, in case a spike stands there."""


@dataclass(frozen=True, eq=False)
class Pilot:
    """The ``rungs`` above the prior, and the pilot's draws from the prior and from each rung.

    ``calls_per_step`` is below 1 if some moves are decided without a call.
    """

    rungs: list[Rung]
    draws: list[Population]
    calls_per_step: float

    @classmethod
    def run(cls, calls: Counted, aim: int, limit: int, rng: np.random.Generator) -> "Pilot":
        """Spend about ``aim`` calls, and more, up to ``limit``, if the posterior is still ahead."""
        draws = [
            _from_the_prior(
                calls, max(aim // RUNGS_AHEAD, PILOT_CHAIN_LENGTH * LEAST_CHAINS), limit, rng
            )
        ]
        rungs: list[Rung] = []
        first, log_masses = calls.calls, [0.0]
        while rung := (_next_beta if calls.problem.move else _next_level)(draws[-1], rungs):
            chains = max(
                (aim - calls.calls) // (RUNGS_AHEAD * PILOT_CHAIN_LENGTH),
                aim // (4 * RUNGS_AHEAD * PILOT_CHAIN_LENGTH),
                LEAST_CHAINS,
            )
            has_passed = isinstance(rung, Level) and _needed(draws, log_masses) < len(rungs)
            if calls.calls + chains * PILOT_CHAIN_LENGTH > (aim if has_passed else limit):
                if has_passed:
                    break
                raise SamplingError(
                    f"The pilot had not reached the posterior after {calls.calls:,} calls and "
                    f"{len(rungs)} rungs. Raise max_evaluations, or check that the likelihood is "
                    "bounded."
                )
            logs = log_increments(rungs[-1] if rungs else None, rung, draws[-1].log_likelihoods)
            starts = draws[-1][resample(logs, chains, rng)]
            visited, rung = walked(rung, starts, PILOT_CHAIN_LENGTH, calls, rng, tune=True)
            log_masses.append(log_masses[-1] + float(log_sum(logs)) - math.log(len(logs)))
            rungs.append(rung)
            draws.append(visited)
        rate = (calls.calls - first) / max(sum(map(len, draws[1:])), 1)
        count = len(rungs) if calls.problem.move else _needed(draws, log_masses)
        log.info(
            "The pilot took %d calls, and kept %d of %d rungs.", calls.calls, count, len(rungs)
        )
        return cls(rungs[:count], draws[: count + 1], calls_per_step=max(rate, 0.1))


def log_increments(below: Rung | None, rung: Rung, log_likelihoods: Array) -> Array:
    """Return the log-weights that take draws from one rung, or from the prior, to the next."""
    logs = rung.log_weights(log_likelihoods)
    return (
        logs
        if below is None
        else logs - np.nan_to_num(below.log_weights(log_likelihoods), neginf=0.0)
    )


def _from_the_prior(calls: Counted, n: int, limit: int, rng: np.random.Generator) -> Population:
    """Draw n points, and more while the likelihood is positive at only a few."""
    found = Population.of(calls.problem.prior_states(n, rng), calls)
    while (hits := np.isfinite(found.log_likelihoods).sum()) < LEAST_CHAINS:
        if 4 * len(found) > limit:
            break
        more = Population.of(calls.problem.prior_states(len(found), rng), calls)
        found = Population.joined([found, more])
    if not hits:
        raise InputError(
            f"The likelihood is zero at all of {len(found):,} draws from the prior, so nothing "
            "leads towards its mass. Soften it: for a count, use −20 times the number of broken "
            "conditions."
        )
    return found


def _next_beta(now: Population, rungs: list[Rung]) -> Tempered | None:
    """Return the rung at which the draws' effective size has fallen to ``EFFICIENCY``."""
    beta = rungs[-1].beta if rungs and isinstance(rungs[-1], Tempered) else 0.0
    if beta == 1:
        return None
    values = now.log_likelihoods[np.isfinite(now.log_likelihoods)]

    @np.errstate(under="ignore")
    def excess(log_rise: float) -> float:
        weights = np.exp(math.exp(log_rise) * (values - values.max()))
        return effective_size(weights) / len(values) - EFFICIENCY

    if excess(most := math.log(1 - beta)) >= 0:
        return Tempered(1.0)
    return Tempered(beta + math.exp(brentq(excess, -740, most, xtol=0.01)))


def _next_level(now: Population, rungs: list[Rung]) -> Level | None:
    """Return the level that a share ``PASSING`` of the draws reach, unless they are at the top."""
    last = rungs[-1] if rungs and isinstance(rungs[-1], Level) else None
    values = now.log_likelihoods
    if values.min() >= values.max() - FLAT_TOP:
        return None
    level = next_level(values, values.min(), math.inf, PASSING)
    archive = np.unique(now.states[values >= level], axis=0)
    if len(archive) <= 2:  # Too few to show a shape, so the rung below lends its own.
        archive = np.unique(now.states, axis=0)
    return Level.of(level, archive, last.sizes if last else np.full(MOVE_KINDS, 0.5))


def _needed(draws: list[Population], log_masses: list[float]) -> int:
    """Return how many levels it takes for the draws at the last to cover the posterior's top.

    Rung k has the prior mass X_k. It holds X_k times the mean of L over its draws, of which the
    part below the next level is taken from those draws, and the rest from the rungs above.
    """
    ceilings = [*(own.log_likelihoods.min() for own in draws[1:]), math.inf]
    shells = [
        log_mass + log_sum(own.log_likelihoods[own.log_likelihoods < ceiling]) - math.log(len(own))
        for own, log_mass, ceiling in zip(draws, log_masses, ceilings)
    ]
    above = np.logaddexp.accumulate(shells[::-1])[::-1]
    return min(int(np.sum(above > above[0] + math.log(SHARE_ABOVE))), len(draws) - 1)
