"""A first threshold for a quantile, near enough to build the scheme for."""

import math
from dataclasses import replace

import numpy as np
from scipy.special import ndtri_exp

from elmcvx.arrays import Array
from elmcvx.errors import SamplingError
from elmcvx.rare.events.event import FAILED, Exceeds
from elmcvx.rare.events.sums import CompoundExceeds, is_independent_sum
from elmcvx.rare.running.curve import Curve
from elmcvx.rare.running.methods import start
from elmcvx.rare.schemes.plan import Plan, Request
from elmcvx.samplers.searches.scouting import wide_scan
from elmcvx.samplers.sequences.particles import Particles
from elmcvx.samplers.sequences.splitting import CHAIN_LENGTH, SubsetSimulation

FIRST_DRAWS, ROUND_DRAWS, MOST_CURVES = 1_000, 2_048, 40
SERVING_RANGE = 0.7
"""A scheme serves for probabilities within this of its own, in the log."""
SPLITTING_SHARE = 0.2
SPLITTING_MARGIN = 1.5
"""Splitting aims at this multiple of the probability, as a scheme sees best above its level."""
BOUNDED_MARGIN = 1.2
"""So does a sum with a bounded term. Its scheme hardly draws the others where that term could not
make up the rest, though at a lower threshold it could."""
PLATEAU_SCAN_SHARE, LEAP_SHARE = 0.04, 0.25
"""Of the run: for a scan past a plateau that stopped splitting, and for a small run beyond it."""


def located(request: Request, log_probability: float) -> tuple[float, float, int]:
    """Return a level, perhaps infinite; a step of about the spread there; and the draws spent."""
    event = request.event
    if isinstance(event, CompoundExceeds) or is_independent_sum(event):
        return _by_curves(request, log_probability)
    return _by_subset_simulation(request, log_probability)


def _stride(scores: Array) -> float:
    sane = np.unique(scores[np.abs(scores) < 1e290])
    return float(np.subtract(*np.quantile(sane, [0.9, 0.4]))) if len(sane) > 1 else 1.0


def _uncertain(event: Exceeds, level: float, step: float) -> float:
    """Step back from a finite level at which the event is certain or impossible."""
    exact = event.at_level(level).exact if math.isfinite(level) else None
    return level if exact is None else level + (step if exact == 0 else -step)


def _by_curves(request: Request, log_probability: float) -> tuple[float, float, int]:
    """Step from one small run's curve to the next. With a term integrated out, each sees far."""
    event, rng = request.event, request.rng
    aim = log_probability
    if any(math.isfinite(law.high) for law, _ in event.inputs.groups):
        aim = min(aim + math.log(BOUNDED_MARGIN), aim / 2)
    count = max(min(FIRST_DRAWS, request.budget // 20, (1 << 22) // event.d), 5)
    if isinstance(event, CompoundExceeds):
        scores = event.totals(count, rng)
    else:
        scores = event.scores(event.inputs.quantile(rng.standard_exponential((count, event.d))))
    level = float(
        np.quantile(scores, 1 - max(math.exp(log_probability), 3 / count), method="lower")
    )
    stride = _stride(scores)
    spent = count
    size = min(ROUND_DRAWS, request.budget // 12)
    for _ in range(MOST_CURVES):
        if math.isinf(level):
            break
        level = _uncertain(event, level, 1e-3 * stride)
        if spent + size > request.budget // 2:
            break
        request.scorer.aim_at(level)
        run = start("auto", replace(request, plan=Plan(None, None, max(size, 100))), None)
        run.extend(size, max(size, 100), rng, int)
        curve = Curve.of(run.read(), level, stride)
        spent = spent + run.pilot + run.size
        found = curve.root(aim, level)
        is_near = (
            abs(curve.plain(level) - aim) < SERVING_RANGE or abs(found - level) < 0.01 * stride
        )
        stride, level = max(stride, abs(found - level) / 4), found
        if is_near:
            break
    return _uncertain(event, level, 1e-6 * stride), stride, spent


def _by_subset_simulation(request: Request, log_probability: float) -> tuple[float, float, int]:
    scorer = request.scorer
    rng = request.rng
    aim = min(log_probability + math.log(SPLITTING_MARGIN), log_probability / 2)
    levels = 1 + math.ceil(-aim / math.log(CHAIN_LENGTH))
    size = min(max(int(SPLITTING_SHARE * request.scale / levels), 10 * CHAIN_LENGTH), 1_000)
    start = rng.standard_normal((min(size, request.budget // 2), scorer.event.inputs.size))
    subsets = SubsetSimulation(Particles.of(start, scorer), math.inf)
    while aim - subsets.log_mass < -math.log(CHAIN_LENGTH) and not (
        subsets.stalls or subsets.arrived
    ):
        if scorer.calls + size > request.budget // 2:
            raise SamplingError(
                f"{scorer.calls:,} calls reached a probability of "
                f"{math.exp(subsets.log_mass):.0e}, short of the quantile. Raise max_evaluations "
                f"to about {5 * levels * size:,}."
            )
        subsets.advance(scorer, 100 * size * levels, subsets.spent + size, rng)
    scores = subsets.particles.scores
    if subsets.arrived:
        return math.inf, 1.0, scorer.calls
    if subsets.stalls and (leap := _past_plateau(request, float(scores.max()), aim)):
        return *leap, scorer.calls
    share = min(math.exp(aim - subsets.log_mass), 1.0)
    return float(np.quantile(scores, 1 - share, method="lower")), _stride(scores), scorer.calls


def _past_plateau(request: Request, plateau: float, aim: float) -> tuple[float, float] | None:
    """Return a level and a stride from a run on what lies above a plateau, if a scan finds any.

    A loss beyond a deductible is 0 nearly everywhere, so that splitting has no slope to follow.
    """
    scorer = request.scorer
    rng = request.rng
    radius = max(-float(ndtri_exp(aim)), 1.0)
    count = max(int(PLATEAU_SCAN_SHARE * request.scale), 3)
    scores = wide_scan(scorer.event.inputs.size, count, radius, scorer, rng).scores
    if not len(higher := scores[scores > plateau]):
        return None
    stride = _stride(np.append(higher, plateau))
    size = int(LEAP_SHARE * request.scale)
    least = float(higher.min())
    level = math.nextafter(max(plateau, -FAILED) + 1e-6 * min(least - plateau, stride), math.inf)
    scorer.aim_at(level)
    run = start("mixtures", replace(request, plan=Plan(None, None, scorer.calls + size)), None)
    run.extend(run.default, run.default, rng, int)
    return max(Curve.of(run.read(), level, stride).root(aim, min(least, FAILED)), level), stride
