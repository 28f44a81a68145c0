"""Calls far from the predicted boundary, which look for regions that no slope leads to."""

import numpy as np

from elmcvx.arrays import Array
from elmcvx.heuristics import log
from elmcvx.rare.exploring.survey import IMAGE_REACH
from elmcvx.rare.surrogate.learning import Learner
from elmcvx.samplers.searches.scouting import wide_scan
from elmcvx.samplers.searches.symmetries import normal_images
from elmcvx.samplers.sequences.particles import Particles

UNEXPECTED = 3.0
"""A scanned hit is unexpected if it is this number of deviations above its prediction."""
IMAGES_SCANNED = 1 / 6
"""The share of the first scan that goes to the images of the nearest hit."""


def scan(learner: Learner, n: int) -> Array:
    """Make n calls far out, and return the hits that the prediction had ruled out."""
    hits, rng = learner.hits, learner.rng
    parts = []
    if learner.settings.cloud_pilot.images and len(hits) and not learner.scanned:
        images = normal_images(hits[np.linalg.norm(hits, axis=1).argmin()], rng)
        parts.append(
            Particles.of(IMAGE_REACH * images[: 1 + int(IMAGES_SCANNED * n)], learner.score)
        )
    rest = n - sum(map(len, parts))
    parts.append(wide_scan(hits.shape[1], rest, learner.radius, learner.score, rng))
    learner.scanned.append(found := Particles.joined(parts))
    utmost = learner.predictor.margin(found.points, UNEXPECTED, learner.radius * learner.cap)
    unexpected = found.points[(found.scores >= learner.scorer.event.level) & (utmost < 0)]
    log.info("A scan of %d points found %d hits that were predicted safe.", n, len(unexpected))
    return unexpected
