"""What true knowledge, in any combination, does to an answer: python -m benchmarks.mixes.

These are the audit's mixes. Each is also solved without its knowledge, to compare the errors.
"""

import argparse
import os
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np

from benchmarks.audit import mixes
from benchmarks.audit.__main__ import STRIDE, finding, share
from benchmarks.audit.trials import made, run
from benchmarks.measure import table


def compared(seed):
    """Return the trial, whether it is in range, and both misses in units of the plain error."""
    trial = run(mixes.problem, seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        mix = made(mixes.Mix.of, seed)
        plain = mix.estimate(knows=False)
    is_in_range = not trial.is_answered or mix.limits[0] <= mix.truth + trial.miss <= mix.limits[1]
    return trial, is_in_range, np.array([trial.miss, plain.value - mix.truth]) / plain.std_error


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--problems", type=int, default=2_000)
    options = parser.parse_args()
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    seeds = range(options.seed * STRIDE, options.seed * STRIDE + options.problems)
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        trials, in_range, misses = zip(*pool.map(compared, seeds, chunksize=10))
    header = ["mixes", "unanswered", "warned", "far off unwarned", "coverage", "out of range"]
    row = [
        len(trials),
        sum(not trial.is_answered for trial in trials),
        share(bool(trial.warning) for trial in trials),
        share(trial.is_far_off_unwarned for trial in trials),
        share(trial.covers for trial in trials if trial.is_answered),
        in_range.count(False),
        *np.sqrt(np.nanmean(np.square(misses), axis=0)),
    ]
    table(f"Mixes, seed {options.seed}", [*header, "RMS error", "without knowledge"], [row])
    for trial in trials:
        if found := finding(trial, everything=False):
            print(f"--groups mixes --repeat {trial.seed}: {trial.description}: {found}")


if __name__ == "__main__":
    main()
