"""A cloud of many points that only the process has seen, from which the true calls are drawn.

Each point has a mass m, so that Σ m h is the integral of h under the inputs' law. If the process
puts a point on the wrong side with chance p, calls are best drawn in proportion to m √p.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy.special import log_ndtr, ndtr

from elmcvx.arrays import Array
from elmcvx.errors import SamplingError, Unsuited
from elmcvx.rare.exploring.adaptation import adapt
from elmcvx.rare.exploring.calls import Calls
from elmcvx.rare.exploring.survey import search
from elmcvx.rare.schemes.scored import IMAGINED
from elmcvx.rare.surrogate.learning import Learner
from elmcvx.samplers.proposals.gaussians import Mixture

PILOT_SCALE = 20_000
"""The free evaluations of the prediction that the mixtures' pilot plans on."""
NETS = 16
"""The Sobol nets of a cloud, whose spread gives its error."""
COVERED_DEVIATIONS = 1.0
"""The cloud covers the points whose prediction is within this number of deviations of the event."""
LAX = 4.0
"""A process is sometimes wrong by this many times its own standard deviation."""
CHECK_SHARES = (0.7, 0.15, 0.15)
"""Of the calls: where the side is uncertain, within the event, and anywhere in the cloud."""
WIDENINGS = np.geomspace(1, 2**24, 49)
"""Factors to try on the process's deviations."""
RULED_OUT = 4.0
"""The checks rule out a factor whose log-likelihood is this far below the best."""
OVERCONFIDENT = 1.9
"""A process that needs a larger factor than this has often missed part of the event."""
LEAST_SIZE = 16_000
"""A cloud of this size gives the prediction about the error of 30,000 true calls."""
MOST_SIZE = 65_000
"""The largest size to which a cloud is grown."""
FINE = 0.01
"""With no target, a run of ``FINE_CALLS`` aims at this relative error."""
FINE_CALLS = 300
"""With more calls than this, the aim falls in proportion."""
MOST_REFITTED = 100
"""The most checks that the process is refitted to, since its cost is cubic in them."""
LEAST_EXCESS = 1.3
"""Growing repeats the search for the event, so the error must be this many times too large."""


