"""The pilot's calls to the score: counted, and remembered for the slopes that they show."""

import math

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from elmcvx.arrays import Array
from elmcvx.rare.events.event import HUGE
from elmcvx.rare.events.scoring import Scorer
from elmcvx.samplers.searches import scouting
from elmcvx.samplers.sequences.particles import Particles, Score

MANY_INPUTS = 500
"""Beyond this number of inputs, a d × d matrix is too slow, and regions may be scattered."""
RECENT_BATCHES = 80
"""Older batches lie on lower levels, where the slope may differ."""
MOST_EARLIER_HITS = 50
"""The most hits from an earlier run that join the scan's."""


class Calls:
    """``far`` scores any points, and ``near`` those by the event's boundary.

    A ``margin``, which is at least 0 in the event, stands in for the score if it is given.
    """

    def __init__(self, scorer: Scorer, margin: Score | None = None) -> None:
        self.scorer, self.spent, self._score = scorer, 0, margin or scorer
        self.d = scorer.event.inputs.size
        self.gamma = 0.0 if margin else scorer.event.level
        self._near: list[tuple[Array, Array]] = []

    def far(self, points: Array) -> Array:
        self.spent += len(points)
        return self._score(points)

    def near(self, points: Array) -> Array:
        self._near.append((points, self.far(points)))
        return self._near[-1][1]

    def earlier_hits(self) -> Particles:
        """Return hits that another run paid for, in unlike directions, for scouts to start from."""
        points, scores = np.zeros((0, self.d)), np.zeros(0)
        if (count := self.scorer.ledger.earlier) and self._score is self.scorer:
            points, signed = (own[:count] for own in self.scorer.ledger.calls())
            scores = self.scorer.folded(signed)
        hits = Particles.of(points, lambda _: scores)[scores >= self.gamma]
        return hits[scouting.varied(hits.points, MOST_EARLIER_HITS)] if len(hits) else hits

    def noise(self, point: Array, first: float) -> str | None:
        """Score a point again, and say so if the answer has changed."""
        second = self.far(point[None])[0]
        if math.isclose(first, second, rel_tol=1e-6, abs_tol=1e-6 * abs(self.gamma)):
            return None
        return (
            f"The score is noisy: it gave {first:.6g} and then {second:.6g} for one point. Make "
            "its randomness an input, with a marginal of its own."
        )

    def slopes(self, means: Array) -> Array:
        """Return the direction in which the score rises near each mean, where regression finds one.

        Scores say much more than hits do, which is what makes a fit in 100 dimensions possible.
        """
        directions = np.zeros_like(means)
        if (
            self.d < 4
            or sum(len(scores) for _, scores in self._near[-RECENT_BATCHES:]) <= 2 * self.d
        ):
            return directions
        points, scores = map(np.concatenate, zip(*self._near[-RECENT_BATCHES:]))
        usable = np.flatnonzero(np.abs(scores) < HUGE)
        nearest = (points[usable] @ means.T - np.square(means).sum(axis=1) / 2).argmax(axis=1)
        for k in range(len(means)):
            mine = usable[nearest == k][-max(10 * self.d, 500) :]
            if len(mine) > 2 * self.d and np.ptp(scores[mine]) > 0:
                directions[k] = _best_slope(points[mine], scores[mine])
        return directions


def _best_slope(points: Array, scores: Array) -> Array:
    """Regress the scores and their ranks on the points, and return the better fit's direction."""
    centred = points - points.mean(axis=0)
    responses = np.column_stack(
        [(scores - scores.min()) / np.ptp(scores), np.searchsorted(np.sort(scores), scores)]
    )
    responses = (responses - responses.mean(axis=0)) / responses.std(axis=0)
    moments = centred.T @ responses
    if (d := points.shape[1]) <= MANY_INPUTS:
        slopes = np.linalg.solve(centred.T @ centred + 1e-6 * np.eye(d), moments)
    else:
        rough = centred.astype(np.float32)
        normal = LinearOperator((d, d), lambda v: (rough @ v) @ rough, dtype=np.float32)
        slopes = np.array(
            [cg(normal, m.astype(np.float32), rtol=0.01, maxiter=20)[0] for m in moments.T], float
        ).T
    best = slopes[:, (slopes * moments).sum(axis=0).argmax()]
    return best / max(math.sqrt(best @ best), 1e-300)
