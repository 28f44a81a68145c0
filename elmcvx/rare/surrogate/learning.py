"""Learning the event's boundary from as few calls as may be, a batch at a time.

With the process's own doubt as one more normal input ξ, splitting on mean + spread · ξ draws from
the inputs' density times the chance of the event. The next calls go to those of its draws that
would settle the most probability. A scan, far out, looks for what no slope leads to.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import ndtr, ndtri

from elmcvx.arrays import Array
from elmcvx.errors import Unsuited
from elmcvx.rare.events.event import HUGE
from elmcvx.rare.events.scoring import Scorer
from elmcvx.rare.surrogate.kernel import MOST_LENGTHS, Kernel
from elmcvx.rare.surrogate.process import Features, Form, Process, slopes_of
from elmcvx.rare.surrogate.warps import Warped
from elmcvx.samplers import scouting, sobol
from elmcvx.samplers.splitting import Climb, Particles, Stage

LEAST_BATCH, GROWTH, RETUNE = 8, 0.1, 1.18
"""A batch is this share of the calls so far. Forms are retried when those have grown so much."""
TRIED_POINTS = 700
"""The points that one retuning may fit, over all its other forms, though it always tries two."""
EXPLORING = 0.3
"""The share of a batch that goes by the process's whole doubt, and not by the capped one."""
CAP = 0.9
"""A stationary process doubts even the safe bulk, which outweighs a rare event many times over. So
its deviation is capped where the boundary's doubt is this / β, which adds half the probability."""
PARTICLES, CANDIDATES = 600, 400
SURPRISE, MOST_SURPRISES, HALVINGS = 3.0, 3, 4
"""A scanned hit so many deviations above its prediction is followed inwards, by bisection."""
FOLLOWING_STEPS = 3
STRIDE = 0.3
"""The step of a difference of true scores: long enough to teach the process something too."""


