"""The cost and the accuracy of later questions: python -m benchmarks.curves [TABLE ...].

The tables are speed, which needs pymbar; memory; likelihood; and fragility.
"""

import sys
import tracemalloc
import warnings

import numpy as np
from scipy import special, stats

import elmcvx as elm
from benchmarks.measure import FRESH, best_time, table
from benchmarks.simulators import COSTLY
from elmcvx import mean, variance


def oscillators(n, points):
    """Return energies of 20 oscillators at ten temperatures, and a finer grid of temperatures."""
    sampled = np.geomspace(1, 3, 10)
    energies = np.random.default_rng(0).gamma(10, np.repeat(sampled, n // 10))
    return energies, energies / sampled[:, None], np.linspace(1, 3, points)


def heat_capacities(fit, energies, temperatures):
    family = elm.along(lambda T: -energies / T, temperatures)
    found = fit.estimate(variance(energies, family) / temperatures**2)
    return found, found.covariance


def speed(n=100_000, points=200):
    import pymbar

    energies, potentials, temperatures = oscillators(n, points)
    fit = elm.Model.from_potentials(potentials, [n // 10] * 10).solve()
    wanted = energies / temperatures[:, None]
    logs = -wanted
    one_pass, _ = best_time(lambda: np.exp(logs))
    ours, (found, _) = best_time(lambda: heat_capacities(fit, energies, temperatures))
    mbar = pymbar.MBAR(potentials, [n // 10] * 10)
    theirs, (first, second) = best_time(
        lambda: [mbar.compute_expectations(energies**k, wanted)["mu"] for k in (1, 2)], 2
    )
    difference = np.abs((second - first**2) / temperatures**2 / found.value - 1).max()
    yield ours, ours / one_pass, theirs, theirs / ours, float(difference)


def memory(n=1_000_000, points=2_000):
    tracemalloc.start()
    energies, potentials, temperatures = oscillators(n, points)
    fit = elm.Model.from_potentials(potentials, [n // 10] * 10).solve()
    seconds, _ = best_time(lambda: heat_capacities(fit, energies, temperatures), 1)
    yield tracemalloc.get_traced_memory()[1] / 1e9, seconds
    tracemalloc.stop()


def accepts(fit, claim, method):
    try:
        return fit.test([claim], method=method).p_value > 0.05
    except elm.SolverError:  # No masses on these draws meet the claim.
        return False


def likelihood(runs=400):
    """How often each test accepts the truth at 95%, which is how often its interval covers."""
    rng = np.random.default_rng(FRESH)
    for name, law, term, truth in (
        ("a normal's mean", stats.norm(), mean, 0.0),
        ("a lognormal's mean", stats.lognorm(1), mean, np.exp(0.5)),
        ("an exponential's variance", stats.expon(), variance, 1.0),
    ):
        for n in (30, 300):
            accepted = []
            for x in law.rvs((runs, n), random_state=rng):
                fit, claim = elm.Model(np.zeros((1, n)), [n]).solve(), term(x, 0) == truth
                accepted.append([accepts(fit, claim, method) for method in ("wald", "likelihood")])
            yield name, n, *(100 * np.mean(accepted, axis=0))


def changed(law, by, widens):
    """Return a law that is wider by the factor exp(by), or else moved by that many deviations."""
    if law.dist.name == "lognorm":
        return stats.lognorm(law.args[0], scale=law.median() * np.exp(by * law.args[0]))
    loc, scale = law.args or (0.0, 1.0)
    return law.dist(loc, scale * np.exp(by)) if widens else law.dist(loc + by * scale, scale)


def by_importance_sampling(event, centres, k, widens, n=2_000_000):
    """Return the probability as a function of the change in input k, in NumPy alone."""
    rng, laws = np.random.default_rng(0), event.marginals
    u = centres[rng.integers(len(centres), size=n)] + rng.standard_normal((n, len(laws)))
    x = np.column_stack([law.isf(special.ndtr(-own)) for law, own in zip(laws, u.T)])
    scores = event.score(*x.T) if event.columns.names else event.score(x)
    hit = scores <= event.gamma if isinstance(event, elm.Below) else scores >= event.gamma
    mixture = np.exp(u[hit] @ centres.T - np.square(centres).sum(axis=1) / 2).mean(axis=1)
    own = x[hit, k]
    weights = 1 / (n * mixture * laws[k].pdf(own))
    return lambda by: weights @ changed(laws[k], by, widens).pdf(own)


def fragility(seeds=range(FRESH, FRESH + 3)):
    """The weightiest input moves, or on the symmetric four-branch widens, until the probability
    is a third or three times as large."""
    for name in ("four-branch, 6", "oscillator", "damped", "truss", "RP107"):
        event, widens = COSTLY[name].event, name.startswith("four")
        results = [elm.estimate(event, max_evaluations=300, rng=seed) for seed in seeds]
        k, laws = int(np.argmax([*results[0].importance.values()])), event.marginals
        points = [[*x.values()] if isinstance(x, dict) else x for x in results[0].design_points]
        centres = np.array([[stats.norm.isf(f.sf(x)) for f, x in zip(laws, row)] for row in points])
        truth = by_importance_sampling(event, centres, k, widens)
        grid = np.linspace(-1, 1, 81) * (0.2 if widens else 1.5)
        grid = grid[np.abs(np.log([truth(by) / truth(0.0) for by in grid])) <= np.log(3.1)]

        def inputs(by, k=k, laws=laws, widens=widens, names=event.columns.names):
            new = [changed(law, by, widens) if j == k else law for j, law in enumerate(laws)]
            return dict(zip(names, new)) if names else new

        truths, slope = np.array([*map(truth, grid)]), np.log(truth(1e-4) / truth(-1e-4)) / 2e-4
        curves = [np.abs(r.along(inputs, grid).value / truths - 1).max() for r in results]
        slopes = [abs(r.sensitivity(inputs, 0.0).value / slope - 1) for r in results]
        yield name, truths.max() / truths.min(), 100 * max(curves), 100 * max(slopes)


TABLES = {
    speed: ["elmcvx, s", "in exp passes", "pymbar, s", "lead", "largest relative difference"],
    memory: ["peak, GB", "seconds"],
    likelihood: ["of", "draws", "Wald covers, %", "likelihood covers, %"],
    fragility: ["model", "range of probabilities", "worst point, %", "worst slope, %"],
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", elm.ElmWarning)
    for rows, header in TABLES.items():
        if rows.__name__ in (sys.argv[1:] or [rows.__name__]):
            table(rows.__name__.capitalize(), header, rows())
