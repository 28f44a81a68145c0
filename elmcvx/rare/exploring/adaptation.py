"""The pilot's second stage: fit mixtures to what the survey found, over rounds of draws.

Each round draws from a blend of candidate mixtures. The newest draws, which no candidate was fitted
to, decide the next blend; all rounds together are used to fit one more candidate.
"""

from dataclasses import dataclass

import numpy as np

from elmcvx.rare.exploring import tuning
from elmcvx.rare.exploring.doubts import doubt_about, unseen_share
from elmcvx.rare.exploring.rounds import Rounds
from elmcvx.rare.exploring.survey import Survey, send_scouts
from elmcvx.samplers import fitting
from elmcvx.samplers.gaussians import Mixture
from elmcvx.samplers.splitting import CHAIN_LENGTH
from elmcvx.weights import capped, effective_size


@dataclass(frozen=True)
class Adapted:
    """Densities for the event, relative to the standard normal.

    Attributes
    ----------
    fitted, widened, wide : the best blend, a cautious version of it, and one that knows no region.
    efficiency : the last round's effective sample size for each draw.
    doubt : why these should not be trusted alone, or None.
    """

    fitted: Mixture
    widened: Mixture
    wide: Mixture
    efficiency: float
    doubt: str | None


@np.errstate(under="ignore")
def adapt(survey: Survey, budget: int, rng: np.random.Generator) -> Adapted:
    rounds = Rounds(survey.calls, max(int(survey.scale * tuning.ROUND_SHARE), 2))
    fits, wide = _first_fits(survey, rng), _wide(survey)
    fitted = widened = _even([*fits, *_cautious(survey, rounds, fits)])
    room = min(tuning.MOST_PILOT_SHARE * survey.scale, 0.9 * budget)
    while True:
        rounds.draw(Mixture.of([fitted, widened, wide], tuning.PROPOSAL), rng)
        cautious = _cautious(survey, rounds, fits)
        fitted = _blend(rounds, [*fits[-3:], *cautious, wide])
        # The cautious blend leans the same way, but stays nearer to even.
        widened = Mixture.of(cautious, np.sqrt(rounds.judged(cautious)) + 0.2)
        unseen = unseen_share(survey, rounds, fits, wide)
        count = len(rounds.proposals)
        lacking = count > 1 and unseen > tuning.UNSEEN and survey.calls.settings.more_scouts
        wanted = (
            count < tuning.LEAST_ROUNDS or lacking or rounds.efficiency < tuning.POOR_EFFICIENCY
        )
        # Scouts cost about as much as two and a half rounds.
        if not wanted or survey.calls.spent + (1 + 2.5 * lacking) * rounds.size > room:
            break
        fits += (fresh := _refit(survey, rounds, rng))
        found = _on_finds(survey, rounds) if lacking and send_scouts(survey, rng) else []
        fitted = _even([fitted, *fresh, *found])
    doubt = doubt_about(rounds, unseen)
    ample = tuning.AMPLE_HITS + tuning.AMPLE_HITS_PER_INPUT * survey.calls.d
    if survey.calls.settings.final_refit and effective_size(rounds.weights) > ample:
        (last,) = _refit(survey, rounds, rng)
        parts, widened = _even([last, fitted]), _even([widened, last.widened()])
        fitted = parts.reshared(rounds.retuned(parts), 2 * tuning.LEAST_COMPONENT)
    return Adapted(fitted, widened, wide, rounds.efficiency, doubt)


def _even(parts: list[Mixture]) -> Mixture:
    return Mixture.of(parts, np.ones(len(parts)))


def _wide(survey: Survey) -> Mixture:
    """Return a centred Gaussian that reaches as far out as the event."""
    variance = 1 + survey.radius**2 / survey.calls.d
    if survey.climb.arrived:
        variance = max(variance, float(np.square(survey.climb.particles.points).mean()))
    is_likely = survey.is_measured and survey.climb.log_mass > tuning.LIKELY
    return Mixture.round(np.zeros((1, survey.calls.d)), 1.0 if is_likely else variance)


def _first_fits(survey: Survey, rng: np.random.Generator) -> list[Mixture]:
    """Fit the climb's particles. How well they mixed is unknown, so try a bold and a wary fit."""
    if not survey.climb.arrived:
        return []
    found, hints = survey.climb.particles, survey.calls.slopes
    points, weights = found.points, np.ones(len(found))
    count = fitting.best_count(points, weights, found.chains % 2 == 0, CHAIN_LENGTH / 2, hints, rng)
    autocorrelation_times = (CHAIN_LENGTH / 2, len(points) / 4 / count)
    return [
        fitting.mixture(points, weights, count, autocorrelation_time, hints, rng)
        for autocorrelation_time in autocorrelation_times[: 1 + survey.calls.settings.wary_fit]
    ]


def _refit(survey: Survey, rounds: Rounds, rng: np.random.Generator) -> list[Mixture]:
    """Return one more fit, to every round's hits, if there are enough of them."""
    if np.count_nonzero(rounds.weights > 1e-100) < 10:
        return []
    weights, hints = capped(rounds.weights), survey.calls.slopes
    used = weights > 1e-3 * weights.max()  # The rest would cost time and change nothing.
    points, weights = rounds.hits[used], weights[used]
    count = fitting.best_count(points, weights, np.arange(len(points)) % 3 == 0, 1.0, hints, rng)
    return [fitting.mixture(points, weights, count, 1.0, hints, rng)]


def _on_finds(survey: Survey, rounds: Rounds) -> list[Mixture]:
    """Return unit Gaussians on the scouts' finds, in the shares that the hits call for."""
    if not len(survey.scouted):
        return []
    shifts = Mixture.round(survey.scouted)
    return [shifts.reshared(rounds.retuned(shifts))]


def _cautious(survey: Survey, rounds: Rounds, fits: list[Mixture]) -> list[Mixture]:
    return [fit.widened() for fit in fits[-2:]] + _on_finds(survey, rounds)


def _blend(rounds: Rounds, candidates: list[Mixture]) -> Mixture:
    blend = Mixture.of(candidates, rounds.judged(candidates))
    return blend.reshared(blend.shares, tuning.LEAST_COMPONENT)
