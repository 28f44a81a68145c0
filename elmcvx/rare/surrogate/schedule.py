"""How a surrogate's calls are shared between learning and looking further."""

from dataclasses import dataclass

from elmcvx.heuristics import log
from elmcvx.rare.schemes.plan import Request
from elmcvx.rare.surrogate.learning import MOST_LEARNT, Learner

LEARNT_SHARE = 0.75
SCAN_SHARE, FIRST_SCAN = 0.08, 0.35
"""The scan's share of the budget, and the part of the learning after which it is made."""
AMPLE_SCAN = 150
SETTLED = 0.003
"""Learning ends once, twice running, less than this share of the probability is in doubt."""


@dataclass(eq=False)
class Schedule:
    """``most`` calls may go on learning, ``scans`` on the first scan, and ``looks`` on them all.

    ``settled_steps`` counts the latest steps that left little in doubt.
    """

    learner: Learner
    most: int
    scans: int
    looks: int
    settled: float
    settled_steps: int = 0
    is_mirrored: bool = False

    @classmethod
    def of(cls, request: Request, planned: int) -> "Schedule":
        d, scans = request.event.inputs.size, int(SCAN_SHARE * planned)
        most = min(int(LEARNT_SHARE * planned), MOST_LEARNT + scans)
        return cls(
            Learner.started(request, min(2 * d + 12, d + 40, most - request.scorer.calls)),
            most=most,
            scans=scans,
            looks=max(scans, min(planned // 3, AMPLE_SCAN) * request.settings.later_scans),
            settled=max(SETTLED, (request.plan.rel_error or 0.0) / 2),
        )

    @property
    def is_settled(self) -> bool:
        return self.settled_steps >= 2

    @property
    def _room(self) -> int:
        # Far points that round to one already scored cost no call, but must still be fitted.
        learner = self.learner
        return self.most - max(learner.scorer.calls, len(learner.points) - learner.earlier)

    def _scan_size(self) -> int:
        """Return the calls that are due to a scan: once early, and more once learning is done."""
        learner = self.learner
        if self.is_settled:
            left = self.looks - sum(map(len, learner.scanned))
            wanted = min(max(self.scans, self.looks // 2), left)
        elif not learner.scanned and len(learner.points) >= FIRST_SCAN * (self.most - self.scans):
            wanted = self.scans
        else:
            wanted = 0
        return min(wanted, self._room - learner.following)

    def learn(self, until_scanned: bool = False) -> None:
        """Take whichever step is due: the opposite point, a scan, or a batch at the boundary."""
        learner = self.learner
        while self._room > 0 and not (until_scanned and learner.scanned):
            if learner.settings.opposite_point and not self.is_mirrored and len(learner.hits):
                learner.mirror()
                self.is_mirrored = True
            elif (size := self._scan_size()) > 0:
                if learner.scan(size):
                    log.info("A scan of %d points found hits that were predicted safe.", size)
                    self.settled_steps = 0
            elif self.is_settled:
                break
            else:
                # A step that may be the last must leave the process whose doubt it measured.
                learner.step(self._room, may_tune=not self.settled_steps)
                self.settled_steps = self.settled_steps + 1 if learner.doubt < self.settled else 0
        if not until_scanned:
            log.info(
                "Stopped learning after %d calls, because %s; %.1f%% of the event is in doubt.",
                learner.scorer.calls,
                "the boundary has settled" if self.is_settled else "its share of calls is spent",
                100 * learner.doubt,
            )
