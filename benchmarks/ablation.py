"""Leave out each optional step in turn, on the audit's problems: python -m benchmarks.ablation.

Every variant solves the same problems with the same seeds, so each change is a mean of paired
differences. The error is |log(estimate / truth)|, capped at 1 so that one wild run cannot decide.
Its mean is still set by the hardest problems. So the typical error is the geometric mean of
√(error² + reported error²), in which every problem has the same say. It is the steadier figure.
"""

import argparse
import os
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


def group_of(step):
    """Return the group of problems that exercises a step, from its place among the settings."""
    if step == "scout_design_points":
        return "voting"
    firsts = {"visited_sum": "integrals-discrete", "finishing": "integrals-continuous"}
    firsts |= {"islands": "posteriors", "planes_for_regions": "box-30000", STEPS[0]: "box-300"}
    return next(g for first, g in firsts.items() if STEPS.index(step) >= STEPS.index(first))


def outcome(group, left_out, seed):
    settings = replace(heuristics.Settings(), **dict.fromkeys(left_out, False))
    with mock.patch.object(heuristics, "USUAL", settings):
        trial = run(GROUPS[group], seed)
    error, typical = np.fmin([abs(trial.miss), np.hypot(trial.miss, trial.std_error)], 1.0)
    return 100 * np.array([error, np.log(typical), trial.covers, trial.is_far_off_unwarned])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--steps", nargs="+", default=STEPS, help="join several with + to leave them out together")
    add("--group", choices=GROUPS, help="by default, the one that exercises each step")
    add("--seed", type=int, default=0)
    add("--problems", type=int, default=200)
    add("--workers", type=int, default=os.cpu_count())
    options, usual = parser.parse_args(), {}
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    seeds = range(options.seed * STRIDE, options.seed * STRIDE + options.problems)

    def rows(pool):
        for name in options.steps:
            left_out = name.split("+")
            group = options.group or group_of(left_out[0])
            if group not in usual:
                usual[group] = np.array([*pool.map(partial(outcome, group, []), seeds)])
                means = usual[group].mean(axis=0)
                means[1] = 100 * np.exp(means[1] / 100)
                yield ["none", group, "", *(f"{mean:.2f}" for mean in means)]
            changes = np.array([*pool.map(partial(outcome, group, left_out), seeds)]) - usual[group]
            shown = (
                f"{m:+.1f} ± {e:.1f}" for m, e in zip(changes.mean(axis=0), stats.sem(changes))
            )
            yield [name, group, np.count_nonzero(changes[:, 0]), *shown]

    header = ["left out", "group", "runs changed", "error, %", "typical error, % of itself"]
    header += ["coverage, %", "far off unwarned, %"]
    with ProcessPoolExecutor(options.workers, get_context("spawn")) as pool:
        table(f"Ablation, seed {options.seed}, {options.problems} problems", header, rows(pool))


if __name__ == "__main__":
    main()
