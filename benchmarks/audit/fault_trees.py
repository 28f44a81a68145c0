"""Fault trees and voting scores, with exact answers."""

import math
from functools import cache

import numpy as np
from scipy import stats

import elmcvx as elm
from benchmarks.audit.trials import Answer, Problem


def any_cut_set(cut_sets, chances):
    """Return the probability that all of some cut set fail, by Shannon's decomposition."""

    @cache
    def given(sets):
        if not sets or frozenset() in sets:
            return float(bool(sets))
        part = min(map(min, sets))
        spared = frozenset(own for own in sets if part not in own)
        shorter = {own - {part} for own in sets - spared}
        failed = shorter | {own for own in spared if not any(cut <= own for cut in shorter)}
        return chances[part] * given(frozenset(failed)) + (1 - chances[part]) * given(spared)

    return given(frozenset(map(frozenset, cut_sets)))


def at_least(k, chances):
    counts = np.ones(1)
    for chance in chances:
        counts = np.convolve(counts, [1 - chance, chance])
    return counts[k:].sum()


def random_cut_sets(rng, parts):
    """Return up to 500. Each lies among 8 neighbouring parts, so that the exact answer is quick."""
    sets, least = set(), rng.integers(1, 4)
    for _ in range(round(500 ** rng.uniform(0.3, 1))):
        near = rng.integers(parts - 7) + rng.permutation(8)
        sets.add(tuple(sorted(near[: rng.integers(least, 5)].tolist())))
    return [[*own] for own in sorted(sets)]


def tree(rng, calls=30_000):
    parts, ignored = int(rng.integers(10, 61)), int(rng.integers(20))
    chances, columns = 10 ** rng.uniform(-6, -2, parts + ignored), rng.permutation(parts + ignored)
    if rng.random() < 0.2:
        rule = int(rng.integers(2, 7))
        truth, description = at_least(rule, chances[columns[:parts]]), f"{rule} of {parts}"
    else:
        rule = random_cut_sets(rng, parts)
        truth = any_cut_set(rule, chances[columns[:parts]])
        description = f"{len(rule)} cut sets of {parts} parts"
    seed = rng.integers(2**32)

    def solve():
        laws = [*map(stats.bernoulli, chances)]
        event = elm.Exceeds(lambda x: x[:, columns[:parts]], laws, 1, system=rule)
        return Answer.of_result(elm.estimate(event, max_evaluations=calls, rng=seed))

    return Problem(description, solve, math.log(truth), 1e-12)


def odd_parts(rng, calls=1_000):
    """A tree in which one part fails inside a window, or has always failed."""
    count, seed = int(rng.integers(3, 9)), rng.integers(2**32)
    lows, highs = rng.uniform(3, 4.5, count), np.full(count, np.inf)
    if is_window := rng.random() < 0.5:
        lows[0] = rng.uniform(-3.5, 3.5)
        highs[0] = lows[0] + rng.uniform(0.2, 1)
    else:
        lows[0] = -np.inf
    sets = [[0, 1], *(rng.permutation(count)[:2].tolist() for _ in range(count))]

    def solve():
        event = elm.Exceeds(
            lambda x: (lows < x) & (x < highs), [stats.norm()] * count, 1, system=sets
        )
        return Answer.of_result(elm.estimate(event, max_evaluations=calls, rng=seed))

    truth = any_cut_set(sets, stats.norm.sf(lows) - stats.norm.sf(highs))
    description = f"{count} parts, one {'in a window' if is_window else 'always failed'}"
    return Problem(description, solve, math.log(truth), 1e-12)


def voting(rng, calls=None):
    """The kth largest of some normals, among others that do not count, given as one score."""
    voters, k = [(4, 2), (6, 2), (8, 2), (5, 3), (7, 3)][rng.integers(5)]
    d, seed = voters + int(rng.integers(15)), rng.integers(2**32)
    gamma = stats.norm.isf((10 ** rng.uniform(-8, -4) / math.comb(voters, k)) ** (1 / k))

    def solve():
        event = elm.Exceeds(lambda x: np.sort(x[:, :voters])[:, -k], [stats.norm()] * d, gamma)
        return Answer.of_result(elm.estimate(event, max_evaluations=calls, rng=seed))

    truth = stats.binom.logsf(k - 1, voters, stats.norm.sf(gamma))
    return Problem(f"{k} of {voters} among {d} inputs", solve, truth)
