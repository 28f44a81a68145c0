"""Functions of constants and means, and histograms, on independent draws and on AR(1) chains."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from scipy import stats

import elmcvx as elm
from benchmarks.audit.matrices import Ladder
from benchmarks.audit.trials import Answer, Problem
from elmcvx import ell, log_ell, mean

ENOUGH = 30
"""Effective draws that a histogram's bin must be expected to hold, to be judged."""


@dataclass(frozen=True)
class Drawn:
    """A ladder's draws. ``worth`` is the share of an independent draw that each is worth."""

    ladder: Ladder
    counts: np.ndarray
    x: np.ndarray
    model: elm.Model
    worth: float
    description: str

    @classmethod
    def of(cls, ladder, rng, rho=None, names=None):
        rho = float(rng.choice([0, 0.8])) if rho is None else rho
        s = len(ladder.laws)
        chains = int(rng.choice([1, 4, 20])) if rho else 1
        counts = 20 * np.round(10 ** rng.uniform(1.2, 2, s) * (4 if rho else 1)).astype(int)
        x, labels = ladder.draws(counts, rng, rho, chains)
        model = elm.Model(ladder.log_weights(x), counts, names, labels if rho else None)
        return cls(ladder, counts, x, model, (1 - rho) / (1 + rho), f"{s} {ladder.kind}, ρ = {rho}")


def _share(drawn, a, b):
    ells = np.exp(drawn.ladder.log_ells)
    return ell(a) / (ell(a) + ell(b)), [], ells[a] / (ells[a] + ells[b])


def _difference(drawn, a, b):
    ells = np.exp(drawn.ladder.log_ells)
    return ell(a) - ell(b), [ell(0) == ells[0]], ells[a] - ells[b]


def _ratio_of_means(drawn, a, b):
    squares, laws = 1 + drawn.x**2, drawn.ladder.laws
    return (
        mean(squares, a) / mean(squares, b),
        [],
        (1 + laws[a].moment(2)) / (1 + laws[b].moment(2)),
    )


def _variance(drawn, a, _):
    return mean(drawn.x**2, a) - mean(drawn.x, a) ** 2, [], drawn.ladder.laws[a].var()


TERMS = {
    "share": _share,
    "difference": _difference,
    "ratio-of-means": _ratio_of_means,
    "variance": _variance,
}


def function(rng, kind, rho=None):
    drawn = Drawn.of(Ladder.random(rng, s := int(rng.integers(2, 6))), rng, rho)
    term, knowledge, truth = TERMS[kind](drawn, *rng.permutation(s)[:2].tolist())
    return Problem(
        drawn.description, lambda: Answer.of(drawn.model.solve(knowledge).estimate(term)), truth
    )


def slope(rng, rho=None):
    """The log constants lie on a line, whose slope is a CVXPY variable of the user's."""
    s = int(rng.integers(3, 7))
    truth = rng.normal() * 10 ** rng.uniform(-3, 3)
    ladder = Ladder.random(rng, s)
    places = rng.uniform(0.5, 1.5, s).cumsum() / abs(truth)
    drawn = Drawn.of(Ladder(ladder.kind, ladder.laws, truth * places), rng, rho)
    model = drawn.model
    unknown = cp.Variable()
    control_variates = rng.random() < 0.5

    def solve():
        line = [cp.diff(model.log_ell) == unknown * np.diff(places)]
        return Answer.of(model.solve(line, control_variates=control_variates).estimate(unknown))

    return Problem(drawn.description, solve, truth)


def stated(rng, rho=None):
    """A log ratio, given a known variance, a measured share or correlated measurements."""
    drawn = Drawn.of(Ladder.random(rng, s := int(rng.integers(3, 6))), rng, rho)
    logs = drawn.ladder.log_ells
    (a, b) = rng.permutation(s)[:2].tolist()
    variance, _, true_variance = _variance(drawn, a, b)
    share, _, true_share = _share(drawn, a, b)
    error = 0.02 * true_share * (1 - true_share)
    root = 0.03 * rng.normal(size=(2, 2))
    steps = np.diff(logs[:3]) + root @ rng.normal(size=2)
    kind = rng.choice(["variance", "share", "correlated"])
    known = {
        "variance": variance == true_variance,
        "share": elm.measured(share, true_share + error * rng.normal(), error),
        "correlated": elm.measured(np.diff(log_ell([0, 1, 2])), steps, covariance=root @ root.T),
    }[kind]
    return Problem(
        f"{drawn.description}, {kind}",
        lambda: Answer.of(drawn.model.solve([known]).log_ratio(s - 1, 0)),
        logs[-1] - logs[0],
    )


def histogram(rng, rho=None):
    """One bin of a profile under a density that was not sampled, from normal windows."""
    ladder = Ladder.random(rng, int(rng.integers(3, 9)), ["normal"])
    drawn = Drawn.of(ladder, rng, rho)
    centres = [law.mean() for law in ladder.laws]
    target = stats.norm(rng.uniform(centres[0], centres[-1]), rng.uniform(0.7, 1.2))
    edges = np.linspace(centres[0] - 1.5, centres[-1] + 1.5, rng.integers(8, 30))
    expected = sum(n * np.diff(law.cdf(edges)) for n, law in zip(drawn.counts, ladder.laws))
    # Weights that vary within a bin, as they do far out, can halve what its draws are worth.
    k = rng.choice(np.flatnonzero(expected * drawn.worth >= min(2 * ENOUGH, expected.max() / 10)))
    truth = np.diff(target.cdf(edges) if edges[k] < target.mean() else -target.sf(edges))[k]

    def solve():
        found = drawn.model.solve().histogram(drawn.x, edges, target.logpdf(drawn.x))
        low, high = found.log_interval()
        return Answer(found.log_probability[k], found.rel_error[k], (low[k], high[k]))

    return Problem(f"{drawn.description}, bin {k} of {len(edges) - 1}", solve, np.log(truth))
