"""The pilot's second try, where no mixture fits: a product of histograms."""

import math

import numpy as np

from elmcvx.rare.exploring.survey import Survey
from elmcvx.rare.exploring.tuning import GOOD_EFFICIENCY, LEAST_REFIT_SIZE, MOST_HISTOGRAM_ROUNDS
from elmcvx.samplers.histograms import Histograms
from elmcvx.weights import capped, effective_size


@np.errstate(under="ignore")
def tuned_histograms(
    survey: Survey, size: int, rounds: int, rng: np.random.Generator
) -> tuple[Histograms, float]:
    """Refit over ``rounds`` of ``size`` draws; return the fit, and what a last draw was worth."""
    found = survey.climb.particles
    fit = Histograms.fitted(found.points, np.ones(len(found)), found.roots % 2 == 0).cautious()
    used: list[Histograms] = []
    points = np.zeros((0, survey.calls.d))
    scores = np.zeros(0)
    efficiency = 0.0
    for _ in range(min(rounds, MOST_HISTOGRAM_ROUNDS)):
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
        if efficiency > GOOD_EFFICIENCY:
            break
    return fit, efficiency