@dataclass(frozen=True, eq=False)
class Cloud:
    """The points, in the order of their predictions.

    Attributes
    ----------
    log_masses, nets : each point's mass, and the Sobol net that it came from.
    margins : by how many of the process's deviations each is predicted to be in the event.
    wrong : a cautious chance that the point is on the other side than predicted.
    deciding, fails : the part that is predicted to decide it, and which parts fail there.
    parts : each part's predicted chance of failing, given the event.
    error : the relative standard error of Σ m · chance.
    flaw : why the cloud may miss some of the predicted event, or None.
    """

    points: Array
    log_masses: Array
    nets: Array
    margins: Array
    wrong: Array
    deciding: Array
    fails: Array
    parts: Array
    error: float
    flaw: str | None

    @classmethod
    def of(cls, learner: Learner, size: int) -> "Cloud":
        predictor, cap, rng = learner.predictor, learner.cap, learner.rng
        margin = partial(predictor.margin, deviations=COVERED_DEVIATIONS, cap=cap)
        calls, settings = Calls(learner.scorer, margin), learner.settings.cloud_pilot
        try:
            survey = search(calls, PILOT_SCALE, 3 * PILOT_SCALE, settings, rng)
            fit = adapt(survey, 4 * PILOT_SCALE, settings, rng)
        except SamplingError:
            raise Unsuited("the surrogate predicts that the event never happens") from None
        mixture = Mixture.of([fit.fitted, fit.widened, fit.wide], [7, 2, 1])
        net = 1 << math.ceil(math.log2(size / NETS))
        points = np.vstack([mixture.net(net, rng).points for _ in range(NETS)])
        log_masses = -mixture.log_ratio(points) - math.log(len(points))
        (mean, deviation), system = predictor.predict(points), predictor.system
        own = mean / np.minimum(deviation, cap)
        z = system.fold(own)
        logs = log_masses + log_ndtr(z)
        means = np.exp(logs - logs.max()).reshape(NETS, -1).mean(axis=1)
        error = means.std(ddof=1) / means.mean() / math.sqrt(NETS - 2)
        order = np.argsort(z)
        both = np.exp(log_masses[:, None] + log_ndtr(np.minimum(own, z[:, None])) - logs.max())
        wrong = _cautious_chance(mean, deviation, learner, np.where(z < 0, 1, -1))
        return cls(
            points=points[order],
            log_masses=log_masses[order],
            nets=order // net,
            margins=z[order],
            wrong=wrong[order],
            deciding=system.deciding(mean)[order],
            fails=(own >= np.minimum(z, 0.0)[:, None])[order],
            parts=np.minimum(both.mean(axis=0) / means.mean(), 1.0),
            error=max(error, 1e-12),
            flaw=fit.flaw,
        )

    @cached_property
    def log_chances(self) -> Array:
        """Of being in the event."""
        return log_ndtr(self.margins)

    @cached_property
    def log_probability(self) -> float:
        """What the process predicts."""
        return float(np.logaddexp.reduce(self.log_masses + self.log_chances))

    @property
    def _relative(self) -> Array:
        return np.exp(np.minimum(self.log_masses - self.log_probability, 300.0))

    def picking(self, n: int) -> Array:
        """Return the chance that a call goes to each point, so low that none of n is repeated."""
        relative = self._relative
        parts = (
            relative * np.sqrt(self.wrong) + 1e-200,
            relative * np.exp(self.log_chances) + 1e-200,
            np.ones(len(self.points)),
        )
        chances = np.dot(CHECK_SHARES, [part / part.sum() for part in parts])
        most = max(0.999 / n, 1.5 / len(chances))
        while (over := chances >= most).any() and chances.max() > most:
            chances = np.where(over, most, chances * (1 - most * over.sum()) / chances[~over].sum())
        return chances

    def variance(self, picking: Array, n: int) -> float:
        """Return the relative variance that the process expects of n calls, being cautious."""
        return float((np.square(self._relative) * self.wrong / picking).sum()) / n

    def informed(self, learner: Learner, picking: Array, places: Array) -> "Cloud":
        """Return the cloud with what is still uncertain in its safe bulk, after the checks there.

        The bulk is where one hit would change the answer by over 1%. Learning seldom visits it, so
        the process may be very uncertain there. The checks then go there, and settle it.
        """
        is_bulk = (self._relative / picking > len(places) / 100) & (self.margins < 0)
        if not len(own := places[is_bulk[places]]):
            return self
        predictor = learner.predictor_after(self.points[own[:: 1 + len(own) // MOST_REFITTED]])
        (mean, deviation), wrong = predictor.predict(self.points[is_bulk]), self.wrong.copy()
        left = _cautious_chance(mean, deviation, learner)
        wrong[is_bulk] = np.minimum(left, wrong[is_bulk])
        return replace(self, wrong=wrong)

    def unseen(self, picking: Array, n: int) -> float:
        """Return the relative variance that a few disagreements, missed by chance, would add."""
        expected = n * float(picking @ self.wrong)
        return self.variance(picking, n) * IMAGINED / max(expected, IMAGINED)

    def is_refuted(self, picking: Array, places: Array, hits: Array) -> bool:
        """Say if the checks need far wider deviations than the process had, and if that matters."""
        distances = np.abs(self.margins)
        was_wrong = hits != (self.margins[places] >= 0)
        chances = np.maximum(self.wrong[places], ndtr(-distances[places] / WIDENINGS[:, None]))
        logs = np.log(np.where(was_wrong, chances + 1e-300, 1 - chances)).sum(axis=1)
        factor = WIDENINGS[np.argmax(logs >= logs.max() - RULED_OUT)]
        widened = replace(self, wrong=np.maximum(self.wrong, ndtr(-distances / factor)))
        return factor > OVERCONFIDENT and widened.unseen(picking, len(places)) > self.error**2


def _cautious_chance(
    mean: Array, deviation: Array, learner: Learner, sides: Array | int = 1
) -> Array:
    """Return each point's chance of being in the event; or out of it, where its side is −1.

    A process is wrong by several of its deviations more often than it thinks.
    """
    usual, lax = (
        ndtr(sides * learner.predictor.system.fold(mean / np.minimum(own, learner.cap)))
        for own in (deviation, LAX * deviation)
    )
    return 0.95 * usual + 0.05 * lax


def sized_cloud(learner: Learner, n: int, target: float | None) -> tuple[Cloud, Array]:
    """Return a cloud for n checks, and its picking. Its error aims at half of the whole run's."""
    cloud = Cloud.of(learner, max(LEAST_SIZE, 3 * n // 2))
    picking = cloud.picking(n)
    fine = FINE * min(FINE_CALLS / (learner.scorer.calls + n), 1.0)
    excess = 2 * cloud.error / (target or max(math.sqrt(cloud.variance(picking, n)), fine))
    if learner.settings.cloud_growth and excess > LEAST_EXCESS and len(cloud.points) < MOST_SIZE:
        cloud = Cloud.of(learner, int(min(len(cloud.points) * excess**2, MOST_SIZE)))
        picking = cloud.picking(n)
    return cloud, picking
