"""Calls far from the predicted boundary, which look for regions that no slope leads to."""

import numpy as np

from elmcvx.arrays import Array
from elmcvx.heuristics import log
from elmcvx.rare.events.event import HUGE
from elmcvx.rare.surrogate.kernel import MOST_LENGTHS
from elmcvx.rare.surrogate.learning import Learner
from elmcvx.samplers import scouting
from elmcvx.samplers.normal_space import gradients, tangent_planes
from elmcvx.samplers.splitting import Particles, Score

UNEXPECTED = 3.0
"""A scanned hit is unexpected if it is this number of deviations above its prediction."""
MOST_FOLLOWED = 3
"""The most unexpected hits of one scan that are followed inwards."""
HALVINGS = 4
"""The steps of bisection that follow each."""
LONG_DIFFERENCE = 0.3
"""The step of a difference of true scores: long enough to teach the process something too."""


def score_opposite_point(learner: Learner) -> None:
    """Score the point opposite the nearest hit, since a limit is often two-sided."""
    hits = learner.hits
    learner.add(-hits[np.linalg.norm(hits, axis=1).argmin()][None])


def cost_of_following(d: int) -> int:
    """Return the most calls that following a scan's unexpected hits takes."""
    return HALVINGS * MOST_FOLLOWED + (d + 2 if d <= MOST_LENGTHS else 0)


def scan(learner: Learner, n: int) -> bool:
    """Make n calls far out, and follow any unexpected hit inwards. Say if there was one."""
    level, d = learner.scorer.event.level, learner.points.shape[1]
    found = scouting.wide_scan(d, n, learner.radius, learner.score, learner.rng)
    learner.scanned.append(found)
    utmost = learner.predictor.margin(found.points, UNEXPECTED, learner.radius * learner.cap)
    if not len(hits := found[(found.scores >= level) & (utmost < 0)]):
        return False
    log.info("A scan of %d points found %d hits that were predicted safe.", n, len(hits))
    learner.unexpected += len(hits)
    seen = [hits[np.argsort(np.linalg.norm(hits.points, axis=1))[:MOST_FOLLOWED]].points]

    def score(points: Array) -> Array:
        seen.append(points)
        return learner.score(points)

    followed = hits[scouting.varied(hits.points, MOST_FOLLOWED)]
    if learner.settings.bisection:
        followed = _bisected(followed, level, score)
    nearest = followed[np.linalg.norm(followed.points, axis=1).argmin()[None]]
    if learner.settings.design_point_step and d <= MOST_LENGTHS:
        _score_design_point(nearest, level, learner.radius + 2, score)
    learner.reconsider(np.vstack(seen))
    return True


def _bisected(hits: Particles, level: float, score: Score) -> Particles:
    """Move each hit inwards along its ray, to about where the event begins."""
    starts, low, high = hits.points, np.zeros(len(hits)), np.ones(len(hits))
    for _ in range(HALVINGS):
        middle = 0.4 * low + 0.6 * high
        scores = score(points := middle[:, None] * starts)
        hits, is_inside = hits.moved_to(points, scores, level), scores >= level
        low, high = np.where(is_inside, low, middle), np.where(is_inside, middle, high)
    return hits


def _score_design_point(hit: Particles, level: float, farthest: float, score: Score) -> None:
    """Take one step of the first-order method, which gives the process a hit where the mass is."""
    if abs(hit.scores[0]) >= HUGE:
        return
    slopes = gradients(score, hit.points, LONG_DIFFERENCE, hit.scores)
    (normal,), (depth,) = tangent_planes(hit.points, hit.scores - level, slopes)
    if np.isfinite(depth) and np.abs(slopes).max() < HUGE:
        score(np.outer(np.clip(depth, 0, farthest) + np.array([0.1, 1]), normal))
