"""The pilot's second try, where no mixture fits: a product of histograms."""

import math

import numpy as np

from elmcvx.heuristics import log
from elmcvx.rare.exploring.adaptation import Adapted
from elmcvx.rare.exploring.settings import Settings
from elmcvx.rare.exploring.survey import Survey
from elmcvx.samplers.proposals.histograms import Histograms
from elmcvx.weights import capped, effective_size

LEAST_REFIT_SIZE = 60
"""The effective size that a refit needs. Weights are flattened until they have it."""


def better_histograms(
    survey: Survey, fit: Adapted, room: int, settings: Settings, rng: np.random.Generator
) -> tuple[Histograms, bool] | None:
    """Return histograms that beat a poor fit, and whether they can be trusted; or None.

    They take at most half of the ``room`` for calls.
    """
    size = max(int(survey.scale * settings.histogram_round_share), 20)
    rounds = min(room // (2 * size), settings.most_histogram_rounds)
    if not (fit.flaw or fit.efficiency < settings.poor_efficiency) or rounds < 2:
        return None
    product, efficiency = _tuned(survey, size, rounds, settings.good_efficiency, rng)
    to_beat = fit.efficiency if fit.flaw else 2 * fit.efficiency
    wins = efficiency > to_beat and efficiency * size > settings.usable_hits
    log.info(
        "A product of histograms has the efficiency %.1f%%, and %s.",
        100 * efficiency,
        "takes the mixtures' place" if wins else "is dropped",
    )
    return (product, efficiency * size > settings.trusted_hits) if wins else None


@np.errstate(under="ignore")
def _tuned(
    survey: Survey, size: int, rounds: int, enough: float, rng: np.random.Generator
) -> tuple[Histograms, float]:
    """Refit by cross-entropy, until the efficiency is ``enough``. Return the fit and that."""
    found = survey.subsets.particles
    fit = Histograms.fitted(found.points, np.ones(len(found)), found.roots % 2 == 0).cautious()
    used: list[Histograms] = []
    points = np.zeros((0, survey.calls.d))
    scores = np.zeros(0)
    efficiency = 0.0
    while len(used) < rounds and efficiency <= enough:
        fresh = fit.independent(size, rng)
        used, points = [*used, fit], np.vstack([points, fresh])
        scores = np.append(scores, survey.calls.near(fresh))
        logs = -fit.log_ratio(fresh[scores[-size:] >= survey.calls.gamma])
        efficiency = effective_size(np.exp(logs - logs.max(initial=-math.inf))) / size
        # With few hits, the draws that came nearest stand in for them.
        elite = points[scores >= min(survey.calls.gamma, np.quantile(scores, 0.9, method="lower"))]
        logs = -np.logaddexp.reduce([earlier.log_ratio(elite) for earlier in used], axis=0)
        weights = capped(np.exp(logs - logs.max()))
        while effective_size(weights) < min(LEAST_REFIT_SIZE, len(elite) / 2):
            weights = (weights + 1e-300) ** 0.8
        fit = Histograms.fitted(elite, weights, np.arange(len(elite)) % 2 == 0)
    return fit, efficiency
