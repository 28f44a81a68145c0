"""The pilot's second stage: adaptive importance sampling, from what the survey found.

Each round draws from a blend of candidate mixtures. The newest draws, which no candidate was fitted
to, decide the next blend; all rounds together are used to fit one more candidate.
"""

from dataclasses import dataclass

import numpy as np

from elmcvx.heuristics import log
from elmcvx.rare.exploring.flaws import flaw_of, log_missed, unexplored_share, unseen_share
from elmcvx.rare.exploring.rounds import Rounds
from elmcvx.rare.exploring.settings import Settings
from elmcvx.rare.exploring.survey import Survey
from elmcvx.samplers.proposals import fitting
from elmcvx.samplers.proposals.gaussians import Mixture
from elmcvx.samplers.sequences.splitting import CHAIN_LENGTH
from elmcvx.weights import capped, effective_size

LEAST_COMPONENT = 1e-4
"""Components with a smaller share cost time and are never drawn from."""
LIKELY = -0.5
"""Above this log probability, nothing is safer than the inputs' own density."""


@dataclass(frozen=True)
class Adapted:
    """Densities for the event, relative to the standard normal.

    Attributes
    ----------
    fitted, widened, wide : the best blend, a cautious version of it, and one that knows no region.
    efficiency : the last round's effective sample size for each draw.
    flaw : why these should not be trusted alone, or None.
    log_missed : a bound on the log probability that they may then miss.
    """

    fitted: Mixture
    widened: Mixture
    wide: Mixture
    efficiency: float
    flaw: str | None
    log_missed: float


@np.errstate(under="ignore")
def adapt(survey: Survey, budget: int, settings: Settings, rng: np.random.Generator) -> Adapted:
    """Fit to the survey; then draw, blend and refit in rounds; and last refit to all the hits."""
    calls = survey.calls
    rounds = Rounds(calls, max(int(survey.scale * settings.round_share), 2), settings)
    fits, wide = _fit_to_particles(survey, settings, rng), _wide(survey)
    fitted = widened = _even([*fits, *_cautious(survey, fits)])
    room = min(settings.most_pilot_share * survey.scale, 0.9 * budget)
    while True:
        rounds.draw(Mixture.of([fitted, widened, wide], settings.proposal), rng)
        cautious = _cautious(survey, fits)
        candidates = [*fits[-3:], *cautious, wide]
        fitted = Mixture.of(candidates, rounds.judged(candidates)).pruned(LEAST_COMPONENT)
        # The cautious blend leans the same way, but stays nearer to even.
        widened = Mixture.of(cautious, np.sqrt(rounds.judged(cautious)) + 0.2)

        count = len(rounds.proposals)
        is_done = count >= settings.least_rounds and rounds.efficiency >= settings.poor_efficiency
        if is_done or calls.spent + rounds.size > room:
            break
        fits += (fresh := _fit_to_hits(survey, rounds, settings, rng))
        fitted = _even([fitted, *fresh])

    ample = settings.ample_hits + settings.ample_hits_per_input * calls.d
    if settings.final_refit and effective_size(rounds.weights) > ample:
        (last,) = _fit_to_hits(survey, rounds, settings, rng)
        fitted, widened = _even([last, fitted]), _even([widened, last.widened()])
    if (unseen := unseen_share(survey, rounds, fits, wide)) > settings.unseen_share:
        unseen *= unexplored_share(survey, rng)
    flaw = flaw_of(rounds, unseen, settings)
    log.info(
        "After %d rounds the mixtures' efficiency is %.1f%%; %s.",
        count,
        100 * rounds.efficiency,
        flaw or "they fit",
    )
    missed = log_missed(survey, rounds, unseen)
    return Adapted(fitted, widened, wide, rounds.efficiency, flaw=flaw, log_missed=missed)


def _even(parts: list[Mixture]) -> Mixture:
    return Mixture.of(parts, np.ones(len(parts)))


def _wide(survey: Survey) -> Mixture:
    """Return a centred Gaussian that reaches as far out as the event."""
    variance = 1 + survey.radius**2 / survey.calls.d
    if survey.subsets.arrived:
        variance = max(variance, float(np.square(survey.subsets.particles.points).mean()))
    is_likely = survey.is_measured and survey.subsets.log_mass > LIKELY
    return Mixture.round(np.zeros((1, survey.calls.d)), 1.0 if is_likely else variance)


def _hints(survey: Survey, settings: Settings) -> fitting.Hints:
    return survey.calls.slopes if settings.slope_hints else np.zeros_like


def _fit_to_particles(
    survey: Survey, settings: Settings, rng: np.random.Generator
) -> list[Mixture]:
    """Return fits to the last level of subset simulation, if that is the event."""
    if not survey.subsets.arrived:
        return []
    found, hints = survey.subsets.particles, _hints(survey, settings)
    points, weights = found.points, np.ones(len(found))
    times = [CHAIN_LENGTH / 2]  # Their autocorrelation time, if each chain gives two good draws.
    count = fitting.best_count(points, weights, found.chains % 2 == 0, times[0], hints, rng)
    if settings.wary_fit:
        times.append(len(points) / 4 / count)  # Each component then has only four.
    return [fitting.mixture(points, weights, count, time, hints, rng) for time in times]


def _fit_to_hits(
    survey: Survey, rounds: Rounds, settings: Settings, rng: np.random.Generator
) -> list[Mixture]:
    """Return a fit to every round's hits, if there are enough of them."""
    if np.count_nonzero(rounds.weights > 1e-100) < 10:
        return []
    weights = capped(rounds.weights)
    used = weights > 1e-3 * weights.max()  # The rest would cost time and change nothing.
    points, weights, hints = rounds.hits[used], weights[used], _hints(survey, settings)
    count = fitting.best_count(points, weights, np.arange(len(points)) % 3 == 0, 1.0, hints, rng)
    return [fitting.mixture(points, weights, count, 1.0, hints, rng)]


def _cautious(survey: Survey, fits: list[Mixture]) -> list[Mixture]:
    """Return the last fits widened, and a mixture of unit Gaussians on the scouts' finds."""
    on_finds = [Mixture.round(survey.finds)] if len(survey.finds) else []
    return [fit.widened() for fit in fits[-2:]] + on_finds
