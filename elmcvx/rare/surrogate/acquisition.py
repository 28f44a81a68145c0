"""Active learning: where the next calls would settle the most probability.

Let the process's own error be one more normal input ξ. Subset simulation on mean + deviation · ξ
then draws from the inputs' density times the chance of the event. Its draws are the candidates, and
a batch takes those that most reduce the variance where the side is uncertain.
"""

import math

import numpy as np
from scipy.special import ndtr

from elmcvx.arrays import Array
from elmcvx.rare.surrogate.learning import Learner
from elmcvx.rare.surrogate.predictor import Predictor
from elmcvx.samplers.searches.scouting import LEAST_RADIUS, MOST_RADIUS
from elmcvx.samplers.sequences.particles import Particles
from elmcvx.samplers.sequences.splitting import Stage, SubsetSimulation

PARTICLES = 600
"""The size of each level of subset simulation."""
CANDIDATES = 400
"""The most candidates, since their covariance is held whole."""
CAP = 0.9
"""A stationary process is uncertain even in the safe bulk, which outweighs a rare event many times
over. So its deviation is capped at this / β, where it adds half the probability."""
NEARLY_SETTLED = 0.05
"""With less than this misclassified, the cap is no longer needed."""
THIN_BOUNDARY = 0.1
"""With less than this, few draws fall where the side is uncertain, so half are moved there."""


def refine_boundary(learner: Learner, room: int, may_tune: bool = True) -> None:
    """Make one batch of at most ``room`` calls, and fit to them."""
    settings, cap, chosen = learner.settings, learner.cap, learner.points[:0]
    count = min(max(int(settings.batch_growth * len(learner.points)), settings.least_batch), room)
    if learner.misclassified < NEARLY_SETTLED:
        cap = math.inf
    if settings.uncapped_share and cap < math.inf:
        found, uncapped = candidates(learner, math.inf), round(settings.exploring_share * count)
        chosen = _most_informative(found, learner.predictor, chosen, uncapped, math.inf)
        cap = learner.cap
    found = candidates(learner, cap)
    chosen = _most_informative(found, learner.predictor, chosen, count, cap)
    learner.add(chosen, may_tune)


def candidates(learner: Learner, cap: float) -> Array:
    """Return draws that may be in the event. Note how far out it lies, and what is uncertain."""

    def margin(points: Array) -> Array:
        return learner.predictor.margin(points[:, :-1], points[:, -1], cap)

    rng, d = learner.rng, learner.points.shape[1]
    subsets = SubsetSimulation(Particles.of(rng.standard_normal((PARTICLES, d + 1)), margin), 0.0)
    subsets.advance(margin, 6 * PARTICLES, 40 * PARTICLES, rng)
    found = np.unique(subsets.particles.points[:, :-1], axis=0)
    radius, is_reached = subsets.radius, subsets.arrived

    # The prediction's slope can mislead as the score's does, but known hits cannot.
    norms = np.linalg.norm(hits := learner.hits, axis=1)
    is_missed = norms < (radius - 0.2 if is_reached else math.inf)
    if learner.settings.seeds_from_hits and is_missed.any():
        seeds = Particles.of(np.pad(hits[is_missed], ((0, 0), (0, 1))), margin)
        stage = Stage(min(seeds.scores.min(), 0.0), np.zeros((d + 1, 0)), np.zeros(0), size=0.4)
        around = stage.run(seeds, 3 * PARTICLES, margin, rng, adapt=True)[0]
        found = np.unique(np.vstack([found[::4], around.points[-PARTICLES:, :-1]]), axis=0)
        radius, is_reached = norms.min(), True

    found = found[rng.permutation(len(found))[:CANDIDATES]]
    learner.radius, learner.misclassified = min(max(radius, LEAST_RADIUS), MOST_RADIUS), 1.0
    if is_reached:
        learner.boundary, learner.cap = found[:50].copy(), CAP / learner.radius
        learner.measure_slopes()
        mean, deviation = learner.predictor.predict(found)
        z = learner.predictor.system.fold(mean / np.minimum(deviation, cap))
        learner.misclassified = float(_misclassification(z).mean())
    if learner.settings.boundary_candidates and learner.misclassified < THIN_BOUNDARY:
        found[::2] = _on_the_boundary(found[::2], learner.predictor)
    return found


def _on_the_boundary(points: Array, predictor: Predictor) -> Array:
    """Move each point along its ray to where the predicted event begins, by bisection."""
    low, high = np.zeros((len(points), 1)), np.full((len(points), 1), 1.2)
    for _ in range(12):
        middle = (low + high) / 2
        is_inside = predictor.margin(middle * points)[:, None] >= 0
        low, high = np.where(is_inside, low, middle), np.where(is_inside, middle, high)
    return high * points


def _misclassification(z: Array) -> Array:
    """Return the chance of being on the wrong side, Φ(−|z|), over that of the event, Φ(z)."""
    return np.where(z > 0, ndtr(-z) / ndtr(np.abs(z)), 1.0)


def _most_informative(
    points: Array, predictor: Predictor, taken: Array, count: int, cap: float
) -> Array:
    """Make up the points already ``taken`` to ``count``, greedily.

    A call at j lowers the variance at i by C_ij² / (C_jj + noise). Its gain is the sum of those
    falls, each relative to the variance at i and weighted by the chance of misclassifying i. One
    call teaches every part, and the variance that counts at i is that of the part that decides it.
    """
    points = np.vstack([taken, points])
    mean, deviation = predictor.predict(points)
    z, processes = mean / np.minimum(deviation, cap), predictor.processes
    chances = _misclassification(predictor.system.fold(z)) + 1e-6
    owners = np.minimum(predictor.system.deciding(z), len(processes) - 1)
    covariances, weights, noises = [], [], []
    for k in np.unique(owners):
        covariances.append(processes[k].covariance(points))
        noises.append(processes[k].kernel.noise + 1e-12)
        weights.append(
            chances * (owners == k) / (covariances[-1].diagonal().clip(0.0) + noises[-1])
        )
    chosen: list[int] = []
    for k in range(min(count, len(points))):
        variances = [own.diagonal().clip(0.0) + noise for own, noise in zip(covariances, noises)]
        gains = np.sum(
            [w @ np.square(c) / v for w, c, v in zip(weights, covariances, variances)], axis=0
        )
        gains[chosen] = -math.inf
        chosen.append(best := k if k < len(taken) else int(gains.argmax()))
        for covariance, own in zip(covariances, variances):
            covariance -= np.outer(covariance[best], covariance[best] / own[best])
    return points[chosen]
