"""How a surrogate's calls are shared between learning and looking further."""

import math

import numpy as np

from elmcvx.rare.events.scoring import Scorer
from elmcvx.rare.surrogate.learning import Learner
from elmcvx.samplers import scouting
from elmcvx.samplers.splitting import Particles

LEARNT_SHARE, MOST_LEARNT = 0.75, 520
"""A process costs the cube of its points, so beyond this many, calls are better spent on checks."""
SCAN_SHARE, FIRST_SCAN = 0.08, 0.35
"""The scan's share of the budget, and the part of the learning after which it is made."""
AMPLE_SCAN = 150
SETTLED = 0.003
"""Learning ends once, twice running, less than this share of the probability is in doubt."""
SCOUTS = 6


def learnt(scorer: Scorer, planned: int, target: float, rng: np.random.Generator) -> Learner:
    d, scans = scorer.event.inputs.size, int(SCAN_SHARE * planned)
    most = min(int(LEARNT_SHARE * planned), MOST_LEARNT + scans)
    learner = Learner.started(scorer, min(2 * d + 12, d + 40, most), rng)
    calm, looks, is_mirrored = 0, max(scans, min(planned // 3, AMPLE_SCAN)), False
    # Far points that round to one already scored cost no call, but the process must still fit them.
    while (room := most - max(scorer.calls, len(learner.scores))) > 0:
        is_due = len(learner.scores) >= FIRST_SCAN * (most - scans) and not learner.scanned
        # What the learning does not need is best spent on looking further.
        size = (
            min(max(scans, looks // 2), looks - sum(map(len, learner.scanned)))
            if calm >= 2
            else scans * is_due
        )
        if not is_mirrored and learner.scores.max() >= scorer.event.level:
            learner.mirror()
            is_mirrored = True
        elif (size := min(size, room - learner.following)) > 0:
            calm *= not learner.scan(size)
        elif calm >= 2:
            break
        else:
            # A step that may be the last must leave the process whose doubt it measured.
            learner.step(room, may_tune=not calm)
            calm = calm + 1 if learner.doubt < max(SETTLED, target / 2) else 0
    return learner


def missed(learner: Learner) -> Particles | None:
    """Let scouts drift from the scan's unpredicted hits; return any that end unpredicted too."""

    def unpredicted(found: Particles, deviations: float) -> Particles:
        mean, spread = learner.process.predict(found.points)
        return found[(found.scores >= level) & (mean < -deviations * spread)]

    level = learner.scorer.event.level
    if not learner.scanned or not len(odd := unpredicted(Particles.joined(learner.scanned), 0.0)):
        return None
    starts = odd[scouting.varied(odd.points, SCOUTS)]
    ends = scouting.relaxed(starts, level, learner.scorer, learner.rng)[0]
    far = math.sqrt(learner.radius**2 + ends.points.shape[1]) + 3
    ends = unpredicted(ends[np.linalg.norm(ends.points, axis=1) < far], 2.0)
    return ends if len(ends) else None
