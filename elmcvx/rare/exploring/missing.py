"""How much of an event the calls may have missed.

A region at the depth β holds about the half-space beyond its design point. Give that a random
direction. It is ruled out if it would hold a call that was safe, which has some chance c. A search
that has seen k regions has then missed a number that is negative binomial, with the mean
(k + 1)(1 − c) / c. That is how ecologists count the animals that a survey did not see.
"""

import math

import numpy as np
from scipy import stats

from elmcvx.rare.events.scoring import Scorer
from elmcvx.samplers.proposals.planes import Planes

DIRECTIONS, MOST_SAFE_CALLS = 2_000, 2_000
"""The random directions that measure c, and the number of the latest safe calls that are used."""
BEND = 0.5
"""A curved region may leave out a call that lies this far beyond its half-space."""
BOUNDING_QUANTILE = 0.8
"""The bound is this quantile of the number that were missed."""


def ruled_out(scorer: Scorer, known: Planes, rng: np.random.Generator) -> float:
    """Return c, for a region as near as the nearest ``known`` one. Those rule out their own."""
    (points, signed), depth = scorer.ledger.calls(), float(known.depths.min())
    safe = points[scorer.folded(signed) < scorer.event.level][-MOST_SAFE_CALLS:]
    ways = rng.standard_normal((DIRECTIONS, points.shape[1]))
    ways /= np.linalg.norm(ways, axis=1, keepdims=True)
    is_empty = (ways @ safe.T >= depth + BEND).any(axis=1)
    is_known = (known.projections(ways) * (depth + BEND) >= known.depths).any(axis=1)
    return float(np.mean(is_empty | is_known))


def log_missed(scorer: Scorer, known: Planes, unfollowed: int, rng: np.random.Generator) -> float:
    """Return a bound on the log probability outside the known planes, if the rest are like them.

    Each hit that was seen but ``unfollowed`` may be a region too.
    """
    chance = max(ruled_out(scorer, known, rng), 1 / DIRECTIONS)
    hidden = stats.nbinom.ppf(BOUNDING_QUANTILE, len(known) + unfollowed + 1, chance)
    return known.log_total + math.log(max(hidden + unfollowed, 1) / len(known))
