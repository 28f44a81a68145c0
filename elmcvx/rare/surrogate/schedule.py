"""How a surrogate's calls are shared between learning and looking further."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from elmcvx.arrays import Array
from elmcvx.heuristics import log
from elmcvx.rare.exploring.regions import BLUR, RAY_CALLS, Regions
from elmcvx.rare.schemes.plan import Request
from elmcvx.rare.surrogate.acquisition import refine_boundary
from elmcvx.rare.surrogate.learning import Learner, design_size
from elmcvx.rare.surrogate.scanning import scan
from elmcvx.rare.surrogate.settings import Settings

MOST_TAUGHT = 3
"""The most unexpected hits of one scan that are fitted, since far points distort a process."""


@dataclass(eq=False)
class Schedule:
    """``most`` calls may go on learning, ``first_scan`` on one scan, and ``all_scans`` on them all.

    ``settled_steps`` counts the latest batches that left less than ``settled`` misclassified.
    ``regions`` follows any hit that the prediction had ruled out.
    """

    learner: Learner
    regions: Regions
    most: int
    first_scan: int
    all_scans: int
    settled: float
    settled_steps: int = 0

    @classmethod
    def of(cls, request: Request, planned: int, settings: Settings) -> "Schedule":
        first_scan = int(settings.scan_share * planned)
        ample = min(planned // 3, settings.ample_scan) if settings.later_scans else 0
        most = min(int(settings.learnt_share * planned), settings.most_learnt + first_scan)
        size = min(design_size(request.event.inputs.size), most - request.scorer.calls)
        return cls(
            Learner.started(request, settings, size),
            Regions.of(request.scorer, settings.cloud_pilot, request.rng),
            most=most,
            first_scan=first_scan,
            all_scans=max(first_scan, ample),
            settled=max(settings.settled, (request.plan.rel_error or 0.0) / 2),
        )

    def learn(self, is_ended: Callable[[], bool] = lambda: False) -> None:
        """Refine the boundary, and scan when that is due, until it settles or ``is_ended``."""
        while self._room > 0 and (self._scan_size() > 0 or not self._is_settled):
            if self._scan_size() > 0:
                unexpected = scan(self.learner, self._scan_size())
                self.learner.unexpected += len(unexpected)
                if is_ended():
                    return
                self._follow(unexpected)
            else:
                self._refine()
            if is_ended():
                return
        log.info(
            "Stopped learning after %d calls, because %s; %.1f%% of the event is uncertain.",
            self.learner.scorer.calls,
            "the boundary has settled" if self._is_settled else "its share of calls is spent",
            100 * self.learner.misclassified,
        )

    def _follow(self, hits: Array) -> None:
        """Give the process the nearest unexpected hits, and a hit where each one's mass is."""
        if not len(hits):
            return
        regions = self.regions
        regions.take(hits)
        regions.search(min(self._cost_of_following, self._room - MOST_TAUGHT), patience=0)
        self.teach(hits[np.argsort(np.linalg.norm(hits, axis=1))[:MOST_TAUGHT]])

    def teach(self, hits: Array) -> None:
        """Fit to these hits, and to a call just beyond each plane that the process has missed."""
        planes, learner = self.regions.planes, self.learner
        inside = planes.normals * (planes.depths + BLUR)[:, None]
        missed = inside[learner.predictor.margin(inside) < 0]
        if len(points := np.vstack([hits, missed[: max(self._room, 0)]])):
            learner.reconsider(points)
            self.settled_steps = 0

    def _refine(self) -> None:
        # A batch that may be the last must leave the process that it was measured on.
        refine_boundary(self.learner, self._room, may_tune=not self.settled_steps)
        is_settled = self.learner.misclassified < self.settled
        self.settled_steps = self.settled_steps + 1 if is_settled else 0

    @property
    def _cost_of_following(self) -> int:
        return self.learner.points.shape[1] + 3 * RAY_CALLS

    @property
    def _is_settled(self) -> bool:
        return self.settled_steps >= 2

    @property
    def _room(self) -> int:
        # Far points that round to one already scored cost no call, but must still be fitted.
        learner = self.learner
        return self.most - max(learner.scorer.calls, len(learner.points) - learner.earlier)

    def _scan_size(self) -> int:
        """Return the calls that are due to a scan: once early, and more once learning is done."""
        learner, n = self.learner, len(self.learner.points)
        if self._is_settled:
            left = self.all_scans - learner.scanned_count
            wanted = min(max(self.first_scan, self.all_scans // 2), left)
        elif not learner.scanned and n >= learner.settings.first_scan * (
            self.most - self.first_scan
        ):
            wanted = self.first_scan
        else:
            wanted = 0
        return min(wanted, self._room - self._cost_of_following - MOST_TAUGHT)
