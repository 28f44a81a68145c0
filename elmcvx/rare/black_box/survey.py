"""The first part of a black-box pilot: find every region of the event that we can.

Adaptive splitting follows the score's slope. A wide scan and probes along the axes look for regions
that no slope leads to. Everything is in standard normal space.
"""

import math

import numpy as np
from scipy.special import ndtri_exp

from elmcvx.arrays import Array
from elmcvx.errors import SamplingError
from elmcvx.rare.events.scoring import Scorer
from elmcvx.samplers import scouting
from elmcvx.samplers.splitting import STEPS, Climb, Particles


class Survey:
    """What a search for the event found, in a run that plans on ``scale`` calls in all.

    Attributes
    ----------
    climb : the adaptive splitting.
    is_measured : whether it reached γ unaided, so that its levels and its estimate can be used.
    radius : roughly how far from the origin the event lies.
    probed, scouted : centres of the regions that the axis probes and the wide scan found.
    """

    def __init__(self, scorer: Scorer, scale: int, budget: int, rng: np.random.Generator) -> None:
        self.scorer, self.scale, self._rng = scorer, scale, rng
        self.d, self.gamma, self.spent = scorer.event.d, scorer.event.gamma, 0
        self._local: list[tuple[Array, Array]] = []
        size = min(max(scale // 40, 100), scale // 8)
        start = Particles.of(rng.standard_normal((size, self.d)), self.score)
        self.climb = climb = Climb(start, self.gamma)
        climb.advance(self.score, scale // 5, scale * 2 // 5, rng)
        self.radius = self._reached() if climb.arrived else max(self._reached(), 6.0)
        self.is_measured = True
        self._unvisited = self._scan()
        self.probed = self.scouted = np.zeros((0, self.d))
        if 2 * self.d * scouting.PROBE_STEPS <= scale // 10 and self.d > 1:
            self.probed = scouting.axis_probes(self.d, self.radius, self.gamma, self._count, rng)
        if not (len(self._unvisited) or len(self.probed)):
            self._press_on(min(budget * 3 // 4, 4 * scale))
        self.is_measured &= climb.arrived
        self.send_scouts()

    def _reached(self) -> float:
        """Return the distance of a half-space that is as rare as the climb's last level."""
        return max(-float(ndtri_exp(min(self.climb.log_mass, -1.0))), 2.0)

    def _count(self, points: Array) -> Array:
        self.spent += len(points)
        return self.scorer(points)

    def score(self, points: Array) -> Array:
        """Score points near the event's boundary, and remember them for ``slopes``."""
        self._local.append((points, self._count(points)))
        return self._local[-1][1]

    def _scan(self) -> Particles:
        """Return the failures of a wide scan."""
        n = max(self.scale // 20, 3)
        self._scanned = scouting.wide_scan(
            self.d, n, min(self.radius, 30.0), self._count, self._rng
        )
        return self._scanned[self._scanned.scores >= self.gamma]

    def _press_on(self, limit: int) -> None:
        """Keep climbing, and leave a plateau by way of any scanned point that is above it."""
        climb, scans = self.climb, 0
        while not climb.arrived and not len(self._unvisited):
            if limit - self.spent < self.scale // 20 + 2 * STEPS + 3 or scans > 4:
                raise SamplingError(self.noise() or climb.failure(self.scorer.calls))
            if climb.stalls:
                higher = self._scanned[self._scanned.scores > climb.particles.scores.max()]
                if not len(higher):
                    self._unvisited, scans = self._scan(), scans + 1
                    continue
                climb.particles, self.is_measured = higher, False
            climb.advance(self.score, 0, climb.spent + limit - self.spent, self._rng)
        if climb.arrived and self.is_measured:
            self.radius = self._reached()

    def noise(self) -> str | None:
        """Score the climb's best point again, and say so if the answer has changed."""
        best = self.climb.particles[self.climb.particles.scores.argsort()[-1:]]
        first, second = best.scores[0], self._count(best.points)[0]
        if math.isclose(first, second, rel_tol=1e-6, abs_tol=1e-6 * abs(self.gamma)):
            return None
        return (
            f"The score is noisy: it gave {first:.6g} and then {second:.6g} for one point. Make "
            "its randomness an input, with a marginal of its own."
        )

    def send_scouts(self) -> bool:
        """Follow more of the wide scan's failures inwards, and say whether any were left."""
        if not len(self._unvisited):
            return False
        # In few dimensions a scout's own path locates its region well enough.
        with_slopes = 3 < self.d <= self.scale // 200
        cost = scouting.SCOUT_STEPS + with_slopes * (self.d + 1)
        count = max(min(max(self.scale // 600, 12), self.scale // (10 * cost)), 1)
        for party in (count - count // 3, count // 3):
            if party and len(self._unvisited):
                self._scout(party, with_slopes)
        return True

    def _scout(self, count: int, with_slopes: bool) -> None:
        strange = np.flatnonzero(self._unexplained())
        among = strange if len(strange) else np.arange(len(self._unvisited))
        chosen = among[scouting.varied(self._unvisited.points[among], count)]
        starts = self._unvisited[chosen]
        scouts, centres = scouting.relaxed(starts, self.gamma, self._count, self._rng)
        if with_slopes:
            centres = scouting.design_points(scouts, centres, self.gamma, self._count)
        self._unvisited = self._unvisited[np.delete(np.arange(len(self._unvisited)), chosen)]
        self.scouted = np.vstack([self.scouted, centres])

    def _unexplained(self) -> Array:
        """Say which of the scan's failures lie beyond the tangent plane of no find."""
        centres = np.vstack([self.probed, self.scouted])
        norms = np.linalg.norm(centres, axis=1)
        centres, norms = centres[norms > 1], norms[norms > 1]
        return ~np.any(self._unvisited.points @ centres.T > norms * (norms - 0.5), axis=1)

    @property
    def unexplained_share(self) -> float:
        """The share of the scan's other failures that no find accounts for; 1 if they are few."""
        return float(self._unexplained().mean()) if len(self._unvisited) >= 100 else 1.0

    def slopes(self, means: Array) -> Array:
        """Return the direction in which the score rises near each mean, where regression finds one.

        Scores say much more than hits do, which is what makes a fit in 100 dimensions possible.
        """
        directions = np.zeros_like(means)
        if self.d < 4:
            return directions
        points, scores = map(np.concatenate, zip(*self._local[-80:]))
        usable = np.flatnonzero(np.abs(scores) < 1e150)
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
    slopes = np.linalg.solve(centred.T @ centred + 1e-6 * np.eye(points.shape[1]), moments)
    best = slopes[:, (slopes * moments).sum(axis=0).argmax()]
    return best / max(math.sqrt(best @ best), 1e-300)
