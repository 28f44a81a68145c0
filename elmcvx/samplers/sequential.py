"""Sequential Monte Carlo, in independent populations that follow the same rungs.

At each rung a population resamples a few starts from all the states that it visited on the rung
below, runs a chain from each, and keeps every step. That is Dau and Chopin's waste-free form
(2022). The draws of one population depend on each other across rungs, so they are one *family*.
"""

import math
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np

from elmcvx.arguments import generator, streams, whole
from elmcvx.arrays import Array, Seed
from elmcvx.errors import InputError, SamplingError
from elmcvx.samplers.bayesian import Counted, Problem
from elmcvx.samplers.draws import Pool
from elmcvx.samplers.piloting import Pilot, log_increments
from elmcvx.samplers.resampling import resample
from elmcvx.samplers.rungs import Population, Rung, Tempered, walked
from elmcvx.tasks import checked_executor, in_order
from elmcvx.weights import log_sum

LEAST_CALLS, LARGEST_BUDGET, PILOT_SHARE = 5_000, 10**9, 0.08

POPULATIONS, ENOUGH = (8, 24), 400
"""The least and the most populations. Within that range, each has 400 steps on every rung."""

MOST_RUNG_DRAWS, MOST_BYTES = 200_000, 1 << 28
"""The draws are thinned to this many, and their points to 256 MB."""


@dataclass(frozen=True, eq=False)
class PopulationRun:
    """One population's ``draws`` from the prior and each rung, as far as it got.

    ``log_constant`` is its own estimate for the last rung, and ``mobility`` the least share, over
    the rungs, of its steps that changed a point.
    """

    draws: list[Population]
    log_constant: float
    mobility: float
    calls: int


@dataclass(frozen=True, eq=False)
class Ladder(Pool):
    """Draws from a prior and from rungs that lead to its posterior, ready for a ``Model``.

    Attributes
    ----------
    points, counts : as in any pool. ``chains`` is None, since the families cover them.
    families : for each draw, its population.
    log_likelihoods : at each draw.
    names : "prior", each rung, and "posterior", which may have no draws of its own.
    evaluations : the calls that were made, the pilot's included.
    """

    families: Array
    log_likelihoods: Array
    rungs: tuple[Rung, ...]
    evaluations: int

    @classmethod
    def of(
        cls, families: list[list[Population]], rungs: list[Rung], evaluations: int, least: int = 2
    ) -> "Ladder":
        """Pool some populations, on the rungs that ``least`` of them reached, and the posterior.

        An error bar needs two populations on a rung, since one alone cannot show its noise.
        """
        reached = sorted(map(len, families))[-least]
        families, rungs = [own[:reached] for own in families], rungs[: reached - 1]
        if not (rungs and isinstance(rungs[-1], Tempered) and rungs[-1].beta == 1):
            rungs = [*rungs, Tempered(1.0)]
        pieces = [
            (k, f, own[k])
            for k in range(len(rungs) + 1)
            for f, own in enumerate(families)
            if k < len(own)
        ]
        rows, labels, parts = zip(*pieces)
        sizes = [*map(len, parts)]
        return cls(
            points=np.concatenate([part.points for part in parts]),
            counts=tuple(np.bincount(rows, sizes, len(rungs) + 1).astype(int).tolist()),
            chains=None,
            families=np.repeat(labels, sizes),
            log_likelihoods=np.concatenate([part.log_likelihoods for part in parts]),
            rungs=tuple(rungs),
            evaluations=evaluations,
        )

    @property
    def names(self) -> tuple[str, ...]:
        return ("prior", *(f"rung {k}" for k in range(1, len(self.rungs))), "posterior")

    def log_weights_at(self, log_likelihoods: Array) -> Array:
        """Return each density's log-weights, relative to the prior, at any log-likelihoods."""
        rows = (rung.log_weights(log_likelihoods) for rung in self.rungs)
        return np.array([np.zeros(len(log_likelihoods)), *rows])

    @property
    def log_weights(self) -> Array:
        return self.log_weights_at(self.log_likelihoods)


