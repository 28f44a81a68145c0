"""Learning the event's boundary from as few calls as may be, a batch at a time.

With the process's own doubt as one more normal input ξ, splitting on mean + spread · ξ draws from
the inputs' density times the chance of the event. The next calls go to those of its draws that
would settle the most probability. A scan, far out, looks for what no slope leads to.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.special import ndtr, ndtri

from elmcvx import heuristics
from elmcvx.arrays import Array
from elmcvx.errors import Unsuited
from elmcvx.rare.events.event import HUGE
from elmcvx.rare.events.systems import System
from elmcvx.rare.schemes.plan import Request
from elmcvx.rare.surrogate.kernel import MOST_LENGTHS
from elmcvx.rare.surrogate.predictor import Fitter, Predictor
from elmcvx.samplers import scouting, sobol
from elmcvx.samplers.normal_space import gradients, tangent_planes
from elmcvx.samplers.splitting import Particles, Stage, SubsetSimulation

LEAST_BATCH = 8
"""The fewest calls in a batch."""
GROWTH = 0.1
"""Otherwise a batch is this share of the calls already made."""
RETUNE = 1.18
"""Other forms of kernel are tried each time that the calls have grown by this factor."""
MOST_LEARNT = 520
"""A process costs the cube of its points, so beyond this many, calls are better spent on checks."""
MOST_EARLIER = 400
"""The most calls of an earlier run that are fitted."""
REPLAYED = 1.35
"""They are taken in batches that grow by this factor, since a form is found by small steps."""
UPSET = 10.0
"""A new form can fit the calls better and yet be wild between them. It is undone if it multiplies
the misclassified share by this factor."""
UPSETTING_DOUBT = 0.2
"""It is undone only if that share is then above this."""
EXPLORING = 0.3
"""The share of a batch that goes by the process's whole doubt, and not by the capped one."""
CAP = 0.9
"""A stationary process doubts even the safe bulk, which outweighs a rare event many times over. So
its deviation is capped where the boundary's doubt is this / β, which adds half the probability."""
PARTICLES, CANDIDATES = 600, 400
SURPRISE = 3.0
"""A scanned hit is a surprise if it is this number of deviations above its prediction."""
MOST_SURPRISES = 3
"""The most surprises of one scan that are followed inwards."""
HALVINGS = 4
"""The steps of bisection that follow each."""
STRIDE = 0.3
"""The step of a difference of true scores: long enough to teach the process something too."""


