"""How a surrogate's calls are shared between learning and looking further."""

from dataclasses import dataclass

from elmcvx.heuristics import log
from elmcvx.rare.schemes.plan import Request
from elmcvx.rare.surrogate.acquisition import refine_boundary
from elmcvx.rare.surrogate.learning import Learner, design_size
from elmcvx.rare.surrogate.scanning import cost_of_following, scan, score_opposite_point
from elmcvx.rare.surrogate.settings import Settings


@dataclass(eq=False)
class Schedule:
    """``most`` calls may go on learning, ``first_scan`` on one scan, and ``all_scans`` on them all.

    ``settled_steps`` counts the latest batches that left less than ``settled`` misclassified.
    """

    learner: Learner
    most: int
    first_scan: int
    all_scans: int
    settled: float
    settled_steps: int = 0
    has_opposite: bool = False

    @classmethod
    def of(cls, request: Request, planned: int, settings: Settings) -> "Schedule":
        first_scan = int(settings.scan_share * planned)
        ample = min(planned // 3, settings.ample_scan) if settings.later_scans else 0
        most = min(int(settings.learnt_share * planned), settings.most_learnt + first_scan)
        size = min(design_size(request.event.inputs.size), most - request.scorer.calls)
        return cls(
            Learner.started(request, settings, size),
            most=most,
            first_scan=first_scan,
            all_scans=max(first_scan, ample),
            settled=max(settings.settled, (request.plan.rel_error or 0.0) / 2),
        )

    def learn_until_scanned(self) -> None:
        while not self.learner.scanned and self._step():
            pass

    def learn(self) -> None:
        while self._step():
            pass
        log.info(
            "Stopped learning after %d calls, because %s; %.1f%% of the event is uncertain.",
            self.learner.scorer.calls,
            "the boundary has settled" if self._is_settled else "its share of calls is spent",
            100 * self.learner.misclassified,
        )

    def _step(self) -> bool:
        """Take whichever is due: the opposite point, a scan, or a batch. Say if any was."""
        learner = self.learner
        if self._room <= 0:
            return False
        if learner.settings.opposite_point and not self.has_opposite and len(learner.hits):
            score_opposite_point(learner)
            self.has_opposite = True
        elif (size := self._scan_size()) > 0:
            if scan(learner, size):
                self.settled_steps = 0
        elif self._is_settled:
            return False
        else:
            # A batch that may be the last must leave the process that it was measured on.
            refine_boundary(learner, self._room, may_tune=not self.settled_steps)
            is_settled = learner.misclassified < self.settled
            self.settled_steps = self.settled_steps + 1 if is_settled else 0
        return True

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
        learner, (n, d) = self.learner, self.learner.points.shape
        if self._is_settled:
            left = self.all_scans - learner.scanned_count
            wanted = min(max(self.first_scan, self.all_scans // 2), left)
        elif not learner.scanned and n >= learner.settings.first_scan * (
            self.most - self.first_scan
        ):
            wanted = self.first_scan
        else:
            wanted = 0
        return min(wanted, self._room - cost_of_following(d))
