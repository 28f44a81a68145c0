"""The thesis's variational lower bound for a sum of Weibulls with shape α ≤ 1.

The sum is Σ Y_i^(1/α) for Y_i ~ Exp(1). Each convex term lies above its tangent at λ_i, so

    P(Σ Y_i^(1/α) ≥ γ) ≥ P(Σ c_i Y_[i] ≥ γ*),
    c_i = λ_i^(1/α − 1),   γ* = αγ + (1 − α) Σ λ_i^(1/α),

for any λ > 0. The gaps between the order statistics Y_[i] are independent exponentials, which makes
the right side an Erlang tail with means β_j = (c_j + … + c_d) / (d − j + 1). The thesis prints the
β_j as rates.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from elmcvx.arguments import floats, generator, one_of
from elmcvx.arrays import Array, Seed
from elmcvx.display.numbers import from_log
from elmcvx.errors import InputError
from elmcvx.rare.events.sums import SumExceeds, independent_sum
from elmcvx.rare.thesis.erlang import log_tails, log_tails_and_slopes
from elmcvx.samplers.laws.closed import Weibull


@dataclass(frozen=True, eq=False, repr=False)
class LowerBound:
    """The bound at ``lambdas``: P(Σ slopes_i · Y_[i] ≥ 1), which is P(Σ means_j · E_j ≥ 1)."""

    log_lower: float
    lambdas: Array
    slopes: Array
    means: Array

    @property
    def lower(self) -> float:
        return math.exp(self.log_lower)

    def __repr__(self) -> str:
        return f"P ≥ {from_log(self.log_lower, 6)}"


@dataclass(frozen=True)
class _Problem:
    """The bound as a function of log λ, whose last axis has the d entries."""

    alpha: float
    gamma: float
    d: int

    def logs(self, log_lambdas: Array) -> tuple[Array, Array, Array]:
        """Return log(c / γ*), log(β / γ*) and log γ*."""
        spent = np.logaddexp.reduce(log_lambdas / self.alpha, axis=-1, keepdims=True)
        rest = math.log1p(-self.alpha) if self.alpha < 1 else -math.inf
        level = np.logaddexp(math.log(self.alpha * self.gamma), rest + spent)
        slopes = (1 / self.alpha - 1) * log_lambdas - level
        sums = np.logaddexp.accumulate(slopes[..., ::-1], axis=-1)[..., ::-1]
        return slopes, sums - np.log(np.arange(self.d, 0, -1)), level

    def ascent(self, log_lambdas: Array) -> tuple[Array, Array, Array]:
        """Return the log of the bound, its gradient, and that gradient rescaled into a step.

        The gradient is a positive multiple of E[Y_[i] | on the boundary] − λ_i, and the step moves
        each tangent point λ_i to that mean.
        """
        slopes, means, level = self.logs(log_lambdas)
        values, pulls = log_tails_and_slopes(-means)
        per_sum = pulls - means - np.log(np.arange(self.d, 0, -1))
        gains = slopes + np.logaddexp.accumulate(per_sum, axis=1)
        costs = np.logaddexp.reduce(pulls, axis=1, keepdims=True) + log_lambdas / self.alpha - level
        return values, (1 / self.alpha - 1) * (np.exp(gains) - np.exp(costs)), gains - costs

    def by_gradient(self) -> Array:
        """Maximise from two starts at once: one large term, and all terms of a size.

        Step lengths are Barzilai and Borwein's, and fall back to 1 after a step that went down.
        """
        typical = np.log(np.cumsum(1 / np.arange(self.d, 0, -1)))
        alone = np.append(typical[:-1], max(self.alpha * math.log(self.gamma), typical[-1]))
        total = np.logaddexp.reduce(typical / self.alpha)
        points = np.array([alone, typical + self.alpha * (math.log(self.gamma) - total)])
        (values, gradients, steps) = self.ascent(points)
        lengths = np.ones((2, 1))
        for _ in range(300):
            promise = (gradients * steps).sum(axis=1)
            if not np.any(promise > np.maximum(1e-7, 1e-5 * (values.max() - values))):
                break
            moves = np.clip(lengths * steps, -2.0, 2.0)
            new_values, new_gradients, new_steps = self.ascent(points + moves)
            bend = ((steps - new_steps) * gradients).sum(axis=1) / np.maximum(promise, 1e-300)
            up = new_values >= values
            lengths[up, 0] = np.clip(lengths[up, 0] / np.maximum(bend[up], 0.1), 1.0, 1e3)
            lengths[~up] = np.minimum(lengths[~up] / 2, 1.0)
            points[up] += moves[up]
            values[up], gradients[up], steps[up] = new_values[up], new_gradients[up], new_steps[up]
        return points[values.argmax()]

    def by_cross_entropy(self, rng: np.random.Generator) -> Array:
        """Refit a Gaussian in log λ to the best tenth of its draws, until it has collapsed."""
        size = 100 * self.d
        mean = np.zeros(self.d)
        spread = np.full(self.d, 3.0)
        best, highest = mean, -math.inf
        for _ in range(1_000):
            draws = np.sort(mean + spread * rng.standard_normal((size, self.d)), axis=1)
            pieces = np.array_split(draws, 1 + self.d**3 // 1_000)
            values = np.concatenate([log_tails(-self.logs(piece)[1]) for piece in pieces])
            order = np.argsort(-values)[: size // 10]
            if values[order[0]] > highest:
                best, highest = draws[order[0]], values[order[0]]
            if np.ptp(values[order]) < 1e-7:
                break
            elite = draws[order]
            mean = elite.mean(axis=0)
            spread = 0.5 * elite.std(axis=0) + 0.5 * spread
        return best


def weibull_sum(event: SumExceeds, user: str) -> _Problem:
    """Return the event in standard form, if it is a sum of identical Weibulls with α ≤ 1."""
    groups = independent_sum(event, user).inputs.groups
    marginal, law = groups[0][0], groups[0][0].law
    if len(groups) > 1 or not isinstance(law, Weibull) or law.shape > 1:
        raise InputError(
            f"{user} needs identical weibull_min marginals with shape α ≤ 1, since its tangent "
            "bound rests on y^(1/α) being convex. Use method='auto' or 'A3', or bounds(event)."
        )
    return _Problem(law.shape, (event.level - event.d * marginal.loc) / marginal.scale, event.d)


@np.errstate(under="ignore")
def lower_bound(
    event: SumExceeds, search: str = "gradient", *, lambdas: ArrayLike | None = None, rng: Seed = 0
) -> LowerBound:
    """Return the variational lower bound, at its best λ or at the given ``lambdas``.

    ``search`` is "gradient", or the thesis's "cross-entropy", which uses ``rng``.

    Parameters
    ----------
    event : SumExceeds
        The sum to bound.
    search : {"gradient", "cross-entropy"}
        How to find the best λ.
    lambdas : array, optional
        A λ to use with no search.
    rng : seed or Generator
        The source of randomness.

    Returns
    -------
    LowerBound
        Has ``lower``, ``log_lower`` and ``lambdas``.
    """
    problem = weibull_sum(event, "The variational lower bound")
    one_of(search, ("gradient", "cross-entropy"), "search")
    if not 0 < problem.gamma < math.inf:
        raise InputError(f"{event} is 0 or 1, so it needs no bound. Use estimate(event).")
    if lambdas is not None:
        given = floats(lambdas, "lambdas")
        if given.shape != (event.d,) or not np.all((given > 0) & np.isfinite(given)):
            raise InputError(f"lambdas must be {event.d} positive numbers, not {lambdas!r}.")
        best = np.log(given)
    elif search == "gradient":
        best = problem.by_gradient()
    else:
        best = problem.by_cross_entropy(generator(rng))
    slopes, means, _ = problem.logs(best)
    value = float(log_tails(-means[None])[0])
    return LowerBound(value, np.exp(best), np.exp(slopes), np.exp(means))
