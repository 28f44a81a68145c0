"""Later questions of a fit: a curve's point, its slope and its band, and a quantile.

The draws are of normals at several temperatures, or at several centres. The family runs between the
first and the last of them, so each answer has a closed form.
"""

from dataclasses import dataclass

import numpy as np
from scipy import stats

import elmcvx as elm
from benchmarks.audit.matrices import Ladder
from benchmarks.audit.terms import Drawn
from benchmarks.audit.trials import Answer, Problem
from elmcvx import log_ell, mean, variance


@dataclass(frozen=True)
class Curves:
    """At each of the ``values``, the family has a normal law times exp(``log_ells``)."""

    drawn: Drawn
    values: np.ndarray
    centres: np.ndarray
    widths: np.ndarray
    log_ells: np.ndarray

    @classmethod
    def of(cls, rng, rho):
        ladder = Ladder.random(rng, int(rng.integers(2, 6)), ["normal", "tempered"])
        first, last = ladder.laws[0], ladder.laws[-1]
        along = np.linspace(0, 1, rng.integers(10, 60))
        return cls(
            drawn=Drawn.of(ladder, rng, rho),
            values=along * 10 ** rng.uniform(-3, 3),
            centres=first.mean() + along * (last.mean() - first.mean()),
            widths=first.std() * (last.std() / first.std()) ** along,
            log_ells=rng.normal() * np.sin(3 * along),
        )

    @property
    def family(self):
        def log_weights(value):
            k = np.searchsorted(self.values, value)
            own = stats.norm.logpdf(self.drawn.x, self.centres[k], self.widths[k])
            return own + self.log_ells[k]

        return elm.along(log_weights, self.values)

    def any_curve(self, rng):
        """Return a vector term and its true values."""
        x, family = self.drawn.x, self.family
        return [
            (mean(x, family), self.centres),
            (variance(x + 1e6, family), self.widths**2),
            (log_ell(family) - log_ell(1), self.log_ells - self.drawn.ladder.log_ells[1]),
            (mean(x**2, family), self.centres**2 + self.widths**2),
        ][rng.integers(4)]

    def estimate(self, term):
        return self.drawn.model.solve().estimate(term)


def point(rng, rho=None, is_slope=False):
    curves = Curves.of(rng, rho)
    (term, truths), k = curves.any_curve(rng), int(rng.integers(len(curves.values)))
    if is_slope:
        term, truths = (np.gradient(own, curves.values) for own in (term, truths))
    description = f"{curves.drawn.description}, entry {k}"
    return Problem(description, lambda: Answer.of(curves.estimate(term)[k]), truths[k])


def band(rng, rho=None):
    """The answer is the entry that comes nearest to leaving the band, or leaves it furthest."""
    curves = Curves.of(rng, rho)
    term, truths = curves.any_curve(rng)

    def solve():
        found = curves.estimate(term)
        (low, high), misses = found.band(), found.value - truths
        room = np.where(misses > 0, found.value - low, high - found.value)
        k = np.argmax(np.abs(misses) / room)
        # In units in which the band is an interval, so that "far off" allows for the search.
        return Answer(misses[k], room[k] / 1.96, (low[k] - truths[k], high[k] - truths[k]))

    return Problem(curves.drawn.description, solve, 0.0)


def quantile(rng, rho=None):
    curves = Curves.of(rng, rho)
    k, chance = int(rng.integers(len(curves.values))), rng.uniform(0.05, 0.95)

    def solve():
        fit = curves.drawn.model.solve()
        return Answer.of(fit.quantile(curves.drawn.x, chance, curves.family[k]))

    truth = stats.norm.ppf(chance, curves.centres[k], curves.widths[k])
    return Problem(f"{curves.drawn.description}, at {chance:.2f}", solve, truth)
