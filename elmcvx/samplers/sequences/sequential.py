"""Sequential Monte Carlo, in independent populations that follow the same rungs.

At each rung a population resamples a few starts from all the states that it visited on the rung
below, and runs a chain from each. The draws of one population depend on each other across rungs, so
they are one *family*. The populations move in step, so that each call has a large batch.
"""

import math
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from elmcvx.arguments import generator, whole
from elmcvx.arrays import Array, Seed
from elmcvx.errors import InputError, SamplingError
from elmcvx.samplers.draws import Pool
from elmcvx.samplers.sequences.bayesian import Move, Problem, posed
from elmcvx.samplers.sequences.particles import Particles, walk
from elmcvx.samplers.sequences.piloting import Pilot, log_increments
from elmcvx.samplers.sequences.rungs import Rung, Tempered
from elmcvx.weights import log_sum

LEAST_CALLS, LARGEST_BUDGET, PILOT_SHARE = 5_000, 10**9, 0.08

POPULATIONS, ENOUGH = (8, 24), 400
"""The least and the most populations. Within that range, each has 400 steps on every rung."""

MOST_RUNG_DRAWS, MOST_BYTES = 200_000, 1 << 28
"""The draws are thinned to this many. Their points take at most 256 MB, as do one rung's steps."""


@dataclass(eq=False)
class Population:
    """One population's thinned ``draws`` from the prior and each rung, as far as it got.

    ``now`` has all of its states on the last, and ``log_constant`` is its own estimate there.
    ``mobility`` is the least share, over the rungs, of its steps that changed a point.
    """

    now: Particles
    draws: list[Particles] = field(default_factory=list)
    log_constant: float = 0.0
    mobility: float = 1.0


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
    evaluations: int = 0

    @classmethod
    def of(cls, families: list[list[Particles]], rungs: list[Rung], least: int = 2) -> "Ladder":
        """Pool some populations' states, on the rungs that ``least`` reached, and the posterior.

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
        sizes, every = [*map(len, parts)], Particles.joined(parts)
        return cls(
            points=every.points,
            counts=tuple(np.bincount(rows, sizes, len(rungs) + 1).astype(int).tolist()),
            chains=None,
            families=np.repeat(labels, sizes),
            log_likelihoods=every.scores,
            rungs=tuple(rungs),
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


def populations(
    problem: Problem, pilot: Pilot, budget: int, rng: np.random.Generator
) -> list[Population]:
    """Share ``budget`` calls among independent populations."""
    # A little is kept back, since the pilot tells only roughly how many steps need a call.
    rate, first = min(1.05 * pilot.calls_per_step, 1.0), (pilot.rungs or [Tempered(1.0)])[0]
    hits = np.mean(first.log_weights(pilot.draws[0].scores) > -np.inf)
    # Where few of the prior's draws pass the first rung, more of them are made.
    prior_share = max(0.25 / hits, 1.0) ** 0.5
    total = budget / (prior_share + rate * len(pilot.rungs))
    count = int(np.clip(total // ENOUGH, *POPULATIONS))
    if (steps := int(total / count)) < 8:
        raise SamplingError(f"{len(pilot.rungs)} rungs need more calls. Raise max_evaluations.")
    most = MOST_BYTES // max(pilot.draws[0].points[:1].nbytes, 1)
    thinning = math.ceil(total * (1 + len(pilot.rungs)) / min(MOST_RUNG_DRAWS, most))
    found = []
    for size in map(len, np.array_split(range(count), min(math.ceil(total / most), count))):
        limit = problem.calls + size * (budget // count)
        own = [problem.from_the_prior(int(prior_share * steps), rng) for _ in range(size)]
        found += [Population(now, [now[::thinning]]) for now in own]
        _climb(found[-size:], problem, pilot.rungs, steps, thinning, limit, rng)
    return found


def _climb(
    alive: list[Population],
    problem: Problem,
    rungs: list[Rung],
    steps: int,
    thinning: int,
    limit: int,
    rng: np.random.Generator,
) -> None:
    """Take the populations up the rungs, with about ``steps`` on each, until call ``limit``."""
    # Many chains keep a population diverse, and long ones let it mix. The root balances the two.
    chains = max(round(math.sqrt(steps) / 1.5), 2)
    for below, rung in zip([None, *rungs], rungs):
        length, starts = min(steps, (limit - problem.calls) // len(alive)) // chains, []
        for own in alive:
            logs = log_increments(below, rung, own.now.scores)
            own.log_constant += float(log_sum(logs)) - math.log(len(logs)) if length else -np.inf
            starts += [own.now.resampled(logs, chains, rng)] if own.log_constant > -np.inf else []
        if not (alive := [own for own in alive if own.log_constant > -np.inf]):
            return
        visited = walk(rung, Particles.joined(starts), length, problem, rng, tune=False)[0]
        rows = np.arange(len(visited)).reshape(length, len(alive), chains)
        for k, (own, start) in enumerate(zip(alive, starts)):
            own.now = visited[rows[:, k].ravel()]
            own.draws.append(visited[rows[(length - 1) % thinning :: thinning, k].ravel()])
            is_new = own.now.points != np.concatenate([start.points, own.now.points[:-chains]])
            own.mobility = min(own.mobility, is_new.reshape(len(own.now), -1).any(axis=1).mean())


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
    move: Move | None = None,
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
    with posed(log_likelihood, prior, move, vectorized, executor) as problem:
        pilot = Pilot.run(problem, int(PILOT_SHARE * budget), budget // 2, random)
        pilot.require_arrived()
        found = populations(problem, pilot, budget - problem.calls, random)
    ladder = Ladder.of([own.draws for own in found], pilot.rungs)
    return replace(ladder, points=problem.points(ladder.points), evaluations=problem.calls)
