"""The calls that a surrogate has learnt from, and what they predict."""

import math
from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from elmcvx.arrays import Array
from elmcvx.errors import Unsuited
from elmcvx.rare.events.event import HUGE
from elmcvx.rare.events.systems import FailureRule
from elmcvx.rare.schemes.plan import Request
from elmcvx.rare.surrogate.predictor import Fitter, Predictor
from elmcvx.rare.surrogate.settings import Settings
from elmcvx.samplers.proposals import sobol
from elmcvx.samplers.searches.normal_space import gradients
from elmcvx.samplers.sequences.particles import Particles

MOST_EARLIER = 400
"""The most calls of an earlier run that are fitted."""
REPLAYED = 1.35
"""They are taken in batches that grow by this factor, since a form is found by small steps."""


def design_size(d: int) -> int:
    """Return the number of calls that a first fit in d dimensions needs."""
    return min(2 * d + 12, d + 40)


class Learner:
    """The calls so far, and what they say.

    Attributes
    ----------
    points, values : the calls that the processes are fitted to, with each part's signed score.
    earlier : how many of those another run paid for.
    misclassified : the share of the probability that the prediction may have on the wrong side.
    radius : how far out the event is thought to lie.
    cap : the most that a predicted margin's standard deviation is taken to be.
    boundary : some points near the predicted boundary.
    scanned : every scan's points, most of which the processes are not fitted to.
    unexpected : how many of those were hits that the prediction had ruled out.
    """

    def __init__(self, request: Request, settings: Settings, points: Array, values: Array):
        self.scorer = request.scorer
        self.rng = request.rng
        self.settings = settings
        self.points = points
        self.values = values
        self.earlier = min(request.scorer.ledger.earlier, len(points))
        self.misclassified = 1.0
        self.radius = 5.0
        self.cap = math.inf
        self.boundary = points[:0]
        self.scanned: list[Particles] = []
        self.unexpected = 0
        self._paid: dict[bytes, Array] = {}
        self._fitter, self._tuned_at = Fitter(request, settings, points), 0

    @classmethod
    def started(cls, request: Request, settings: Settings, n: int) -> "Learner":
        """Take in the calls so far, and make them up to n, in even directions out to about 6."""
        scorer, d = request.scorer, request.event.inputs.size
        if (n := n - scorer.ledger.earlier) > 0:
            u = ndtri(sobol.scrambled(d, n, 1, request.rng).T)
            radii = np.linspace(0.1, 1, n) ** 0.5 * 6
            scorer.parts(u * (radii / np.linalg.norm(u, axis=1))[:, None])
        points, values = scorer.ledger.calls()
        kept = _most_useful(points, values, scorer.event.levels)
        points, values = points[kept], values[kept]
        if not len(points) or not _has_slopes(values):
            raise Unsuited("the score has too few values to learn a slope from")
        learner, size = cls(request, settings, points, values), max(n, 0) + design_size(d)
        while learner.earlier and size < len(points):
            learner._fitter.fitted(points[:size], values[:size], tune=True)
            size = int(REPLAYED * size)
        learner._refit()
        return learner

    @property
    def scores(self) -> Array:
        return self.scorer.folded(self.values)

    @property
    def hits(self) -> Array:
        return self.points[self.scores >= self.scorer.event.level]

    @property
    def scanned_count(self) -> int:
        return sum(map(len, self.scanned))

    def score(self, points: Array) -> Array:
        """Make calls, which ``add`` can then take in without paying again."""
        values = self.scorer.parts(points)
        self._paid.update(zip(map(np.ndarray.tobytes, points), values))
        return self.scorer.folded(values)

    def add(self, points: Array, may_tune: bool = True) -> None:
        """Fit to more points, scoring any that have not been. A skipped call teaches nothing."""
        if len(new := points[[point.tobytes() not in self._paid for point in points]]):
            self.score(new)
        values = np.reshape(
            [self._paid[point.tobytes()] for point in points], (-1, self.values.shape[1])
        )
        is_sound = ~np.isnan(values).any(axis=1)
        self.points = np.vstack([self.points, points[is_sound]])
        self.values = np.vstack([self.values, values[is_sound]])
        self._refit(may_tune)

    def reconsider(self, points: Array) -> None:
        """Add points that contradict the prediction, so that nothing counts as settled."""
        self._tuned_at, self.misclassified = 0, 1.0
        self.add(points)

    @property
    def was_wrong(self) -> bool:
        """Whether a scan's hit was unexpected, or is still predicted to be safe."""
        if self.unexpected or not self.scanned:
            return self.unexpected > 0
        found = Particles.joined(self.scanned)
        is_hit = found.scores >= self.scorer.event.level
        return bool(np.any(is_hit & (self.predictor.margin(found.points) < 0)))

    def predictor_after(self, points: Array) -> Predictor:
        """Return what would be predicted if these calls were fitted too. Nothing is changed."""
        called, values = self.scorer.ledger.calls()
        wanted = {point.tobytes() for point in points}
        rows = [row for row, point in enumerate(called) if point.tobytes() in wanted]
        processes = self._fitter.copy().fitted(
            np.vstack([self.points, called[rows]]), np.vstack([self.values, values[rows]]), False
        )
        return replace(self.predictor, processes=processes)

    def _refit(self, may_tune: bool = True) -> None:
        """Fit the last forms again, and from time to time try others against them."""
        n, system = len(self.points), self.scorer.event.system or FailureRule()
        tune = may_tune and n >= self.settings.retuning_growth * self._tuned_at
        processes = self._fitter.fitted(self.points, self.values, tune)
        self.predictor = Predictor(processes, system, slopes=np.ones(self.values.shape[1]))
        self._tuned_at = n if tune else self._tuned_at
        self.measure_slopes()

    def measure_slopes(self) -> None:
        """Give each part the unit in which its slope is 1 near its own boundary."""
        predictor = self.predictor
        is_single = len(predictor.slopes) == 1 and len(self.boundary)
        probes = self.boundary if is_single else self.points[:: 1 + len(self.points) // 120]
        slopes = np.linalg.norm(gradients(predictor.margins, probes), axis=1)
        if not is_single:
            nearest = np.argsort(np.abs(predictor.margins(probes)), axis=0)[:15]
            slopes = np.take_along_axis(slopes, nearest, axis=0)
        slopes = np.median(slopes, axis=0)
        if self.settings.secant_slopes and predictor.system.is_series:
            secants = -predictor.margins(0 * probes[:1])[0] / self.radius
            slopes = np.where(secants > 0, np.minimum(slopes, 2 * secants), slopes)
        self.predictor = replace(predictor, slopes=np.maximum(slopes * predictor.slopes, 1e-6))


def _has_slopes(values: Array) -> bool:
    """Say whether every part varies smoothly, if it varies at all; and some part does."""
    verdicts = []
    for scores in values.T:
        repeats = np.unique(scores[np.abs(scores) < HUGE], return_counts=True)[1]
        if len(repeats) > 1:
            verdicts.append(len(repeats) >= 4 and repeats.max() <= 0.6 * repeats.sum())
    return bool(verdicts) and all(verdicts)


def _most_useful(points: Array, values: Array, levels: Array) -> Array:
    """Return which calls to fit, in order: the first, and then those nearest to some boundary."""
    distinct = np.sort(np.unique(points, axis=0, return_index=True)[1])
    if len(distinct) <= MOST_EARLIER:
        return distinct
    first, rest = np.split(distinct, [MOST_EARLIER // 2])
    ranks = np.abs(values[rest] - levels).argsort(axis=0).argsort(axis=0).min(axis=1)
    return np.append(first, np.sort(rest[np.argsort(ranks, kind="stable")[: len(first)]]))
