"""Looking, in standard normal space, for parts of an event that no slope leads to."""

import numpy as np
from scipy.special import ndtr, ndtri

from elmcvx.arrays import Array
from elmcvx.samplers.proposals.fitting import denoised
from elmcvx.samplers.searches.normal_space import crank_nicolson, gradients, tangent_planes
from elmcvx.samplers.sequences.particles import Particles, Score

SCOUT_STEPS = 24
"""The length of a scout's chain."""
LEAST_RADIUS = 2.0
"""A scan reaches at least this far, however likely the event is."""
MOST_RADIUS = 30.0
"""It reaches no further than this, where a normal tail is about to underflow."""


def wide_scan(d: int, n: int, radius: float, score: Score, rng: np.random.Generator) -> Particles:
    """Score normals inflated to reach about ``radius``, with no coordinate far beyond it."""
    spreads = np.maximum(radius / np.resize([3.0, 2.0, 1.4], n), 1.2)[:, None]
    edge = ndtr(-(radius + 3) / spreads)
    return Particles.of(spreads * ndtri(edge + (1 - 2 * edge) * rng.random((n, d))), score)


def varied(points: Array, count: int) -> Array:
    """Return the indices of ``count`` points, near the origin and in unlike directions."""
    norms = np.linalg.norm(points, axis=1)
    directions, chosen = points / norms[:, None], [int(norms.argmin())]
    gaps = np.full(len(points), 2.0)
    while len(chosen) < min(count, len(points)):
        gaps = np.minimum(gaps, 1 - directions @ directions[chosen[-1]])
        merit = (gaps + 1e-3) / norms**2
        merit[chosen] = -1.0
        chosen.append(int(merit.argmax()))
    return np.array(chosen)


def relaxed(
    scouts: Particles, gamma: float, score: Score, redraws: bool, rng: np.random.Generator
) -> tuple[Particles, Array]:
    """Let far points of the event drift to where its probability is; return them and their centres.

    With ``redraws``, Crank–Nicolson moves alternate with redrawing a few coordinates outright,
    which quickly forgets the inputs that do not matter. Each scout tunes both for itself.
    """
    (count, d), path = scouts.points.shape, []
    sizes = np.full((2, count, 1), [[[0.5]], [[0.3]]])
    for step in range(SCOUT_STEPS):
        noise = rng.standard_normal((count, d))
        is_redraw = redraws and d > 3 and step % 2 == 1
        size = sizes[1 if is_redraw else 0]
        if is_redraw:
            # Large coordinates go first: they either matter, or are the furthest from settled.
            urge = rng.random((count, d)) / (0.3 + np.minimum(np.abs(scouts.points), 3.0) / 2)
            proposed = np.where(
                (urge < size) | (urge == urge.min(axis=1)[:, None]), noise, scouts.points
            )
        else:
            proposed = crank_nicolson(scouts.points, size, noise)
        scores = score(proposed)
        scouts = scouts.moved_to(proposed, scores, gamma)
        size[:] = np.clip(size * np.where(scores >= gamma, 1.4, 0.75)[:, None], 1e-3, 0.8)
        path.append(scouts.points)
    return scouts, np.array(
        [denoised(centre, 1.3) for centre in np.mean(path[-SCOUT_STEPS // 3 :], axis=0)]
    )


def design_points(scouts: Particles, centres: Array, gamma: float, score: Score) -> Array:
    """Move each centre to the nearest point of its scout's tangent plane, if the event is there.

    This is one step of the first-order reliability method, and costs d + 1 calls for each scout.
    """
    # Stepping towards the origin keeps clear of tails that the scouts have not tried.
    slopes = gradients(
        score, scouts.points, np.where(scouts.points > 0, -0.05, 0.05), scouts.scores
    )
    normals, reach = tangent_planes(scouts.points, scouts.scores - gamma, slopes)
    tried = np.flatnonzero(reach > 0.5)
    good = tried[score((reach[tried, None] + 1) * normals[tried]) >= gamma]
    centres = centres.copy()
    centres[good] = (reach[good, None] + 0.2) * normals[good]
    return centres