def _one_run(
    problem: Problem,
    pilot: Pilot,
    first: int,
    steps: int,
    thinning: int,
    allowed: int,
    seed: np.random.SeedSequence,
) -> PopulationRun:
    """Run one population, with ``first`` draws from the prior and about ``steps`` on each rung."""
    calls, rng = Counted(problem, pieces=1), np.random.default_rng(seed)
    now = Population.of(problem.prior_states(first, rng), calls)
    draws, log_constant, mobility = [now[::thinning]], 0.0, 1.0
    # Many chains keep a population diverse, and long ones let it mix. The root balances the two.
    chains = max(round(math.sqrt(steps) / 1.5), 2)
    for below, rung in zip([None, *pilot.rungs], pilot.rungs):
        logs = log_increments(below, rung, now.log_likelihoods)
        length = min(steps, allowed - calls.calls) // chains
        if logs.max() == -np.inf or length < 1:
            return PopulationRun(draws, -math.inf, mobility, calls.calls)
        log_constant += float(log_sum(logs)) - math.log(len(logs))
        starts = now[resample(logs, chains, rng)]
        now = walked(rung, starts, length, calls, rng, tune=False)[0]
        before = np.concatenate([starts.points, now.points[:-chains]])
        mobility = min(
            mobility, float((now.points != before).reshape(len(now), -1).any(axis=1).mean())
        )
        draws.append(now[np.flatnonzero(np.arange(len(now))[::-1] // chains % thinning == 0)])
    return PopulationRun(draws, log_constant, mobility, calls.calls)


def populations(
    calls: Counted, pilot: Pilot, budget: int, rng: np.random.Generator
) -> list[PopulationRun]:
    """Share ``budget`` calls among independent populations. Each is one task for the executor."""
    # A little is kept back, since the pilot tells only roughly how many steps need a call.
    rate = min(1.05 * pilot.calls_per_step, 1.0)
    hits = np.mean(
        log_increments(None, (pilot.rungs or [Tempered(1.0)])[0], pilot.draws[0].log_likelihoods)
        > -np.inf
    )
    # Where few of the prior's draws pass the first rung, more of them are made.
    prior_share = max(0.25 / hits, 1.0) ** 0.5
    steps = budget / (prior_share + rate * len(pilot.rungs))
    count = int(np.clip(steps // ENOUGH, *POPULATIONS))
    if steps < 8 * count:
        raise SamplingError(f"{len(pilot.rungs)} rungs need more calls. Raise max_evaluations.")
    kept = min(MOST_RUNG_DRAWS, MOST_BYTES // max(pilot.draws[0].points[:1].nbytes, 1))
    thinning = math.ceil(steps * (1 + len(pilot.rungs)) / kept)
    rungs_only = Pilot(pilot.rungs, [], rate)
    sizes = int(prior_share * steps / count), int(steps / count), thinning, budget // count
    found = []
    tasks = [(calls.problem, rungs_only, *sizes, seed) for seed in streams(rng, count)]
    for run in in_order(calls.executor, _one_run, tasks):
        calls.add(run.calls)
        found.append(run)
    return found


def checked_budget(max_evaluations: Any) -> int:
    if (budget := whole(max_evaluations, "max_evaluations", LEAST_CALLS)) > LARGEST_BUDGET:
        raise InputError(
            f"max_evaluations is spent in full, so its limit is {LARGEST_BUDGET:,}. Give fewer, "
            "and average independent runs if you need more."
        )
    return budget


def sequential_monte_carlo(
    log_likelihood: Callable[..., Any],
    prior: Any,
    rng: Seed = 0,
    *,
    move: Callable[[Array, float, np.random.Generator], Any] | None = None,
    max_evaluations: int = 200_000,
    vectorized: bool = True,
    executor: Executor | None = None,
) -> Ladder:
    """Draw from a prior, and from rungs that lead to its posterior, in independent populations.

    Parameters
    ----------
    log_likelihood, prior, rng, move, max_evaluations, vectorized, executor
        As for ``elmcvx.integrate``.

    Returns
    -------
    Pool
        With ``log_weights``, ``names``, ``families`` and ``log_likelihoods`` too, so that
        ``Model(pool.log_weights, pool.counts, pool.names, families=pool.families)`` takes it.
    """
    budget, random = checked_budget(max_evaluations), generator(rng)
    calls = Counted(Problem.of(log_likelihood, prior, move, vectorized), checked_executor(executor))
    pilot = Pilot.run(calls, int(PILOT_SHARE * budget), budget // 2, random)
    runs = populations(calls, pilot, budget - calls.calls, random)
    return Ladder.of([own.draws for own in runs], pilot.rungs, calls.calls)