@dataclass(eq=False)
class Learner:
    """The calls so far, and what they say.

    Attributes
    ----------
    doubt : the share of the probability that the process may have on the wrong side.
    radius : how far out the event is thought to lie.
    cap : the most that the process's standard deviation is taken to be.
    scanned : every scan's points, most of which the process is not fitted to.
    """

    scorer: Scorer
    rng: np.random.Generator
    points: Array
    scores: Array
    process: Process = field(init=False)
    scanned: list[Particles] = field(default_factory=list)
    doubt: float = 1.0
    radius: float = 5.0
    cap: float = math.inf
    _tuned_at: int = 0
    _turn: int = 0

    @classmethod
    def started(cls, scorer: Scorer, n: int, rng: np.random.Generator) -> "Learner":
        """Score n points in even directions, out to a distance of about 6."""
        d = scorer.event.inputs.size
        u = ndtri(sobol.scrambled(d, n, 1, rng).T)
        u *= (np.linspace(0.1, 1, n) ** 0.5 * 6 / np.linalg.norm(u, axis=1))[:, None]
        learner = cls(scorer, rng, u, scorer(u))
        sane = learner.scores[np.abs(learner.scores) < HUGE]
        repeats = np.unique(sane, return_counts=True)[1]
        if len(repeats) < 4 or repeats.max() > 0.6 * len(sane):
            raise Unsuited("the score has too few values to learn a slope from")
        learner._refit()
        return learner

    def step(self, room: int, may_tune: bool = True) -> None:
        """Make one batch of at most ``room`` calls where the process is in doubt."""
        count = min(max(int(GROWTH * len(self.scores)), LEAST_BATCH), room)
        if self.doubt < 1 / 20 or math.isinf(self.cap):
            chosen = self._chosen(count, math.inf, self.points[:0])
        else:
            chosen = self._chosen(round(EXPLORING * count), math.inf, self.points[:0])
            chosen = self._chosen(count - len(chosen), self.cap, chosen)
        self._add(chosen, self.scorer(chosen), may_tune)

    @property
    def following(self) -> int:
        """The most calls that following a scan's surprises takes."""
        d = self.points.shape[1]
        return HALVINGS * MOST_SURPRISES + (d + 2) * (d <= MOST_LENGTHS)

    def scan(self, n: int) -> bool:
        """Make n calls far out, and follow any surprise inwards; say if there was one."""
        level, d = self.scorer.event.level, self.points.shape[1]
        self.scanned.append(found := scouting.wide_scan(d, n, self.radius, self.scorer, self.rng))
        mean, spread = self.process.predict(found.points)
        spread = np.minimum(spread, self.radius * self.cap)
        if not len(odd := found[(found.scores >= level) & (mean < -SURPRISE * spread)]):
            return False
        seen = [odd[np.argsort(np.linalg.norm(odd.points, axis=1))[:MOST_SURPRISES]]]

        def score(points: Array) -> Array:
            seen.append(Particles.of(points, self.scorer))
            return seen[-1].scores

        ends = _bisected(
            odd.points[scouting.varied(odd.points, MOST_SURPRISES)],
            lambda u: score(u) >= level,
            HALVINGS,
            1.0,
        )
        hits = Particles.joined([*seen, odd])
        nearest = hits[(hits.points == ends[np.linalg.norm(ends, axis=1).argmin()]).all(axis=1)][:1]
        if d <= MOST_LENGTHS and len(nearest) and abs(nearest.scores[0]) < HUGE:
            # One step of the first-order method gives the process a hit where the mass is.
            slope = (score(nearest.points + STRIDE * np.eye(d)) - nearest.scores) / STRIDE
            if 0 < (length := float(np.linalg.norm(np.clip(slope, -HUGE, HUGE)))) < HUGE:
                reach = (slope @ nearest.points[0] - nearest.scores[0] + level) / length
                score(
                    np.outer(
                        np.clip(reach, 0, self.radius + 2) + np.array([0.1, 1]), slope / length
                    )
                )
        self._tuned_at, self.doubt, added = 0, 1.0, Particles.joined(seen)
        self._add(added.points, added.scores)
        return True

    def mirror(self) -> None:
        """Score the point opposite the nearest hit: in many dimensions a scan misses a far side."""
        hits = self.points[self.scores >= self.scorer.event.level]
        opposite = -hits[np.linalg.norm(hits, axis=1).argmin()][None]
        self._add(opposite, self.scorer(opposite))

    def follow(self, hits: Particles) -> None:
        """Learn the region of some hits that were not predicted."""
        self._add(hits.points, hits.scores)
        for _ in range(FOLLOWING_STEPS):
            self.step(2 * LEAST_BATCH)

    def _add(self, points: Array, scores: Array, may_tune: bool = True) -> None:
        self.points, self.scores = np.vstack([self.points, points]), np.append(self.scores, scores)
        self._refit(may_tune)

    def _refit(self, may_tune: bool = True) -> None:
        """Fit the last form again, and from time to time try others against it."""
        (n, d), last = self.points.shape, vars(self).get("process")
        tune = may_tune and n >= RETUNE * self._tuned_at
        features = last.features if last else Features.of(self.scorer.event.inputs, self.points)

        def fit(form: Form, start: Kernel) -> Process | None:
            warped = Warped.of(form.warp, self.scores, self.scorer.event.level)
            if warped is None:
                return None
            return Process.fitted(form, features, self.points, warped, start, tune)

        form, plain = last.form if last else Form(), Kernel.plain(d, 2.5)
        start = last.kernel if last else plain
        best = fit(form, start) or fit(replace(form, warp="tame above"), start)
        assert best is not None
        for k in range(min(max(TRIED_POINTS // n, 2), 7) * tune):
            forms, self._turn = best.form.neighbours(features.centre is not None), self._turn + 1
            if self._turn % 5 == 4:  # Free rows can settle on the wrong ridge, so start afresh.
                rival = fit(Form(best.form.in_units, nu=1.5), plain)
            elif k % 3 == 0 and n > 3 * d:
                rival = fit(replace(best.form, is_free=True), best.freed(self.rng))
            else:
                rival = fit(forms[self._turn % len(forms)], best.kernel)
            best = rival if rival and rival.merit > best.merit else best
        self.process, self._tuned_at = best, n if tune else self._tuned_at

    def _chosen(self, count: int, cap: float, earlier: Array) -> Array:
        """Add to the ``earlier`` choices, and note how far out the event is and how doubtful."""

        def perhaps(points: Array) -> Array:
            mean, spread = self.process.predict(points[:, :-1])
            return mean + np.minimum(spread, cap) * points[:, -1]

        start = self.rng.standard_normal((PARTICLES, self.points.shape[1] + 1))
        climb = Climb(Particles.of(start, perhaps), 0.0)
        climb.advance(perhaps, 6 * PARTICLES, 40 * PARTICLES, self.rng)
        found = np.unique(climb.particles.points[:, :-1], axis=0)
        radius = climb.radius
        norms = np.linalg.norm(hits := self.points[self.scores >= self.scorer.event.level], axis=1)
        if np.any(missed := norms < (radius - 0.2 if climb.arrived else math.inf)):
            # The prediction's slope can mislead as the score's does, but known hits cannot.
            seeds = Particles.of(np.pad(hits[missed], ((0, 0), (0, 1))), perhaps)
            stage = Stage(
                min(seeds.scores.min(), 0.0), np.zeros((start.shape[1], 0)), np.zeros(0), 0.4
            )
            around = stage.run(seeds, 3 * PARTICLES, perhaps, self.rng, True)[0].points[
                -PARTICLES:, :-1
            ]
            found, radius = np.unique(np.vstack([found[::4], around]), axis=0), norms.min()
        found = found[self.rng.permutation(len(found))[:CANDIDATES]]
        self.radius = min(max(radius, 2.0), 30.0)
        if arrived := climb.arrived or missed.any():
            slopes = np.linalg.norm(slopes_of(self.process.mean, found[:50]), axis=1)
            secant = -float(self.process.mean(0 * found[:1])[0]) / self.radius
            slope = min(float(np.median(slopes)), 2 * secant if secant > 0 else math.inf)
            self.cap = max(CAP * slope / self.radius, 1e-7)
        mean, spread = self.process.predict(found)
        self.doubt = float(_doubts(mean, np.minimum(spread, cap)).mean()) if arrived else 1.0
        if self.doubt < 0.1:  # Few of the draws are then on the thin boundary, so some are moved.
            found[::2] = _bisected(found[::2], lambda u: self.process.mean(u) >= 0, 12, 1.2)
        return _most_telling(self.process, np.vstack([earlier, found]), len(earlier), count, cap)


def _bisected(points: Array, holds: Callable[[Array], Array], steps: int, far: float) -> Array:
    """Move each point along its ray to where the event begins, or at most ``far`` times out."""
    low, high = np.zeros(len(points)), np.full(len(points), far)
    for _ in range(steps):
        middle = 0.4 * low + 0.6 * high
        inside = holds(middle[:, None] * points)
        low, high = np.where(inside, low, middle), np.where(inside, middle, high)
    return high[:, None] * points


def _doubts(mean: Array, spread: Array) -> Array:
    """Return the chance of being on the wrong side, over that of being in the event."""
    z = mean / spread
    return np.where(z > 0, ndtr(-z) / ndtr(np.abs(z)), 1.0)


def _most_telling(process: Process, candidates: Array, taken: int, count: int, cap: float) -> Array:
    """After the first ``taken``, choose the points that most reduce the doubtful variance."""
    mean, spread = process.predict(candidates)
    covariance = process.covariance(candidates)
    chosen: list[int] = []
    noise = process.kernel.noise
    weights = (_doubts(mean, np.minimum(spread, cap)) + 1e-6) / spread**2
    for k in range(min(taken + count, len(candidates))):
        variances = np.maximum(covariance.diagonal(), 0.0) + noise + 1e-12
        gains = weights @ np.square(covariance) / variances
        gains[chosen] = -math.inf
        chosen.append(best := k if k < taken else int(gains.argmax()))
        covariance -= np.outer(covariance[best], covariance[best] / variances[best])
    return candidates[chosen]
