"""Sums and compound sums whose tails have a closed form, a series, or a short quadrature."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce

import numpy as np
from scipy import stats

import elmcvx as elm
from benchmarks.audit import laws
from benchmarks.audit.trials import Answer, Problem

ACCURACY = 2e-7
"""The relative error of these tails, at worst."""


@dataclass(frozen=True)
class Total:
    """``event(γ)`` is what a user writes, and ``tail(γ)`` its probability."""

    description: str
    event: Callable
    tail: Callable[[float], float]
    scale: float

    def quantile(self, probability):
        """Return the highest γ whose tail is at least this, by bisection."""
        low, high = -self.scale, self.scale
        while self.tail(low) < probability:
            low *= 4
        while self.tail(high) >= probability:
            high *= 4
        while high - low > 1e-11 * self.scale + 1e-15 * max(abs(low), abs(high)):
            middle = (low + high) / 2
            low, high = (middle, high) if self.tail(middle) >= probability else (low, middle)
        return low


def _scale(rng):
    return float(rng.choice([1, 1, 1e-6, 0.1, 3e7]))


def _lattice_tail(masses, step, start):
    tails = np.append(masses[::-1].cumsum()[::-1], 0.0)
    return lambda gamma: tails[int(np.clip(np.ceil((gamma - start) / step - 1e-9), 0, len(masses)))]


def _pair(rng):
    scale = _scale(rng)
    first = laws.any_law(rng, scale)
    second = first if rng.random() < 0.3 else laws.any_law(rng, scale)
    event = partial(elm.SumExceeds, [first.given, second.given])
    tail = laws.pair_tail(first, second, scale)
    return Total(f"{first.label} + {second.label}, scale {scale:g}", event, tail, scale)


def _closed(rng):
    """Families that are closed under sums."""
    d, scale = int(rng.choice([1, 3, 10, 30])), _scale(rng)
    own = rng.uniform(0.3, 3, d if rng.random() < 0.5 else 1) * np.ones(d)
    loc = scale * rng.choice([0, -0.7, 50])
    name = str(rng.choice(["gamma", "norm", "cauchy", "levy"]))
    if name == "gamma":
        terms = [stats.gamma(a, loc, scale) for a in own]
        total = stats.gamma(own.sum(), d * loc, scale)
    else:
        family = getattr(stats, name)
        index = {"norm": 2, "cauchy": 1, "levy": 0.5}[name]
        terms = [family(loc, scale * a) for a in own]
        total = family(d * loc, scale * (own**index).sum() ** (1 / index))
    return Total(f"{d} {name}, scale {scale:g}", partial(elm.SumExceeds, terms), total.sf, scale)


def _tenths(rng):
    """Return observations on a lattice of tenths, perhaps in a layer; and their masses from 0."""
    scale = _scale(rng)
    whole = np.round(10 * rng.lognormal(0, 0.7, 30)).astype(int)
    given, label = whole * 0.1 * scale, f"observations, scale {scale:g}"
    if rng.random() < 0.4:
        given = elm.layer(given, 0.5 * scale, 2 * scale)
        whole = np.clip(whole - 5, 0, 20)
        label = f"a layer of {label}"
    return label, given, np.bincount(whole) / len(whole), 0.1 * scale


def _lattices(rng):
    d, loc = int(rng.choice([1, 3, 8])), float(rng.choice([0, 0.1, -2.7]))
    if rng.random() < 0.4:
        label, given, masses, step = _tenths(rng)
        tail = _lattice_tail(reduce(np.convolve, [masses] * d), step, 0.0)
        return Total(f"{d} × {label}", partial(elm.SumExceeds, [given] * d), tail, step)
    parts = [laws.lattice(rng) for _ in range(d)] if rng.random() < 0.5 else [laws.lattice(rng)] * d
    terms = [getattr(stats, name)(*shapes, loc=loc) for name, shapes, _ in parts]
    tail = _lattice_tail(reduce(np.convolve, [masses for *_, masses in parts]), 1.0, d * loc)
    description = f"{[part[:2] for part in parts]}, each + {loc}"
    return Total(description, partial(elm.SumExceeds, terms), tail, 1.0)


def _random_fixed(rng):
    return [_pair, _pair, _closed, _lattices][rng.integers(4)](rng)


def _random_compound(rng):
    (name, shapes, counts) = laws.lattice(rng)
    scale = _scale(rng)
    n = np.arange(1, 400)
    kind = rng.choice(["gamma", "normal", "deductible", "lattice"])
    shape = rng.uniform(0.4, 4)
    if kind == "lattice":
        kind, severity, masses, scale = _tenths(rng)
        total, power = np.zeros(400 * len(masses)), np.ones(1)
        for mass in counts[: np.flatnonzero(counts > 1e-30)[-1] + 1]:
            total[: len(power)] += mass * power
            power = np.convolve(power, masses)
        tail = _lattice_tail(total, scale, 0.0)
    else:
        weights = counts
        if kind == "gamma":
            severity, sums = stats.gamma(shape, scale=scale), stats.gamma(shape * n, scale=scale)
        elif kind == "normal":
            severity = stats.norm(shape * scale, scale)
            sums = stats.norm(shape * scale * n, scale * np.sqrt(n))
        else:  # An exponential loss forgets its deductible, which only thins the count.
            severity = elm.layer(stats.expon(0, scale), shape * scale)
            sums = stats.gamma(n, 0, scale)
            weights = stats.binom.pmf(np.c_[:400], np.arange(400), math.exp(-shape)) @ counts

        def tail(gamma):
            return weights[0] * (gamma <= 1e-9 * scale) + weights[1:] @ sums.sf(gamma)

    event = partial(elm.CompoundExceeds, getattr(stats, name)(*shapes), severity)
    return Total(f"{name}{shapes} of {kind}, scale {scale:g}", event, tail, scale)


def _probability(total, rng):
    # The search ends just past any atom, whose place a user would type.
    gamma = total.quantile(10 ** -rng.uniform(1.5, 10))
    typed = float(f"{gamma - 1e-9 * total.scale:.12g}")
    gamma = typed if total.tail(typed) > 0 else gamma
    # Near an end of the range, the last digits of γ itself matter.
    nearby = total.tail(gamma - 1e-14 * abs(gamma)) / total.tail(gamma) - 1
    seed = rng.integers(2**32)

    def solve():
        return Answer.of_result(elm.estimate(total.event(gamma), n=10_000, rng=seed))

    description = f"{total.description} ≥ {gamma:.10g}"
    return Problem(description, solve, math.log(total.tail(gamma)), ACCURACY + abs(nearby))


def fixed(rng):
    return _probability(_random_fixed(rng), rng)


def compound(rng):
    return _probability(_random_compound(rng), rng)


def quantile(rng):
    total = _random_compound(rng) if rng.random() < 0.3 else _random_fixed(rng)
    probability, seed = 10 ** -rng.uniform(1.5, 8), rng.integers(2**32)
    truth = total.quantile(probability)
    error = truth - total.quantile(probability * (1 + ACCURACY)) + 1e-7 * total.scale

    def solve():
        return Answer.of(elm.quantile(total.event(), probability, n=10_000, rng=seed))

    return Problem(
        f"{total.description}, at {probability:.2g}", solve, truth, error + 1e-12 * abs(truth)
    )