class Learner:
    """The calls so far, and what they say.

    Attributes
    ----------
    points, values : the calls that the processes are fitted to, with each part's signed score.
    earlier : how many of those another run paid for.
    doubt : the share of the probability that the prediction may have on the wrong side.
    radius : how far out the event is thought to lie.
    cap : the most that a predicted margin's standard deviation is taken to be.
    scanned : every scan's points, most of which the processes are not fitted to.
    surprises : how many of those were hits that the prediction had ruled out.
    """

    def __init__(self, request: Request, points: Array, values: Array):
        self.scorer = request.scorer
        self.rng = request.rng
        self.settings = request.settings
        self.points = points
        self.values = values
        self.earlier = 0
        self.doubt = 1.0
        self.radius = 5.0
        self.cap = math.inf
        self.surprises = 0
        self.scanned: list[Particles] = []
        self._paid: dict[bytes, Array] = {}
        self._fitter, self._tuned_at = Fitter(request, points), 0
        self._boundary = points[:0]

    @classmethod
    def started(cls, request: Request, n: int) -> "Learner":
        """Take in the calls so far, and make them up to n, in even directions out to about 6."""
        scorer, rng = request.scorer, request.rng
        if (n := n - scorer.ledger.earlier) > 0:
            u = ndtri(sobol.scrambled(scorer.event.inputs.size, n, 1, rng).T)
            scorer.parts(
                u * (np.linspace(0.1, 1, n) ** 0.5 * 6 / np.linalg.norm(u, axis=1))[:, None]
            )
        points, values = scorer.ledger.calls()
        kept = _most_useful(points, values, scorer.event.levels)
        points, values = points[kept], values[kept]
        if not len(points) or not _has_slopes(values):
            raise Unsuited("the score has too few values to learn a slope from")
        learner = cls(request, points, values)
        size = max(n, 0) + 2 * points.shape[1] + 12
        learner.earlier = min(scorer.ledger.earlier, len(points))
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

    def _score(self, points: Array) -> Array:
        """Make calls, which ``add`` can then take in without paying again."""
        values = self.scorer.parts(points)
        self._paid.update(zip(map(np.ndarray.tobytes, points), values))
        return self.scorer.folded(values)

    def step(self, room: int, may_tune: bool = True) -> None:
        """Make one batch of at most ``room`` calls where the process is in doubt."""
        count = min(max(int(GROWTH * len(self.scores)), LEAST_BATCH), room)
        before = self.doubt
        if self.doubt < 1 / 20 or math.isinf(self.cap):
            chosen = self._chosen(count, math.inf, self.points[:0])
        elif not self.settings.uncapped_share:
            chosen = self._chosen(count, self.cap, self.points[:0])
        else:
            chosen = self._chosen(round(EXPLORING * count), math.inf, self.points[:0])
            chosen = self._chosen(count, self.cap, chosen)
        is_upset = self.doubt > max(UPSET * before, UPSETTING_DOUBT)
        if self.settings.undo_wild_form and is_upset and self._fitter.undo():
            # These calls go where the new form was wild, so they can judge it against the old.
            # Whichever wins is then neither known to be settled nor lost.
            self.doubt, self._tuned_at, may_tune = UPSETTING_DOUBT / 2, 0, True
        self.add(chosen, may_tune)

    @property
    def following(self) -> int:
        """The most calls that following a scan's surprises takes."""
        d = self.points.shape[1]
        return HALVINGS * MOST_SURPRISES + (d + 2) * (
            self.settings.design_point_step and d <= MOST_LENGTHS
        )

    def scan(self, n: int) -> bool:
        """Make n calls far out, and follow any surprise inwards; say if there was one."""
        level, d = self.scorer.event.level, self.points.shape[1]
        self.scanned.append(found := scouting.wide_scan(d, n, self.radius, self._score, self.rng))
        utmost = self.predictor.margin(found.points, SURPRISE, self.radius * self.cap)
        if not len(odd := found[(found.scores >= level) & (utmost < 0)]):
            return False
        self.surprises += len(odd)
        seen = [odd[np.argsort(np.linalg.norm(odd.points, axis=1))[:MOST_SURPRISES]]]

        def score(points: Array) -> Array:
            seen.append(Particles.of(points, self._score))
            return seen[-1].scores

        ends = _bisected(
            odd.points[scouting.varied(odd.points, MOST_SURPRISES)], lambda u: score(u) >= level
        )
        hits = Particles.joined([*seen, odd])
        nearest = hits[(hits.points == ends[np.linalg.norm(ends, axis=1).argmin()]).all(axis=1)][:1]
        can_step = d <= MOST_LENGTHS and len(nearest) and abs(nearest.scores[0]) < HUGE
        if self.settings.design_point_step and can_step:
            # One step of the first-order method gives the process a hit where the mass is.
            slopes = gradients(score, nearest.points, STRIDE, nearest.scores)
            (normal,), (depth,) = tangent_planes(nearest.points, nearest.scores - level, slopes)
            if np.isfinite(depth) and np.abs(slopes).max() < HUGE:
                score(np.outer(np.clip(depth, 0, self.radius + 2) + np.array([0.1, 1]), normal))
        self._tuned_at, self.doubt = 0, 1.0
        self.add(Particles.joined(seen).points)
        return True

    def mirror(self) -> None:
        """Score the point opposite the nearest hit: in many dimensions a scan misses a far side."""
        self.add(-self.hits[np.linalg.norm(self.hits, axis=1).argmin()][None])

    def mispredicted(self) -> int:
        """Return how many of the scans' hits are still predicted to be safe."""
        if not self.scanned:
            return 0
        found = Particles.joined(self.scanned)
        is_hit = found.scores >= self.scorer.event.level
        return int(np.count_nonzero(is_hit & (self.predictor.margin(found.points) < 0)))

    def add(self, points: Array, may_tune: bool = True) -> None:
        """Fit to more points, scoring any that have not been. A skipped call teaches nothing."""
        if len(new := points[[point.tobytes() not in self._paid for point in points]]):
            self._score(new)
        values = np.reshape(
            [self._paid[point.tobytes()] for point in points], (-1, self.values.shape[1])
        )
        is_sound = ~np.isnan(values).any(axis=1)
        self.points = np.vstack([self.points, points[is_sound]])
        self.values = np.vstack([self.values, values[is_sound]])
        self._refit(may_tune)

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
        n, system = len(self.points), self.scorer.event.system or System()
        tune = may_tune and n >= RETUNE * self._tuned_at
        processes = self._fitter.fitted(self.points, self.values, tune)
        self.predictor = Predictor(processes, system, slopes=np.ones(self.values.shape[1]))
        self._tuned_at = n if tune else self._tuned_at
        self._measure_slopes()

    def _measure_slopes(self) -> None:
        """Give each part the unit in which its slope is 1 near its own boundary."""
        predictor = self.predictor
        is_single = len(predictor.slopes) == 1 and len(self._boundary)
        probes = self._boundary if is_single else self.points[:: 1 + len(self.points) // 120]
        slopes = np.linalg.norm(gradients(predictor.margins, probes), axis=1)
        if not is_single:
            nearest = np.argsort(np.abs(predictor.margins(probes)), axis=0)[:15]
            slopes = np.take_along_axis(slopes, nearest, axis=0)
        slopes = np.median(slopes, axis=0)
        if self.settings.secant_slopes and predictor.system.is_series:
            secants = -predictor.margins(0 * probes[:1])[0] / self.radius
            slopes = np.where(secants > 0, np.minimum(slopes, 2 * secants), slopes)
        self.predictor = replace(predictor, slopes=np.maximum(slopes * predictor.slopes, 1e-6))

    def _chosen(self, count: int, cap: float, earlier: Array) -> Array:
        """Make up the ``earlier`` choices to ``count``, and note the event's radius and doubt."""

        def perhaps(points: Array) -> Array:
            return self.predictor.margin(points[:, :-1], points[:, -1], cap)

        start = self.rng.standard_normal((PARTICLES, self.points.shape[1] + 1))
        climb = SubsetSimulation(Particles.of(start, perhaps), 0.0)
        climb.advance(perhaps, 6 * PARTICLES, 40 * PARTICLES, self.rng)
        found = np.unique(climb.particles.points[:, :-1], axis=0)
        radius = climb.radius
        norms = np.linalg.norm(hits := self.hits, axis=1)
        missed = norms < (radius - 0.2 if climb.arrived else math.inf)
        if (missed := missed & self.settings.seeds_from_hits).any():
            # The prediction's slope can mislead as the score's does, but known hits cannot.
            seeds = Particles.of(np.pad(hits[missed], ((0, 0), (0, 1))), perhaps)
            stage = Stage(
                min(seeds.scores.min(), 0.0), np.zeros((start.shape[1], 0)), np.zeros(0), 0.4
            )
            around = stage.run(seeds, 3 * PARTICLES, perhaps, self.rng, True)[0].points[
                -PARTICLES:, :-1
            ]
            found = np.unique(np.vstack([found[::4], around]), axis=0)
            radius = norms.min()
        found = found[self.rng.permutation(len(found))[:CANDIDATES]]
        self.radius = min(max(radius, 2.0), 30.0)
        if arrived := climb.arrived or missed.any():
            self._boundary, self.cap = found[:50].copy(), CAP / self.radius
            self._measure_slopes()
        predictor = self.predictor
        mean, spread = predictor.predict(found)
        z = predictor.system.fold(mean / np.minimum(spread, cap))
        self.doubt = float(_doubts(z).mean()) if arrived else 1.0
        return _most_telling(
            predictor, np.vstack([earlier, found]), len(earlier), count - len(earlier), cap
        )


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


def _bisected(points: Array, holds: Callable[[Array], Array]) -> Array:
    """Move each hit inwards along its ray, to about where the event begins."""
    low, high = np.zeros(len(points)), np.ones(len(points))
    for _ in range(HALVINGS if heuristics.USUAL.bisection else 0):
        middle = 0.4 * low + 0.6 * high
        inside = holds(middle[:, None] * points)
        low, high = np.where(inside, low, middle), np.where(inside, middle, high)
    return high[:, None] * points


def _doubts(z: Array) -> Array:
    """Return the chance of being on the wrong side, over that of being in the event."""
    return np.where(z > 0, ndtr(-z) / ndtr(np.abs(z)), 1.0)


def _most_telling(
    predictor: Predictor, candidates: Array, taken: int, count: int, cap: float
) -> Array:
    """After the first ``taken``, choose the points that most reduce the doubtful variance.

    One call teaches every part. At each candidate, the variance that counts is the deciding part's.
    """
    mean, spread = predictor.predict(candidates)
    z, processes = mean / np.minimum(spread, cap), predictor.processes
    doubts = _doubts(predictor.system.fold(z)) + 1e-6
    owners = np.minimum(predictor.system.deciding(z), len(processes) - 1)
    covariances, weights, noises = [], [], []
    for k in np.unique(owners):
        covariances.append(processes[k].covariance(candidates))
        noises.append(processes[k].kernel.noise + 1e-12)
        weights.append(doubts * (owners == k) / (covariances[-1].diagonal().clip(0.0) + noises[-1]))
    chosen: list[int] = []
    for k in range(min(taken + count, len(candidates))):
        variances = [own.diagonal().clip(0.0) + noise for own, noise in zip(covariances, noises)]
        gains = np.sum(
            [w @ np.square(c) / v for w, c, v in zip(weights, covariances, variances)], axis=0
        )
        gains[chosen] = -math.inf
        chosen.append(best := k if k < taken else int(gains.argmax()))
        for covariance, own in zip(covariances, variances):
            covariance -= np.outer(covariance[best], covariance[best] / own[best])
    return candidates[chosen]
