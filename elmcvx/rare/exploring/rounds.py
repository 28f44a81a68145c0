"""The hits of the pilot's rounds of importance sampling, and the blend that they call for."""

import numpy as np

from elmcvx.arrays import Array
from elmcvx.rare.exploring.calls import Calls
from elmcvx.rare.exploring.settings import Settings
from elmcvx.rare.schemes.shares import tuned_shares
from elmcvx.samplers.proposals.gaussians import Mixture
from elmcvx.weights import effective_size

PRIOR_DRAWS = 5
"""Tuned shares count against even ones as the draws' effective size does against this."""


def _weights(log_drawn: Array) -> Array:
    return np.exp(log_drawn.min(initial=np.inf) - log_drawn)


class Rounds:
    """Rounds of ``size`` draws.

    Attributes
    ----------
    hits, weights : every round's hits, weighted against all the rounds' densities.
    log_probability : what those weights add up to.
    last_size : the effective sample size of the last round, on its own.
    """

    def __init__(self, calls: Calls, size: int, settings: Settings) -> None:
        self._calls, self.size, self.last_size = calls, size, 0.0
        self._settings = settings
        self.proposals: list[Mixture] = []
        self.hits = self._last = np.zeros((0, calls.d))
        self.weights, self.log_probability = np.zeros(0), -np.inf

    def draw(self, proposal: Mixture, rng: np.random.Generator) -> None:
        points = proposal.independent(self.size, rng)
        self._last = points[self._calls.near(points) >= self._calls.gamma]
        self.proposals.append(proposal)
        self.hits = np.vstack([self.hits, self._last])
        logs = [used.log_ratio(self.hits) for used in self.proposals]
        self.weights = _weights(log_drawn := np.logaddexp.reduce(logs, axis=0))
        self.log_probability = float(np.logaddexp.reduce(-log_drawn, initial=-np.inf))
        self.log_probability -= np.log(self.size)
        self.last_size = effective_size(_weights(proposal.log_ratio(self._last)))

    @property
    def efficiency(self) -> float:
        return self.last_size / self.size

    def judged(self, candidates: list[Mixture]) -> Array:
        """Return shares for whole mixtures by the last round, which none of them was fitted to."""
        even = np.full(len(candidates), 1 / len(candidates))
        if not self._settings.tuned_blend:
            return even
        log_drawn = self.proposals[-1].log_ratio(self._last)
        logs = np.array([candidate.log_ratio(self._last) for candidate in candidates])
        trust = self.last_size / (PRIOR_DRAWS + self.last_size)
        return trust * tuned_shares(logs, 0 * log_drawn, log_drawn, even) + (1 - trust) * even
