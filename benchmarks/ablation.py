"""Measure what is lost without each optional step: python -m benchmarks.ablation.

By default each step is left out in turn. Every variant solves the same problems with the same
seeds, so each change is a mean of paired differences.

With --screen, each problem is solved twice: without a random half of the steps, and without the
other half. That is a fold-over design. Regressing the differences on which steps were left out
gives every step's effect from all the runs, so it takes far fewer. A step is then judged with half
of the others gone, which also shows the steps that cover for each other.

The error is |log(estimate / truth)|, capped at 1 so that one wild run cannot decide. Its mean is
still set by the hardest problems. So the typical error is the geometric mean of
√(error² + reported error²), in which every problem has the same say. It is the steadier figure.
"""

import argparse
import os
import zlib
from concurrent.futures import ProcessPoolExecutor
from dataclasses import fields, replace
from functools import partial
from multiprocessing import get_context
from unittest import mock

import numpy as np
from scipy import stats

from benchmarks.audit.__main__ import STRIDE
from benchmarks.audit.groups import GROUPS
from benchmarks.audit.trials import run
from benchmarks.measure import table
from elmcvx import heuristics

STEPS = [field.name for field in fields(heuristics.Settings)]
HEADER = ["left out", "error, %", "log of the typical error, %", "coverage, %"]
HEADER += ["far off unwarned, %"]


def outcome(left_out, problem):
    """Return one run's four figures, in per cent."""
    group, seed = problem
    settings = replace(heuristics.Settings(), **dict.fromkeys(left_out, False))
    with mock.patch.object(heuristics, "USUAL", settings):
        trial = run(GROUPS[group], seed)
    error, typical = np.fmin([abs(trial.miss), np.hypot(trial.miss, trial.std_error)], 1.0)
    return 100 * np.array([error, np.log(typical), trial.covers, trial.is_far_off_unwarned])


def in_turn(steps, problems, pool):
    """Yield each step's name, its mean changes, and their standard errors."""
    usual = np.array([*pool.map(partial(outcome, []), problems)])
    for name in steps:
        changes = np.array([*pool.map(partial(outcome, name.split("+")), problems)]) - usual
        yield name, changes.mean(axis=0), stats.sem(changes)


def folded_over(steps, problem):
    """Return +1 for each step that the first run lacks, −1 for the rest, and the runs' change."""
    group, seed = problem
    is_out = np.random.default_rng([seed, zlib.crc32(group.encode())]).random(len(steps)) < 0.5
    first, second = (outcome(np.compress(half, steps), problem) for half in (is_out, ~is_out))
    return np.where(is_out, 1.0, -1.0), first - second


def effects(signs, changes):
    """Return the least-squares effects, shape (steps, figures), and their standard errors."""
    inverse = np.linalg.inv(signs.T @ signs)
    found = inverse @ signs.T @ changes
    variances = np.square(changes - signs @ found).sum(axis=0) / (len(signs) - len(inverse))
    return found, np.sqrt(np.outer(inverse.diagonal(), variances))


def screened(steps, problems, pool):
    signs, changes = map(np.array, zip(*pool.map(partial(folded_over, steps), problems)))
    return zip(steps, *effects(signs, changes))


def problems_of(groups, seed):
    """Return a (group, seed) for each problem, given groups such as box-300:25."""
    pairs = (own.split(":") for own in groups)
    return [(name, seed * STRIDE + k) for name, count in pairs for k in range(int(count))]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--steps", nargs="+", default=STEPS, help="join several with + to leave them out together")
    add("--groups", nargs="+", default=["box-300:80"], metavar="GROUP:PROBLEMS")
    add("--screen", action="store_true", help="leave out random halves of the steps")
    add("--seed", type=int, default=0)
    add("--workers", type=int, default=os.cpu_count())
    options = parser.parse_args()
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    problems = problems_of(options.groups, options.seed)
    with ProcessPoolExecutor(options.workers, get_context("spawn")) as pool:
        found = (screened if options.screen else in_turn)(options.steps, problems, pool)
        rows = (
            [name, *(f"{mean:+.1f} ± {error:.1f}" for mean, error in zip(means, errors))]
            for name, means, errors in found
        )
        table(f"Ablation, seed {options.seed}, {len(problems)} problems", HEADER, rows)


if __name__ == "__main__":
    main()
