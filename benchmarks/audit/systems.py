"""Systems of curved parts in unlike units, given as their parts."""

import itertools
import math

import numpy as np
from scipy import stats
from scipy.optimize import minimize
from scipy.special import logsumexp

import elmcvx as elm
from benchmarks.audit.black_boxes import Inputs, Paraboloids
from benchmarks.audit.fault_trees import at_least
from benchmarks.audit.trials import Answer, Problem

TRUTH_DRAWS = 400_000


def random_rule(rng, count):
    """Return what to pass as ``system``, and its cut sets."""
    kind = rng.choice(["series", "parallel", "k of n", "cut sets"][: 2 if count == 2 else 4])
    if kind == "cut sets":
        sets = {
            tuple(sorted(rng.permutation(count)[: rng.integers(1, 4)].tolist())) for _ in range(3)
        }
        return [[*own] for own in sorted(sets)], sorted(sets)
    needed = {"series": 1, "parallel": count}.get(kind) or int(rng.integers(2, count))
    rule = {"series": "any", "parallel": "all"}.get(kind, needed)
    return rule, [*itertools.combinations(range(count), needed)]


def corner(parts, own):
    """Return the nearest point at which all of these parts fail."""
    own, start = [*own], parts.normals[[*own]].sum(axis=0)
    holds = {"type": "ineq", "fun": lambda u: parts.margins(u)[own]}
    found = minimize(lambda u: u @ u / 2, start, jac=lambda u: u, constraints=holds)
    return found.x if found.success else np.full(len(start), 99.0)


def probability(parts, sets, rng):
    """Return the log probability and its error, from normals that are centred on every corner."""
    centres = np.array([corner(parts, own) for own in sets])
    shares = np.exp(-(squares := np.square(centres).sum(axis=1)) / 2 + squares.min() / 2) + 1e-12
    shares /= shares.sum()
    u = centres[rng.choice(len(sets), TRUTH_DRAWS, p=shares)]
    u += rng.standard_normal(u.shape)
    fails = parts.margins(u) >= 0
    u = u[np.any([fails[:, own].all(axis=1) for own in sets], axis=0)]
    weights = np.exp(-logsumexp(u @ centres.T - squares / 2, b=shares, axis=1))
    average = weights.sum() / TRUTH_DRAWS
    return math.log(average), math.sqrt(weights @ weights / weights.sum() ** 2 - 1 / TRUTH_DRAWS)


def random_system(rng):
    """Return parts whose system has its nearest point at a distance of 3 to 4.5, and its rule."""
    count, d = int(rng.integers(2, 7)), int(rng.integers(3, 13))
    rule, sets = random_rule(rng, count)
    while True:
        parts = Paraboloids.random(rng, d, count, 0.0)
        depth = rng.uniform(3, 4.5)
        if rule != "any":  # Parts that must fail together share a load.
            normals = parts.normals + rng.uniform(0.5, 1.5) * np.full(d, d**-0.5)
            normals /= np.linalg.norm(normals, axis=1, keepdims=True)
            parts = Paraboloids(normals, parts.across, parts.bends / 2, parts.depths)
        parts = Paraboloids(parts.normals, parts.across, parts.bends, parts.depths + 2)
        for _ in range(4):
            nearest = min(np.linalg.norm(corner(parts, own)) for own in sets)
            parts = Paraboloids(
                parts.normals, parts.across, parts.bends, parts.depths * depth / nearest
            )
        if abs(nearest - depth) < 0.3:
            return parts, rule, sets


def problem(rng, calls, scale=1.0):
    """``scale`` multiplies the first part and its threshold."""
    parts, rule, sets = random_system(rng)
    inputs = Inputs.random(rng, parts.normals.shape[1])
    count = len(parts.depths)
    units = 10 ** rng.permutation(np.linspace(-2, 8, count))
    seed = rng.integers(2**32)
    units[0] *= scale
    gammas = units * rng.uniform(-10, 10, count)

    def score(x):
        return gammas + units * parts.margins(inputs.normal_scores(x))

    def solve():
        event = elm.Exceeds(score, inputs.marginals, gammas, system=rule)
        return Answer.of_result(elm.estimate(event, max_evaluations=calls, rng=seed))

    description = f"system={rule!r} of {count} parts, {len(inputs.units)} inputs"
    return Problem(description, solve, *probability(parts, sets, rng))


BENDS = {
    "square": np.square,
    "cosh": lambda t: 4 * (np.cosh(t / 1.5) - 1),
    "hyperbola": lambda t: 4 * (np.hypot(1, t) - 1),
    "wave": lambda t: 3 * np.sin(t),
}


def independent_parts(rng, calls):
    """Four or five parts, each of which fails where a − bend × f(b) ≥ depth, for normals a and b
    of its own. Those are then rotated, so that every part depends on every input."""
    count, name = int(rng.integers(4, 6)), str(rng.choice([*BENDS]))
    needed, seed = int(rng.choice([1, 1, 2, count])), rng.integers(2**32)
    depths = (rng.uniform(3.5, 4.5) + rng.uniform(0, 0.4, count)) / needed**0.6
    bends, turn = rng.uniform(0.05, 0.3, count), stats.ortho_group.rvs(2 * count, random_state=rng)

    def score(x):
        along, across = np.split(x @ turn, 2, axis=1)
        return along - bends * BENDS[name](across) - depths

    def solve():
        event = elm.Exceeds(score, [stats.norm()] * (2 * count), 0, system=needed)
        return Answer.of_result(elm.estimate(event, max_evaluations=calls, rng=seed))

    grid, step = np.linspace(-9, 9, 3_601, retstep=True)
    chances = stats.norm.sf(depths + bends * BENDS[name](grid)[:, None]).T @ stats.norm.pdf(grid)
    truth = math.log(at_least(needed, chances * step))
    return Problem(f"{needed} of {count} parts, each bent by a {name}", solve, truth)
