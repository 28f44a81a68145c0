"""The cost of unknowns: a ratio beside logistic regression, and a tilt beside a Gram product."""

import cvxpy as cp
import numpy as np
from statsmodels.api import Logit, add_constant

import elmcvx as elm
from benchmarks.measure import best_time, table


def ratio(draws=100_000, unknowns=20):
    q, is_case = np.random.default_rng(0).normal(size=(draws, unknowns)), np.arange(draws) % 2
    q, beta = q + 0.2 * is_case[:, None], cp.Variable(unknowns)
    building, model = best_time(lambda: elm.Model([0 * is_case, q @ beta], None, states=is_case))
    ours = best_time(lambda: model.solve().estimate(beta).std_error)[0]
    theirs = best_time(lambda: Logit(is_case, add_constant(q)).fit(disp=0).bse)[0]
    yield "a ratio, solved with errors", "statsmodels' Logit", ours, theirs, ours / theirs
    whole = building + ours
    yield (
        "the same, with CVXPY reading the row",
        "statsmodels' Logit",
        whole,
        theirs,
        whole / theirs,
    )


def tilt(draws=10_000, means=1_000):
    rng = np.random.default_rng(0)
    values, targets = rng.normal(size=(draws, means)), rng.normal(0, 0.05, means)
    fit = elm.Model(np.zeros((1, draws)), [draws]).solve()
    ours = best_time(lambda: fit.tilt(0, values, targets, std_error=0.1, theta=100), 2)[0]
    gram = best_time(lambda: values.T @ values, 5)[0]
    yield "a tilt to 1,000 noisy means", "one Gram product", ours, gram, ours / gram


if __name__ == "__main__":
    table("Unknowns", ["task", "peer", "our seconds", "its seconds", "ratio"], [*ratio(), *tilt()])
