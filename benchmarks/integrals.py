"""Integrals from a prior and a likelihood alone, beside peers: python -m benchmarks.integrals.

The six shapes are from the demos and papers of dynesty, nautilus, pocoMC and BlackJAX. Their log
evidences are by quadrature or in closed form, and the Ising model's is by Kaufman's formula.
"""

import argparse
import os
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import numpy as np
from scipy import special, stats

import elmcvx as elm
from benchmarks.measure import FRESH, table

CALLS = 200_000


def shells(x):
    radii = (np.sqrt(np.square(x).sum(axis=1) + 3.5**2 + 7 * side * x[:, 0]) for side in (-1, 1))
    return np.logaddexp(*(-(((r - 2) / 0.1) ** 2) / 2 for r in radii)) - np.log(0.02 * np.pi) / 2


def log_gamma(x):
    def gamma(z):
        return z - np.exp(z)

    def normal(z):
        return -(z**2) / 2 - np.log(2 * np.pi) / 2

    low, high = 30 * (x - 1 / 3), 30 * (x - 2 / 3)
    found = np.logaddexp(gamma(low[:, 0]), gamma(high[:, 0])) + np.logaddexp(
        normal(low[:, 1]), normal(high[:, 1])
    )
    found += gamma(high[:, 2:6]).sum(axis=1) + normal(high[:, 6:]).sum(axis=1)
    return found + 10 * np.log(30) - 2 * np.log(2)


def paired_rosenbrock(x):
    return -(10 * (x[:, ::2] ** 2 - x[:, 1::2]) ** 2 + (x[:, ::2] - 1) ** 2).sum(axis=1)


def egg_box(x):
    return (2 + np.cos(x / 2).prod(axis=1)) ** 5


def spike(x):
    squares = np.square(x).sum(axis=1)
    return np.logaddexp(-squares / 2, np.log(9e10) - squares / 0.02)


def rosenbrock(x):
    return -(100 * (x[:, 1:] - x[:, :-1] ** 2) ** 2 + (1 - x[:, :-1]) ** 2).sum(axis=1)


SHAPES = {
    "shells": (shells, [stats.uniform(-6, 12)] * 10, -14.59049),
    "log-gamma": (log_gamma, [stats.uniform()] * 10, 0.0),
    "paired Rosenbrock": (paired_rosenbrock, [stats.norm(0, 3)] * 10, -21.40209),
    "egg box": (egg_box, [stats.uniform(0, 10 * np.pi)] * 2, 235.85594),
    "spike": (spike, [stats.uniform(-5, 10)] * 10, -11.53388),
    "Rosenbrock": (rosenbrock, [stats.uniform(-5, 10)] * 10, -43.10836),
}

COUPLING, ISING_TRUTH = 0.44, 238.38725 - 256 * np.log(2)


def spins(n, rng, side=16):
    return (2 * rng.integers(2, size=(n, side, side)) - 1).astype(np.int8)


def ising(s):
    return COUPLING * (s * (np.roll(s, 1, 1) + np.roll(s, 1, 2))).sum(axis=(1, 2))


def heat_bath(s, beta, rng):
    """Redraw the black squares given the white ones, and then the white."""
    colours = np.indices(s.shape[1:]).sum(axis=0) % 2
    for colour in (0, 1):
        fields = sum(np.roll(s, shift, axis) for shift in (1, -1) for axis in (1, 2))
        is_up = (
            rng.random(s.shape) < special.expit(2 * beta * COUPLING * np.arange(-4, 5))[fields + 4]
        )
        s = np.where(colours == colour, 2 * is_up.astype(np.int8) - 1, s)
    return s


def broken_clauses(variables, signs, x):
    return (x[:, variables] != signs).all(axis=2).sum(axis=1)


def random_formula(rng, size=22, clauses=80):
    """Return the log-likelihood of a satisfiable 3-SAT formula, and its number of solutions."""
    while True:
        variables = np.array([rng.permutation(size)[:3] for _ in range(clauses)])
        signs, left = rng.integers(2, size=variables.shape), np.arange(2**size)
        for own, wanted in zip(variables, signs):
            left = left[left & (1 << own).sum() != ((1 - wanted) << own).sum()]
        if len(left):
            return partial(_penalty, variables, signs), len(left)


