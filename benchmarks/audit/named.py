"""The benchmarks' own problems, picked at random and given fresh seeds.

These are not fresh problems, since the methods were developed on them. But they have shapes that
the random problems lack, such as jumps, counts and thin strips.
"""

import numpy as np

import elmcvx as elm
from benchmarks import hard_evidence
from benchmarks.audit.trials import Answer, Problem
from benchmarks.posteriors import POSTERIORS

ROUNDING = 3e-4
"""The allowance for a true probability that is itself an estimate."""


def event(rng, problems, calls):
    name, seed = str(rng.choice([*problems])), rng.integers(2**32)

    def solve():
        return Answer.of_result(elm.estimate(problems[name].event, max_evaluations=calls, rng=seed))

    return Problem(name, solve, problems[name].log_probability, ROUNDING)


def posterior(rng):
    name, seed = str(rng.choice([*POSTERIORS])), rng.integers(2**32)
    own = POSTERIORS[name]
    draws = own.draw(4_000, rng)

    def solve():
        found = elm.evidence(draws, own.log_density, own.bounds, seed)
        return Answer(found.log_evidence, found.std_error, found.interval())

    return Problem(name, solve, 0.0)


def hard_posterior(rng):
    """Rotated bananas, Cauchy's humps or a chain of rings, in 8 to 20 dimensions."""
    make = rng.choice([hard_evidence.banana, hard_evidence.cauchy, hard_evidence.ring])
    d, seed = 2 * int(rng.integers(4, 11)), rng.integers(2**32)
    own = make(d)

    def solve():
        found = own.evidence(4_000, 8_000, np.random.default_rng(seed))
        return Answer(found.log_evidence, found.std_error, found.interval())

    return Problem(f"{make.__name__}, d = {d}", solve, own.truth)
