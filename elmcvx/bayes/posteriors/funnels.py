"""Finding and mending draws that stop short of a funnel's neck, as slow chains do.

Some of the draws become walkers. A map is fitted that makes the funnel round, as a non-centred
model does. The walkers take Metropolis steps in the map's coordinates, where the neck is as easy to
walk as the bulk. Then the map is fitted again to where they have got to, so each round goes deeper.
"""

from itertools import cycle, islice

import numpy as np

from elmcvx.arrays import Array
from elmcvx.bayes.densities.conditional import MOST_AUTOREGRESSIVE, Autoregressive, Uncentring
from elmcvx.bayes.posteriors.halves import Split
from elmcvx.bayes.posteriors.posterior import Posterior
from elmcvx.samplers.draws import Draws
from elmcvx.samplers.searches.normal_space import crank_nicolson

SLOW = 5.0
"""Chains that need fewer draws than this to forget any coordinate are taken to go everywhere."""

OUTER = 0.25
"""The share of the draws, at the narrow end, that may be mirrored in their edge."""
MIRRORED_DRAWS = 200
"""The number of them that are mirrored."""
MOST_RATIO = 5.0
"""A cap on the ratio of the densities, which keeps one lucky point from proving anything."""

PROBING_CALLS = 2 * MIRRORED_DRAWS

MOST_FITTED = 4_000
"""The most draws that are fitted. More would only cost time."""

MUCH_UNREACHED = 0.01
"""Sound chains with an effective sample size near 100 leave under this share beyond them."""

FEW_DIVERGENCES = 0.004
"""Sound fits of heavy tails diverge at up to this share of their draws. A funnel's do far more."""

WALKER_ROUNDS = 10
"""The number of maps that are fitted in turn."""
WALKER_STEPS = 10
"""Each walker's steps under each map. In centred eight schools about 0.1% of the mass stays
unreached."""

AUTOCORRELATION_TIME = 2.0
"""A map is fitted to two places of each walker, which count as one draw."""

FUNNEL_STEP = 1.5
"""The length of a step along a funnel, in standard deviations of the coordinate that is moved."""

LEAST_WALKERS, WALKERS_PER_PARAMETER = 1_000, 20
"""With fewer walkers, a reference that is fitted to them is worse than the draws' own."""

JUDGING = 0.25
"""The share of the walkers that start from judged draws. Nothing is fitted to those."""


def unreached_share(points: Array, autocorrelation_time: float, posterior: Posterior) -> float:
    """Return roughly how much of the mass lies beyond the draws, along their strongest funnel.

    A draw z near the edge has a mirror image z′ beyond it, in the map's coordinates. The mass out
    there is the mean over all draws of p(z′) / p(z).
    """
    if autocorrelation_time < SLOW or points.shape[1] > MOST_AUTOREGRESSIVE:
        return 0.0
    some = _spaced(points, min(len(points), MOST_FITTED))
    funnel = Uncentring.fitted(some, min(len(points) / SLOW, len(some)))
    if not funnel.pulls.any():
        return 0.0
    axis = funnel.pulls.sum(axis=1).argmax()
    z, narrowness = funnel.forward(points)
    z = z[np.argsort(z[:, axis] * -np.sign(np.cov(z[:, axis], narrowness)[0, 1]))]
    outer = _spaced(z[: int(OUTER * len(z))], MIRRORED_DRAWS)
    images = outer.copy()
    images[:, axis] = 2 * z[0, axis] - outer[:, axis]
    here, there = (_log_densities(funnel, own, posterior) for own in (outer, images))
    return OUTER * float(np.exp(np.fmin(there - here, np.log(MOST_RATIO))).mean())


def shortfall(diverged: float, unreached: float) -> str | None:
    """Return the reason to think that the draws miss part of the posterior, if there is one."""
    if diverged > FEW_DIVERGENCES:
        return f"the sampler diverged at {diverged:.1%} of them"
    if unreached > MUCH_UNREACHED:
        return f"about {unreached:.0%} of the mass, or more, lies beyond them"
    return None


def _log_densities(funnel: Autoregressive, z: Array, posterior: Posterior) -> Array:
    """Return the log-density of the map's coordinates."""
    points = funnel.backward(z)
    return posterior(points) - funnel.forward(points)[1]


def walkers_within(calls: int, d: int) -> int:
    """Return how many walkers these calls pay for, or 0 if they would be too few."""
    count = calls // (WALKER_ROUNDS * WALKER_STEPS + 1)
    is_enough = count >= max(LEAST_WALKERS, WALKERS_PER_PARAMETER * d)
    return count if is_enough and d <= MOST_AUTOREGRESSIVE else 0


def walked(split: Split, posterior: Posterior, count: int, rng: np.random.Generator) -> Split:
    """Return the places that ``count`` walkers reach, in place of the draws."""
    judging = round(JUDGING * count)
    starts = _spaced(split.judged.points, judging), _spaced(split.fitted, count - judging)
    points = np.vstack(starts)
    log_densities = posterior(points, are_draws=True)
    for _ in range(WALKER_ROUNDS):
        some = _spaced(split.fitted, min(len(split.fitted), MOST_FITTED))
        visited = []
        neck = Uncentring.fitted(some, len(some) / AUTOCORRELATION_TIME)
        bulk = Autoregressive.fitted(some, len(some) / AUTOCORRELATION_TIME, neck.order)
        moves = cycle([(neck, _along), (bulk, _round_about), (neck, _along)])
        for funnel, propose in islice(moves, WALKER_STEPS):
            z, log_jacobian = funnel.forward(points)
            new_z, log_asymmetry = propose(funnel, z, rng)
            new_points = funnel.backward(new_z)
            new_log_densities = posterior(new_points)
            new_log_jacobian = funnel.forward(new_points)[1]
            log_ratio = (new_log_densities - new_log_jacobian) - (log_densities - log_jacobian)
            accepted = log_ratio + log_asymmetry > -rng.standard_exponential(count)
            points = np.where(accepted[:, None], new_points, points)
            log_densities = np.where(accepted, new_log_densities, log_densities)
            visited.append(points[judging:])
        split = Split(
            fitted=np.vstack([visited[WALKER_STEPS // 2 - 1], visited[-1]]),
            autocorrelation_time=AUTOCORRELATION_TIME,
            known=points[judging:],
            known_log_densities=log_densities[judging:],
            judged=Draws(points[:judging]),
            judged_log_densities=log_densities[:judging],
        )
    return split


def _along(funnel: Autoregressive, z: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """Propose a symmetric step in one coordinate, picked by how much it sets the others' scales."""
    pulls, new = funnel.pulls.sum(axis=1) + 1e-9, z.copy()
    axes = rng.choice(len(pulls), len(z), p=pulls / pulls.sum())
    new[np.arange(len(z)), axes] += FUNNEL_STEP * rng.standard_normal(len(z))
    return new, np.zeros(len(z))


def _round_about(funnel: Autoregressive, z: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """Propose √(1 − s²) z + s ξ, which would leave a standard normal as it is.

    Also return Hastings's correction, log q(z | new) − log q(new | z).
    """
    s = rng.choice([1.0, 0.5], (len(z), 1))
    new = crank_nicolson(z, s, rng.standard_normal(z.shape))
    return new, (np.square(new).sum(axis=1) - np.square(z).sum(axis=1)) / 2


def _spaced(points: Array, count: int) -> Array:
    return points[(2 * np.arange(count) + 1) * len(points) // (2 * count)]
