"""Run the audit, and print a row for each group and a line for each problem that went wrong."""

import argparse
import os
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import numpy as np

from benchmarks.audit.groups import COSTLY, FRESH, GROUPS
from benchmarks.audit.trials import run
from benchmarks.measure import table

HEADER = ["group", "problems", "coverage", "warned", "warned, if sound", "refused"]
HEADER += ["far off unwarned", "other exceptions", "within 10%", "RMS error"]
HEADER += ["spanning a factor of 10", "median width", "seconds each"]
STRIDE = 100_000
"""Problem k of --seed N has the seed N × STRIDE + k."""


def share(flags):
    flags = list(flags)
    return f"{np.mean(flags):.1%}" if flags else "–"


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def row(name, trials):
    answered = [trial for trial in trials if trial.is_answered]
    misses = [trial.miss for trial in answered]
    is_in_logs = name.startswith(COSTLY)
    return [
        name,
        len(trials),
        share(trial.covers for trial in answered),
        share(bool(trial.warning) for trial in trials),
        share(bool(trial.warning) for trial in trials if trial.is_sound),
        share(bool(trial.refusal) for trial in trials),
        share(trial.is_far_off_unwarned for trial in trials),
        sum(bool(trial.crash) for trial in trials),
        share(abs(np.expm1(trial.miss)) <= 0.1 for trial in trials if is_in_logs),
        f"{rms(np.expm1(misses)):.1%}" if is_in_logs else rms(misses),
        share(trial.width >= np.log(10) for trial in answered if is_in_logs),
        float(np.median([trial.width for trial in answered])),
        float(np.mean([trial.seconds for trial in trials])),
    ]


def finding(trial, everything):
    if trial.crash:
        return f"EXCEPTION {trial.crash}"
    distance = f"{trial.miss:+.3g}, or {trial.errors_off:+.3g} errors"
    if trial.is_far_off_unwarned:
        return f"FAR OFF UNWARNED by {distance}"
    if trial.refusal and (trial.is_sound or everything):
        return f"refused: {trial.refusal[:150]}"
    if everything or (trial.warning and trial.is_sound):
        return f"off by {distance}" + f"; warned: {(trial.warning or '')[:110]}" * bool(
            trial.warning
        )
    return None


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.audit", description=__doc__)
    add = parser.add_argument
    add("--seed", type=int, default=0)
    add("--groups", nargs="+", choices=GROUPS, default=FRESH, metavar="GROUP")
    add("--problems", type=int, help="in each group; by default 400, or 60 if they are costly")
    add("--repeat", type=int, nargs="+", metavar="SEED", help="only the problems of these seeds")
    add("--all", action="store_true", help="print a line for every problem")
    add("--workers", type=int, default=os.cpu_count())
    options, lines = parser.parse_args(), []
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # For the workers, who fill the cores.

    def rows(pool):
        for name in options.groups:
            count = options.problems or (60 if name.startswith(COSTLY) else 400)
            seeds = options.repeat or range(start := options.seed * STRIDE, start + count)
            trials = list(pool.map(partial(run, GROUPS[name]), seeds))
            for trial in trials:
                if found := finding(trial, options.all or options.repeat):
                    lines.append(
                        f"--groups {name} --repeat {trial.seed}: {trial.description}: {found}"
                    )
            yield row(name, trials)

    with ProcessPoolExecutor(options.workers, get_context("spawn")) as pool:
        table(f"Audit, seed {options.seed}", HEADER, rows(pool))
    print("", *lines, sep="\n")


if __name__ == "__main__":
    main()
