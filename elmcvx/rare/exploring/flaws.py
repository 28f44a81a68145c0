"""The pilot's third stage: reasons not to trust its mixtures."""

import math

import numpy as np

from elmcvx.rare.exploring.missing import ruled_out
from elmcvx.rare.exploring.rounds import Rounds
from elmcvx.rare.exploring.settings import Settings
from elmcvx.rare.exploring.survey import Survey
from elmcvx.samplers.proposals.gaussians import Mixture
from elmcvx.samplers.proposals.planes import Planes
from elmcvx.samplers.sequences.splitting import CHAIN_LENGTH

TOO_MANY = "the event has more separate regions than the pilot could find"

LEAST_UNSEEN = 0.05
"""Some tens of scouts cannot tell a share that is this near to 0 or 1 from either."""

FOLDED = (
    "If the score is the least or the greatest of several parts, return the parts and pass "
    "system=. Otherwise raise max_evaluations."
)


def unseen_share(survey: Survey, rounds: Rounds, fits: list[Mixture], wide: Mixture) -> float:
    """Return Good and Turing's estimate of the share in regions that nothing has found.

    It is the share that lies nearest to a find whose direction nothing else confirms.
    """
    hits, subsets = rounds.hits, survey.subsets
    if not (len(survey.finds) and len(hits)):
        return 0.0
    particles = subsets.particles.points[:: CHAIN_LENGTH // 2][: 200 if subsets.arrived else 0]
    singletons = np.flatnonzero(survey.confirmations(particles) == 1)
    # A fit with many components only repeats the finds, and so confirms none of them.
    others = [fit.widened() for fit in fits[-2:] if len(fit.shares) <= 2] + [wide]
    logs = Mixture.round(survey.finds).log_parts(hits)
    best = np.vstack([logs, *(other.log_ratio(hits) for other in others)]).argmax(axis=0)
    share = float(np.average(np.isin(best, singletons), weights=rounds.weights))
    # A missed region would also leave hits in the scan that no find accounts for.
    return min(share, 3 * survey.unexplained_share)


def unexplored_share(survey: Survey, rng: np.random.Generator) -> float:
    """Return the share of directions in which the calls leave room for another region.

    With few inputs they soon leave none, and a region that one scout found is then no sign of more.
    """
    depths = np.linalg.norm(survey.finds, axis=1) + 1e-300
    return 1 - ruled_out(survey.calls.scorer, Planes(survey.finds / depths[:, None], depths), rng)


def log_missed(survey: Survey, rounds: Rounds, unseen: float) -> float:
    """Return a bound on what flawed mixtures miss: the odds of the unseen, or the whole event.

    Subset simulation's estimate of the whole owes nothing to the mixtures.
    """
    whole = survey.subsets.log_mass + 2 * math.sqrt(survey.subsets.variance)
    odds = (unseen + LEAST_UNSEEN) / (1 - unseen + LEAST_UNSEEN)
    return max(whole, rounds.log_probability + math.log(odds))


def flaw_of(rounds: Rounds, unseen: float, settings: Settings) -> str | None:
    if rounds.last_size < min(settings.least_hits, rounds.size / 20):
        return "no mixture of Gaussians fits the event"
    if unseen > settings.unseen_share:
        return TOO_MANY
    return None
