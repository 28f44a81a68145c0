"""The second part of a black-box pilot: fit mixtures to what the survey found, and judge them.

Each round draws from a blend of candidate mixtures. The newest draws, which no candidate was fitted
to, decide the next blend; all rounds together are used to fit one more candidate.
"""

import math

import numpy as np
from scipy.special import log_ndtr, softmax

from elmcvx.arrays import Array
from elmcvx.rare.black_box.survey import Survey
from elmcvx.rare.schemes.shares import tuned_shares
from elmcvx.samplers import fitting
from elmcvx.samplers.gaussians import Mixture
from elmcvx.samplers.splitting import STEPS
from elmcvx.weights import capped, effective_size

ROUNDS = 3
UNSEEN = 0.03
"""The share of the probability that may rest on regions found only once."""


class Adaptation:
    """Densities for the event, relative to the standard normal.

    Attributes
    ----------
    fitted, widened, wide : the best blend, a cautious version of it, and one that knows no region.
    doubt : why these should not be trusted alone, or None.
    worth : the effective size of the last round, for each of its draws.
    """

    @np.errstate(under="ignore")
    def __init__(self, survey: Survey, budget: int, rng: np.random.Generator) -> None:
        self._survey, self._rng, self._size = survey, rng, max(survey.scale // 25, 2)
        self._rounds: list[tuple[Mixture, Array]] = []
        self._latest_size = 0.0
        self._points = self._log_drawn = self._weights = np.zeros(0)
        self._fits, variance = [], 1 + survey.radius**2 / survey.d
        if survey.climb.arrived:
            self._fits = self._first_fits()
            variance = max(variance, float(np.square(survey.climb.particles.points).mean()))
        if survey.is_measured and survey.climb.log_mass > -0.5:
            variance = 1.0  # For a likely event, nothing is safer than the inputs' own density.
        self.wide = Mixture.round(np.zeros((1, survey.d)), variance)
        self.fitted = self.widened = _even([*self._fits, *self._cautious()])
        room, worth = min(0.6 * survey.scale, 0.9 * budget), 0.0
        while True:
            self._draw()
            self._blend()
            # A few stray failures point to a few more regions, and many to a curved boundary.
            stray = 0 < survey.unexplained_share < 0.1 and len(self._rounds) <= 2
            unseen = stray or (len(self._rounds) > 1 and self._unseen() > UNSEEN)
            before, worth = worth, self._latest_size / self._size
            improving = worth < 0.03 or 1.25 * before < worth < 0.15
            wanted = len(self._rounds) < ROUNDS or unseen or improving
            if not wanted or survey.spent + (1 + 2.5 * unseen) * self._size > room:
                break
            fresh = self._refit() + (self._shifts() if unseen and survey.send_scouts() else [])
            self.fitted = _even([self.fitted, *fresh])
        self.doubt, self.worth = self._doubt(), worth
        if effective_size(self._weights) > 200 + 20 * survey.d:
            # So many draws cannot be overfitted, so the last fit needs no round of its own.
            parts = _even([*self._refit(), self.fitted])
            self.widened = _even([self.widened, self._fits[-1].widened()])
            self.fitted = parts.reshared(self._tuned(parts), 2e-4)

    def _first_fits(self) -> list[Mixture]:
        found, hints, rng = self._survey.climb.particles, self._survey.slopes, self._rng
        points, weights = found.points, np.ones(len(found))
        count = fitting.best_count(points, weights, found.chains % 2 == 0, STEPS / 2, hints, rng)
        # How well the chains mixed is unknown, so the first round tries a bold and a wary fit.
        memories = (STEPS / 2, len(points) / 4 / count)
        return [fitting.mixture(points, weights, count, memory, hints, rng) for memory in memories]

    def _refit(self) -> list[Mixture]:
        """Return one more fit, to every round's hits, if there are enough of them."""
        if len(self._points) < 10:
            return []
        hints, rng = self._survey.slopes, self._rng
        weights = capped(self._weights)
        used = weights > 1e-3 * weights.max()
        points, weights = self._points[used], weights[used]
        count = fitting.best_count(
            points, weights, np.arange(len(points)) % 3 == 0, 1.0, hints, rng
        )
        self._fits.append(fitting.mixture(points, weights, count, 1.0, hints, rng))
        return self._fits[-1:]

    def _tuned(self, mixture: Mixture) -> Array:
        """Return shares for the components, as far from the present ones as the draws justify."""
        if not len(self._points):
            return mixture.shares
        logs = mixture.log_parts(self._points)
        best = tuned_shares(logs, np.zeros(len(self._points)), self._log_drawn, mixture.shares)
        trust = 1 / (1 + 5 * len(best) / effective_size(self._weights))
        return trust * best + (1 - trust) * mixture.shares

    def _shifts(self) -> list[Mixture]:
        """Return unit Gaussians on the probes' and the scouts' finds, favouring the nearer."""
        found = []
        for centres, boldness in ((self._survey.probed, 1.0), (self._survey.scouted, 0.15)):
            if len(centres):
                masses = softmax(boldness * log_ndtr(-np.linalg.norm(centres, axis=1)))
                shifts = Mixture.round(centres).reshared(0.8 * masses + 0.2 / len(centres))
                found.append(shifts.reshared(self._tuned(shifts)))
        return found

    def _cautious(self) -> list[Mixture]:
        return [fit.widened() for fit in self._fits[-2:]] + self._shifts()

    def _blend(self) -> None:
        proposal, hits = self._rounds[-1]
        cautious, log_drawn = self._cautious(), proposal.log_ratio(hits)
        # How many equally weighted hits the last round, on its own, was worth.
        self._latest_size = effective_size(_weights(log_drawn))

        def shares(parts: list[Mixture]) -> Array:
            logs = np.array([part.log_ratio(hits) for part in parts])
            even = np.full(len(parts), 1 / len(parts))
            doubt = 5 / (5 + self._latest_size)
            return (1 - doubt) * tuned_shares(logs, 0 * log_drawn, log_drawn, even) + doubt * even

        self.widened = Mixture.of(cautious, np.sqrt(shares(cautious)) + 0.2)
        candidates = [*self._fits[-3:], *cautious, self.wide]
        blend = Mixture.of(candidates, shares(candidates))
        self.fitted = blend.reshared(blend.shares, 1e-4)

    @property
    def _proposal(self) -> Mixture:
        return Mixture.of([self.fitted, self.widened, self.wide], [6, 3, 1])

    def _draw(self) -> None:
        proposal = self._proposal
        points = proposal.independent(self._size, self._rng)
        self._rounds.append((proposal, points[self._survey.score(points) >= self._survey.gamma]))
        self._points = np.concatenate([hits for _, hits in self._rounds])
        logs = [used.log_ratio(self._points) for used, _ in self._rounds]
        self._log_drawn = np.logaddexp.reduce(logs, axis=0) - math.log(len(logs))
        self._weights = _weights(self._log_drawn)

    def _unseen(self) -> float:
        """Return Good and Turing's estimate of the share in regions that nothing has found.

        It is the share that lies nearest to a scout whose direction no other find confirms.
        """
        survey, scouts = self._survey, len(self._survey.scouted)
        if not (scouts and len(self._points)):
            return 0.0
        climbed = survey.climb.particles.points[:: STEPS // 2][: 200 * survey.climb.arrived]
        finds = np.vstack([survey.scouted, survey.probed, climbed])
        directions = finds / (np.linalg.norm(finds, axis=1, keepdims=True) + 1e-300)
        lonely = np.count_nonzero(directions[:scouts] @ directions.T > 0.55, axis=1) == 1
        # A fit with many components only repeats the finds, and so confirms none of them.
        others = [fit.widened() for fit in self._fits[-2:] if len(fit.shares) <= 2] + [self.wide]
        logs = Mixture.round(finds[: scouts + len(survey.probed)]).log_parts(self._points)
        best = np.vstack([logs, *(other.log_ratio(self._points) for other in others)]).argmax(
            axis=0
        )
        share = float(np.average(np.isin(best, np.flatnonzero(lonely)), weights=self._weights))
        # A missed region would also leave failures in the scan that no find accounts for.
        return min(share, 3 * survey.unexplained_share)

    def _doubt(self) -> str | None:
        if self._latest_size < min(8, self._size / 20):
            return "no mixture of Gaussians fits the event"
        if self._unseen() > 2 * UNSEEN:
            return "the event has more separate regions than the pilot could find"
        if self._survey.is_measured:
            log_mass = np.logaddexp.reduce(-self._log_drawn) - math.log(
                self._size * len(self._rounds)
            )
            rare = -self._proposal.log_ratio(self._survey.climb.particles.points) > log_mass + 7
            if rare.mean() > 0.1:
                return "the fitted mixture misses a part of the event"
        return None


def _even(parts: list[Mixture]) -> Mixture:
    return Mixture.of(parts, np.ones(len(parts)))


def _weights(log_drawn: Array) -> Array:
    return np.exp(log_drawn.min(initial=np.inf) - log_drawn)
