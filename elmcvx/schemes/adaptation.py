"""The second part of a black-box pilot: fit mixtures to what the survey found, and judge them.

Each round draws from the present mixture. All rounds are weighted together, which says how much
each region is worth, and the mixture is fitted again.
"""

import math

import numpy as np

from elmcvx.arrays import Array
from elmcvx.samplers import fitting
from elmcvx.samplers.gaussians import Mixture
from elmcvx.samplers.splitting import STEPS
from elmcvx.schemes.survey import Survey
from elmcvx.schemes.tuning import tuned_shares

ROUNDS = 3
UNSEEN = 0.03
"""The share of the probability that may rest on regions found only once."""


class Adaptation:
    """Densities for the event, relative to the standard normal.

    Attributes
    ----------
    fitted, widened, wide : the best fit, a cautious version of it, and one that knows no region.
    doubt : why these should not be trusted alone, or None.
    """

    @np.errstate(under="ignore")
    def __init__(self, survey: Survey, budget: int, rng: np.random.Generator) -> None:
        self._survey, self._rng, self._size = survey, rng, max(survey.scale // 25, 2)
        self.wide = Mixture.round(np.zeros((1, survey.d)), 1 + survey.radius**2 / survey.d)
        self._used: list[Mixture] = []
        self._hits: list[Array] = []
        self._fits = self._first_fits()
        self._mix(tune=False)
        while True:
            self._draw()
            short = survey.spent + 3 * self._size > min(0.6 * survey.scale, 0.9 * budget)
            more = len(self._used) < ROUNDS or self._unseen() > UNSEEN or self._latest_size() < 30
            self._mix()
            if more and not short and len(self._used) > 1 and self._unseen() > UNSEEN:
                survey.send_scouts()
            done = (short and len(self._used) > 1) or not more or survey.spent + self._size > 0.9 * budget
            self.doubt = self._doubt() if done else None
            if not done or fitting.effective_size(self._weights) > 50 + 5 * survey.d:
                self._refit()
            if done:
                return

    def _first_fits(self) -> list[Mixture]:
        survey, rng = self._survey, self._rng
        if not survey.climb.arrived:
            return []
        found = survey.climb.particles
        points, weights = found.points, np.ones(len(found))
        count = fitting.best_count(points, weights, found.chains % 2 == 0, STEPS / 2, survey.slopes, rng)
        # How well the chains mixed is unknown, so the first round tries a bold and a wary fit.
        memories = (STEPS / 2, len(points) / 4 / count)
        return [fitting.mixture(points, weights, count, m, survey.slopes, rng) for m in memories]

    @property
    def _shifts(self) -> list[Mixture]:
        centres = np.vstack([self._survey.probed, self._survey.scouted])
        return [Mixture.round(centres)] if len(centres) else []

    def _mix(self, tune: bool = True) -> None:
        """Combine every candidate into ``fitted`` and ``widened``, by the draws so far if any."""
        cautious = [fit.widened() for fit in self._fits[-2:]] + self._shifts
        if not (tune and len(self._points)):
            parts = self._fits[-2:] + cautious
            self.fitted = Mixture.of(parts, np.ones(len(parts)))
            self.widened = Mixture.of(cautious, np.ones(len(cautious)))
            return
        self.widened = self._tuned(cautious, 0.5)
        self.fitted = self._tuned([*self._fits[-3:], self.widened], 1.0)

    def _tuned(self, parts: list[Mixture], power: float) -> Mixture:
        whole = Mixture.of(parts, np.ones(len(parts)))
        logs = whole.log_parts(self._points)
        shares = tuned_shares(logs, np.zeros(len(self._points)), self._log_drawn, whole.shares)
        trust = 1 / (1 + 20 / fitting.effective_size(self._weights))
        shares = shares**power / (shares**power).sum()
        return whole.reshared(trust * shares + (1 - trust) * whole.shares, 2e-4)

    @property
    def _proposal(self) -> Mixture:
        return Mixture.of([self.fitted, self.widened, self.wide], [5, 4, 1])

    def _draw(self) -> None:
        self._used.append(self._proposal)
        points = self._used[-1].independent(self._size, self._rng)
        self._hits.append(points[self._survey.score(points) >= self._survey.gamma])
        self._points = np.concatenate(self._hits)
        logs = [used.log_ratio(self._points) for used in self._used]
        self._log_drawn = np.logaddexp.reduce(logs, axis=0) - math.log(len(logs))
        self._weights = np.exp(self._log_drawn.min(initial=np.inf) - self._log_drawn)

    def _refit(self) -> None:
        if len(self._points) < 10:
            return
        survey, rng = self._survey, self._rng
        # Capping the largest weights keeps one lucky draw from taking over the fit.
        weights = np.minimum(self._weights, np.sort(self._weights)[-min(5, len(self._weights))])
        points, weights = self._points[weights > 1e-3 * weights.max()], weights[weights > 1e-3 * weights.max()]
        count = fitting.best_count(points, weights, np.arange(len(points)) % 3 == 0, 1.0, survey.slopes, rng)
        self._fits.append(fitting.mixture(points, weights, count, 1.0, survey.slopes, rng))
        self._mix()

    def _latest_size(self) -> float:
        """Return how many equally weighted hits the last round, on its own, was worth."""
        logs = self._used[-1].log_ratio(self._hits[-1])
        return fitting.effective_size(np.exp(logs.min(initial=np.inf) - logs))

    def _unseen(self) -> float:
        """Return Good and Turing's estimate of the share in regions that nothing found."""
        survey = self._survey
        if not (len(survey.scouted) and len(self._points)):
            return 0.0
        others = [*self._fits[:2]] if survey.climb.arrived else []
        others += [Mixture.round(survey.probed)] if len(survey.probed) else []
        rows = [Mixture.round(survey.scouted).log_parts(self._points)]
        rows += [other.widened().log_ratio(self._points)[None] for other in others]
        logs = np.vstack([*rows, self.wide.log_ratio(self._points)[None]])
        second, first = np.sort(logs, axis=0)[-2:]
        alone = (logs.argmax(axis=0) < len(survey.scouted)) & (first > second + 4)
        return float(np.average(alone, weights=self._weights))

    def _doubt(self) -> str | None:
        if self._latest_size() < min(10, self._size / 20):
            return "no mixture of Gaussians fits the event"
        if self._unseen() > 2 * UNSEEN:
            return "the event has more separate regions than the pilot could find"
        if self._survey.is_measured:
            log_mass = np.logaddexp.reduce(-self._log_drawn) - math.log(self._size * len(self._used))
            rare = -self._proposal.log_ratio(self._survey.climb.particles.points) > log_mass + 6.5
            if rare.mean() > 0.1:
                return "the fitted mixture misses a part of the event"
        return None
