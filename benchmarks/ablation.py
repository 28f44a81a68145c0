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
from contextlib import ExitStack, contextmanager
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
from elmcvx.bayes import settings as bayes
from elmcvx.rare.exploring import settings as mixtures
from elmcvx.rare.surrogate import settings as surrogate

ENTRY_POINTS = {
    "elmcvx.rare.surrogate.scheme": surrogate.USUAL,
    "elmcvx.rare.black_box.scheme": mixtures.USUAL,
    "elmcvx.bayes.posteriors.evidence": bayes.USUAL,
    "elmcvx.bayes.integrals.integrate": bayes.USUAL,
}
"""The modules that hand each method its settings."""

SUITES = {
    "hidden-300:40 named-300:30 named-models:40 box-300:30": (
        "warps smoothness own_units free_rows kernel_restarts secant_slopes uncapped_share "
        "seeds_from_hits later_scans cloud_growth bulk_refit"
    ),
    "system-curved:30": "boundary_candidates",
    "box-800:30": "region_search early_planes",
    "named-30000:120 box-30000:50 voting:40": (
        "plateau_jumps scout_redraws scout_design_points planes_for_regions curvature_step "
        "tuned_blend final_refit histograms images"
    ),
    "box-wide:48": "slope_hints wary_fit scattered_test splitting_fallback",
    "posteriors:120 named-posteriors:70": (
        "elliptical_map copula_map autoregressive_map islands clusters rotated_map"
    ),
    "named-hard-posteriors:24": "tree_map rotated_autoregressive_map",
    "funnels:40": "non_centred_map",
    "integrals-continuous:60": "finishing mode_search mode_restarts many_normals unseen_tail",
    "integrals-labels:12": "switched_labels",
    "integrals-discrete:24": "visited_sum",
}
"""Groups of the audit, each with its number of problems, and the steps that they exercise."""

HEADER = ["left out", "error, %", "log of the typical error, %", "coverage, %"]
HEADER += ["far off unwarned, %"]


def steps_of(settings):
    return [field.name for field in fields(settings) if field.type is bool]


STEPS = [*dict.fromkeys(step for usual in ENTRY_POINTS.values() for step in steps_of(usual))]


@contextmanager
def without(*steps):
    """Make the public functions run without these steps."""
    if unknown := set(steps) - set(STEPS):
        raise ValueError(f"There are no steps named {sorted(unknown)}. Choose from {STEPS}.")
    with ExitStack() as stack:
        for module, usual in ENTRY_POINTS.items():
            changes = {step: False for step in steps if step in steps_of(usual)}
            stack.enter_context(mock.patch(f"{module}.USUAL", replace(usual, **changes)))
        yield


def outcome(left_out, problem):
    """Return one run's four figures, in per cent."""
    group, seed = problem
    with without(*left_out):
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
    add("--groups", nargs="+", metavar="GROUP:PROBLEMS", help="by default, each step's own")
    add("--screen", action="store_true", help="leave out random halves of the steps")
    add("--seed", type=int, default=0)
    add("--workers", type=int, default=os.cpu_count())
    options = parser.parse_args()
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    suites = {" ".join(options.groups): " ".join(STEPS)} if options.groups else SUITES
    with ProcessPoolExecutor(options.workers, get_context("spawn")) as pool:
        for groups, own in suites.items():
            if steps := [name for name in options.steps if name.split("+")[0] in own.split()]:
                problems = problems_of(groups.split(), options.seed)
                found = (screened if options.screen else in_turn)(steps, problems, pool)
                rows = (
                    [name, *(f"{mean:+.1f} ± {error:.1f}" for mean, error in zip(means, errors))]
                    for name, means, errors in found
                )
                table(f"Seed {options.seed}: {groups}", HEADER, rows)


if __name__ == "__main__":
    main()
