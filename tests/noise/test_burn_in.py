"""Cutting a burn-in, and seeing one."""

import re

import numpy as np
import pandas as pd
import pytest

import elmcvx as elm
from elmcvx import log_ell, mean, plots

STEPS = 3_000


def drifting(seed=0):
    """Two unit normals. The first's chain starts five standard deviations away."""
    noise = np.random.default_rng(seed).normal(size=(2, STEPS))
    x = (noise + [5 * np.exp(-np.arange(STEPS) / 150), np.ones(STEPS)]).ravel()
    return x, -((x - np.c_[[0, 1]]) ** 2) / 2


def test_the_cut_removes_the_bias_and_the_warning_names_it():
    x, logs = drifting()
    model = elm.Model(logs, [STEPS] * 2, chains=np.zeros(len(x)))
    with pytest.warns(elm.ElmWarning) as caught:
        before = model.solve().log_ratio(1, 0)
    cut = model.equilibrated()
    named = re.search(r"equilibrated.*cut (\d+) of", " ".join(str(w.message) for w in caught))
    assert int(named[1]) == STEPS - cut.counts[0] and 200 < int(named[1]) < 900
    after = cut.solve().log_ratio(1, 0)
    assert abs(after.value) < 3 * after.std_error < 1.5 * before.std_error
    assert cut.log_weights == pytest.approx(logs[:, cut.kept])
    assert cut.solve().expectation(x[cut.kept], 0).value == pytest.approx(0, abs=0.08)


def test_a_shuffled_frame_has_the_same_cut():
    x, logs = drifting()
    expected = elm.Model(logs, [STEPS] * 2, chains=np.zeros(len(x))).equilibrated().kept
    index = pd.MultiIndex.from_product([[0.0, 1.0], range(STEPS)], names=["λ", "time"]).swaplevel()
    order = np.random.default_rng(1).permutation(len(x))
    frame = pd.DataFrame(-logs.T, index, [0.0, 1.0]).iloc[order]
    cut = elm.Model.from_frame(frame).equilibrated()
    assert cut.kept.tolist() == expected[order].tolist()
    fit, values = cut.solve(), pd.Series(x, index)[expected]
    assert fit.expectation(values, 0.0).value == pytest.approx(fit.masses(0.0) @ x[order][cut.kept])


def test_values_show_a_burn_in_that_the_weights_do_not():
    x = drifting()[0][:STEPS]
    model = elm.Model(np.zeros((1, STEPS)), [STEPS], chains=np.zeros(STEPS))
    assert model.equilibrated().kept.all() and not model.equilibrated(x).kept[:200].any()


def test_convergence_shows_each_end_alone():
    x, logs = drifting()
    model, steps = elm.Model(logs, [STEPS] * 2, chains=np.zeros(len(x))), np.tile(range(STEPS), 2)
    forward, backward = plots.convergence(model, mean(x, 1), [log_ell(0) == 0]).lines
    late = steps >= 0.7 * STEPS
    fit = elm.Model(logs[:, late], [900, 900]).solve()
    assert backward.get_ydata()[2] == pytest.approx(fit.expectation(x[late], 1).value)
    assert forward.get_ydata()[0] > 1.5 and forward.get_ydata()[-1] == backward.get_ydata()[-1]
