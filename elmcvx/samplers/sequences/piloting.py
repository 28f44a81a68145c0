"""The pilot of sequential Monte Carlo: one adaptive run that sets the rungs and tunes the moves."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from elmcvx.arrays import Array
from elmcvx.errors import InputError, SamplingError
from elmcvx.heuristics import log
from elmcvx.samplers.sequences.bayesian import Problem
from elmcvx.samplers.sequences.particles import Particles, next_level, walk
from elmcvx.samplers.sequences.rungs import MOVE_KINDS, Level, Rung, Tempered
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

    ``calls_per_step`` is below 1 if some moves are decided without a call. If the calls ran out on
    the way to the posterior, the pilot has not ``arrived``.
    """

    rungs: list[Rung]
    draws: list[Particles]
    calls_per_step: float
    arrived: bool

    @classmethod
    def run(cls, problem: Problem, aim: int, limit: int, rng: np.random.Generator) -> "Pilot":
        """Spend about ``aim`` calls, and more, up to ``limit``, if the posterior is still ahead."""
        before, size = problem.calls, max(aim // RUNGS_AHEAD, PILOT_CHAIN_LENGTH * LEAST_CHAINS)
        draws, rungs = [_from_the_prior(problem, size, limit, rng)], list[Rung]()
        first, log_masses, arrived = problem.calls, [0.0], True
        while (
            rung := _next_beta(draws[-1], rungs)
            if problem.move
            else _next_level(problem, draws[-1], rungs)
        ):
            spent = problem.calls - before
            has_passed = isinstance(rung, Level) and _needed(draws, log_masses) < len(rungs)
            # A rung's share of the calls falls as they run out, so that the pilot can go deep.
            size = max((aim - spent) // RUNGS_AHEAD, min(aim, limit - spent) // (4 * RUNGS_AHEAD))
            chains = max(size // PILOT_CHAIN_LENGTH, LEAST_CHAINS)
            if spent + chains * PILOT_CHAIN_LENGTH > (aim if has_passed else limit):
                arrived = has_passed
                break
            logs = log_increments(rungs[-1] if rungs else None, rung, draws[-1].scores)
            starts = draws[-1].resampled(logs, chains, rng)
            visited, rung = walk(rung, starts, PILOT_CHAIN_LENGTH, problem, rng, tune=True)
            log_masses.append(log_masses[-1] + float(log_sum(logs)) - math.log(len(logs)))
            rungs.append(rung)
            draws.append(visited)
        rate = (problem.calls - first) / max(sum(map(len, draws[1:])), 1)
        count = len(rungs) if problem.move else _needed(draws, log_masses)
        log.info("The pilot kept %d of %d rungs, after %d calls.", count, len(rungs), problem.calls)
        return cls(rungs[:count], draws[: count + 1], max(rate, 0.1), arrived)

    def require_arrived(self) -> None:
        if not self.arrived:
            raise SamplingError(
                "The pilot had not reached the posterior after half of the calls. Raise "
                "max_evaluations, or check that the likelihood is bounded."
            )


def log_increments(below: Rung | None, rung: Rung, log_likelihoods: Array) -> Array:
    """Return the log-weights that take draws from one rung, or from the prior, to the next."""
    logs = rung.log_weights(log_likelihoods)
    return (
        logs
        if below is None
        else logs - np.nan_to_num(below.log_weights(log_likelihoods), neginf=0.0)
    )


def _from_the_prior(problem: Problem, n: int, limit: int, rng: np.random.Generator) -> Particles:
    """Draw n points, and more while the likelihood is positive at only a few."""
    found = problem.from_the_prior(n, rng)
    while (hits := np.isfinite(found.scores).sum()) < LEAST_CHAINS:
        if 4 * len(found) > limit:
            break
        found = Particles.joined([found, problem.from_the_prior(len(found), rng)])
    if not hits:
        raise InputError(
            f"The likelihood is zero at all of {len(found):,} draws from the prior, so nothing "
            "leads towards its mass. Soften it: for a count, use −20 times the number of broken "
            "conditions."
        )
    return found


def _next_beta(now: Particles, rungs: list[Rung]) -> Tempered | None:
    """Return the rung at which the draws' effective size has fallen to ``EFFICIENCY``."""
    beta = rungs[-1].beta if rungs and isinstance(rungs[-1], Tempered) else 0.0
    if beta == 1:
        return None
    values = now.scores[np.isfinite(now.scores)]

    @np.errstate(under="ignore")
    def excess(log_rise: float) -> float:
        weights = np.exp(math.exp(log_rise) * (values - values.max()))
        return effective_size(weights) / len(values) - EFFICIENCY

    if excess(most := math.log(1 - beta)) >= 0:
        return Tempered(1.0)
    return Tempered(beta + math.exp(brentq(excess, -740, most, xtol=0.01)))


def _next_level(problem: Problem, now: Particles, rungs: list[Rung]) -> Level | None:
    """Return the level that a share ``PASSING`` of the draws reach, unless they are at the top."""
    last = rungs[-1] if rungs and isinstance(rungs[-1], Level) else None
    values = now.scores
    if values.min() >= values.max() - FLAT_TOP:
        return None
    level = next_level(values, values.min(), math.inf, PASSING)
    archive = np.unique(now.points[values >= level], axis=0)
    if len(archive) <= 2:  # Too few to show a shape, so the rung below lends its own.
        archive = np.unique(now.points, axis=0)
    return Level.of(problem.prior, level, archive, last.sizes if last else np.full(MOVE_KINDS, 0.5))


def _needed(draws: list[Particles], log_masses: list[float]) -> int:
    """Return how many levels it takes for the draws at the last to cover the posterior's top.

    Rung k has the prior mass X_k. It holds X_k times the mean of L over its draws, of which the
    part below the next level is taken from those draws, and the rest from the rungs above.
    """
    ceilings = [*(own.scores.min() for own in draws[1:]), math.inf]
    shells = [
        log_mass + log_sum(own.scores[own.scores < ceiling]) - math.log(len(own))
        for own, log_mass, ceiling in zip(draws, log_masses, ceilings)
    ]
    above = np.logaddexp.accumulate(shells[::-1])[::-1]
    return min(int(np.sum(above > above[0] + math.log(SHARE_ABOVE))), len(draws) - 1)