def _penalty(variables, signs, x):
    return -30.0 * broken_clauses(variables, signs, x)


def ours(name, seed):
    """Return the miss, the standard error, whether it warned, the calls and the seconds."""
    options = {"max_evaluations": CALLS}
    if name == "Ising":
        (log_likelihood, prior, truth), options = (
            (ising, spins, ISING_TRUTH),
            {"move": heat_bath, "max_evaluations": 10**6},
        )
    elif name == "3-SAT":
        log_likelihood, count = random_formula(np.random.default_rng(seed))
        prior, truth, options = (
            [stats.bernoulli(0.5)] * 22,
            np.log(count / 2**22),
            {"max_evaluations": 10**6},
        )
    else:
        log_likelihood, prior, truth = SHAPES[name]
    began = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", elm.ElmWarning)
        z = elm.integrate(log_likelihood, prior, rng=seed, **options)
    return (
        z.log_evidence - truth,
        z.std_error,
        bool(z.warnings),
        z.evaluations,
        time.perf_counter() - began,
    )


def _quantile_function(law):
    """Return ``law.ppf`` without SciPy's overhead, which would dwarf a peer's own time."""
    low, width = law.support()[0], np.ptp(law.support())
    return (lambda u: low + width * u) if np.isfinite(low) else (lambda u: 3 * special.ndtri(u))


def by_nautilus(name, seed):
    """It stops at our calls or after ten minutes. Its error is one over the root of its ESS."""
    from nautilus import Sampler

    log_likelihood, prior, truth = SHAPES[name]
    began, transform = time.perf_counter(), _quantile_function(prior[0])
    sampler = Sampler(transform, log_likelihood, len(prior), vectorized=True, seed=seed)
    sampler.run(n_eff=np.inf, n_like_max=CALLS, discard_exploration=True, timeout=600)
    is_unfinished, seconds = not sampler.explored, time.perf_counter() - began
    return sampler.log_z - truth, sampler.n_eff**-0.5, is_unfinished, sampler.n_like, seconds


def by_dynesty(name, seed):
    """A short run shows the calls that a live point takes, so that the real one has about ours."""
    import dynesty

    log_likelihood, prior, truth = SHAPES[name]
    transform = _quantile_function(prior[0])
    live, rng = 40, np.random.default_rng(seed)
    for _ in range(2):
        began = time.perf_counter()
        sampler = dynesty.NestedSampler(
            lambda x: log_likelihood(x[None])[0], transform, len(prior), live, rstate=rng
        )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            sampler.run_nested(dlogz=0.01, maxcall=2 * CALLS, print_progress=False)
        live = int(np.clip(live * CALLS / sampler.ncall, 40, 10_000))
    return (
        sampler.results.logz[-1] - truth,
        sampler.results.logzerr[-1],
        False,
        sampler.ncall,
        time.perf_counter() - began,
    )


METHODS = {"elmcvx": ours, "dynesty": by_dynesty, "nautilus": by_nautilus}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--names", nargs="+", default=[*SHAPES, "Ising", "3-SAT"])
    add("--seeds", type=int, nargs=2, default=(FRESH, FRESH + 10), metavar=("FIRST", "END"))
    add("--by", choices=METHODS, default="elmcvx")
    add("--workers", type=int, default=os.cpu_count())
    options = parser.parse_args()
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

    def rows(pool):
        for name in (name for name in options.names if name in SHAPES or options.by == "elmcvx"):
            runs = pool.map(partial(METHODS[options.by], name), range(*options.seeds))
            misses, errors, warned, calls, seconds = np.transpose([*runs])
            far_off = np.sum((np.abs(misses) > 4 * errors) & (warned == 0))
            rms = np.sqrt(np.mean(np.square([misses, errors]), axis=1))
            yield [
                name,
                misses.mean(),
                *rms,
                int(warned.sum()),
                far_off,
                int(calls.mean()),
                seconds.mean(),
            ]

    header = [
        "integral",
        "mean error",
        "RMS error",
        "reported",
        "warned",
        "far off unwarned",
        "calls",
        "seconds",
    ]
    with ProcessPoolExecutor(options.workers, get_context("spawn")) as pool:
        table(options.by, header, rows(pool))


if __name__ == "__main__":
    main()
