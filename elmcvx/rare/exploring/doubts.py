"""The pilot's third stage: reasons not to trust its mixtures."""

import numpy as np

from elmcvx.rare.exploring import tuning
from elmcvx.rare.exploring.rounds import Rounds
from elmcvx.rare.exploring.survey import Survey
from elmcvx.samplers.gaussians import Mixture
from elmcvx.samplers.splitting import CHAIN_LENGTH

TOO_MANY = "the event has more separate regions than the pilot could find"

FOLDED = (
    "If the score is the least or the greatest of several parts, return the parts and pass "
    "system=. Otherwise raise max_evaluations."
)


def unseen_share(survey: Survey, rounds: Rounds, fits: list[Mixture], wide: Mixture) -> float:
    """Return Good and Turing's estimate of the share in regions that nothing has found.

    It is the share that lies nearest to a scout whose direction no other find confirms.
    """
    scouts, hits = len(survey.scouted), rounds.hits
    if not (scouts and len(hits)):
        return 0.0
    climbed = survey.climb.particles.points[:: CHAIN_LENGTH // 2][: 200 * survey.climb.arrived]
    finds = np.vstack([survey.scouted, climbed])
    directions = finds / (np.linalg.norm(finds, axis=1, keepdims=True) + 1e-300)
    alike = directions[:scouts] @ directions.T > tuning.SAME_DIRECTION
    lonely = np.flatnonzero(np.count_nonzero(alike, axis=1) == 1)
    # A fit with many components only repeats the finds, and so confirms none of them.
    others = [fit.widened() for fit in fits[-2:] if len(fit.shares) <= 2] + [wide]
    logs = Mixture.round(survey.scouted).log_parts(hits)
    best = np.vstack([logs, *(other.log_ratio(hits) for other in others)]).argmax(axis=0)
    share = float(np.average(np.isin(best, lonely), weights=rounds.weights))
    # A missed region would also leave failures in the scan that no find accounts for.
    return min(share, 3 * survey.unexplained_share)


def doubt_about(rounds: Rounds, unseen: float) -> str | None:
    if rounds.last_size < min(tuning.LEAST_HITS, rounds.size / 20):
        return "no mixture of Gaussians fits the event"
    if unseen > 2 * tuning.UNSEEN:
        return TOO_MANY
    return None
