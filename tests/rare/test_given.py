"""Answers in the user's own units and containers."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import elmcvx as elm
from benchmarks.problems import total
from elmcvx import ell
from elmcvx.rare.exploring import adaptation
from elmcvx.rare.running import pooled
from elmcvx.testing import check_distribution
from tests.statistics import assert_calibrated

FIVE = elm.SumExceeds([stats.expon()] * 5, 30)
ONE = elm.Exceeds(total, [stats.expon(scale=100)], 1_000)


def first(x):
    return x[:, 0]


def assert_close(estimate, truth):
    assert abs(estimate.value - truth) < 4.5 * estimate.std_error < 0.05 * abs(truth)


@pytest.mark.parametrize("event", [ONE, elm.SumExceeds(ONE.marginals, 1_000)])
def test_one_input_beyond_a_thousand(event):
    result = elm.estimate(event)
    assert_close(result.expectation(first), 1_100)
    check_distribution(result.draws(500)[:, 0], stats.expon(1_000, 100).cdf)


@pytest.mark.long
@pytest.mark.parametrize("method", ["auto", "A"])
def test_the_sum_given_that_it_is_large(method):
    results = (elm.estimate(FIVE, method, n=4_000, rng=seed) for seed in range(80))
    assert_calibrated([result.expectation(total) for result in results], 31.14185)


@pytest.mark.parametrize("method", ["auto", "A", "A3", "B"])
def test_the_terms_come_whole_and_in_no_order(method):
    x = elm.estimate(FIVE, method).draws(1_000)
    assert x.shape == (1_000, 5) and x.sum(axis=1).min() >= 30
    for column in (0, 4):
        check_distribution(x[:, column] / x.sum(axis=1), stats.beta(1, 4).cdf)


@pytest.mark.parametrize("correlation", [None, [[1, 0, 0.5], [0, 1, 0], [0.5, 0, 1]]])
def test_unlike_terms_keep_their_places(correlation):
    widths = np.array([1, 3, 1])
    result = elm.estimate(elm.SumExceeds([stats.norm(0, w) for w in widths], 20, correlation))
    covariances = (np.eye(3) if correlation is None else correlation) @ widths * widths
    spread = covariances.sum() ** 0.5
    means = covariances / spread * stats.norm.pdf(20 / spread) / stats.norm.sf(20 / spread)
    for k in range(3):
        assert_close(result.expectation(lambda x, k=k: x[:, k]), means[k])


@pytest.mark.filterwarnings("ignore::elmcvx.ElmWarning")
def test_the_splitting_fallback_has_draws_too(monkeypatch):
    monkeypatch.setattr(adaptation, "flaw_of", lambda *_: "a reason")
    monkeypatch.setattr("elmcvx.rare.black_box.scheme.better_histograms", lambda *_: None)
    result = elm.estimate(ONE, max_evaluations=30_000)
    assert "nominal" in result.fit.names
    assert_close(result.expectation(first), 1_100)


def test_a_run_that_kept_no_points_draws_afresh(monkeypatch):
    monkeypatch.setattr(pooled, "FOLD_BEYOND", 70_000)
    result = elm.estimate(FIVE, n=150_000)
    assert result.points is None
    assert_close(result.expectation(total), 31.14185)


def test_a_scheme_of_ones_own_is_mapped_or_refused():
    law, event = stats.norm(), elm.Exceeds(total, [stats.norm(0, 10)], 60)
    densities = [
        elm.Density("moved", stats.norm(6).logpdf, lambda n, rng: rng.normal(6, 1, n), 0),
        elm.Density("target", lambda u: np.where(u >= 6, law.logpdf(u), -np.inf)),
    ]
    with pytest.raises(elm.InputError, match="to_inputs"):
        elm.estimate(event, elm.Scheme(densities)).draws(5)
    result = elm.estimate(event, elm.Scheme(densities, to_inputs=lambda u: 10 * u))
    assert_close(result.expectation(first), 10 * law.pdf(6) / law.sf(6))


def test_a_baseline_says_why_it_has_no_draws():
    with pytest.raises(elm.InputError, match="baseline keeps only"):
        elm.estimate(FIVE, "quadrature").draws(5)


def test_everything_converts_to_json_and_pandas(model):
    result, fit = elm.estimate(FIVE, n=999), model.solve([ell("a") == 1, model.z[0] <= 9])
    study = elm.replicate(FIVE, runs=2, n=999)
    for found in (result, fit, study, model.solve()):
        assert json.loads(json.dumps(found.to_dict(), allow_nan=False)) == found.to_dict()
    assert result.to_dict()["interval"] == list(result.interval())
    assert study.to_dict()["results"][1]["probability"] == study.results[1].probability
    assert fit.to_dict()["ell"] == dict(fit.ell) == pickle.loads(pickle.dumps(fit.ell))
    frame = pd.DataFrame({"ell": fit.ell, "error": fit.rel_error})
    assert frame.loc["b", "error"] == fit.rel_error["b"] == pd.Series(fit.rel_error)["b"]
    with pytest.raises(TypeError, match="read-only"):
        fit.rel_error["b"] = 0
