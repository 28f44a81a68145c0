"""How a surrogate's calls are shared between learning and looking further."""

from dataclasses import dataclass

import numpy as np

from elmcvx.rare.events.scoring import Scorer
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

    ``calm`` counts the latest steps that left little in doubt.
    """

    learner: Learner
    most: int
    scans: int
    looks: int
    settled: float
    calm: int = 0
    is_mirrored: bool = False

    @classmethod
    def of(
        cls, scorer: Scorer, planned: int, target: float, rng: np.random.Generator
    ) -> "Schedule":
        d, scans = scorer.event.inputs.size, int(SCAN_SHARE * planned)
        most = min(int(LEARNT_SHARE * planned), MOST_LEARNT + scans)
        learner = Learner.started(scorer, min(2 * d + 12, d + 40, most - scorer.calls), rng)
        looks = max(scans, min(planned // 3, AMPLE_SCAN))
        return cls(learner, most=most, scans=scans, looks=looks, settled=max(SETTLED, target / 2))

    def learn(self, until_scanned: bool = False) -> None:
        learner, scorer = self.learner, self.learner.scorer
        # Far points that round to one already scored cost no call, but must still be fitted.
        while (room := self.most - max(scorer.calls, len(learner.points) - learner.earlier)) > 0:
            if until_scanned and learner.scanned:
                break
            is_due = len(learner.points) >= FIRST_SCAN * (self.most - self.scans)
            size = self.scans * (is_due and not learner.scanned)
            if self.calm >= 2:  # What the learning does not need is best spent on looking further.
                left = self.looks - sum(map(len, learner.scanned))
                size = min(max(self.scans, self.looks // 2), left)
            if not self.is_mirrored and len(learner.hits):
                learner.mirror()
                self.is_mirrored = True
            elif (size := min(size, room - learner.following)) > 0:
                self.calm *= not learner.scan(size)
            elif self.calm >= 2:
                break
            else:
                # A step that may be the last must leave the process whose doubt it measured.
                learner.step(room, may_tune=not self.calm)
                self.calm = self.calm + 1 if learner.doubt < self.settled else 0
