"""Each baseline is unbiased where it applies, and says when it breaks down."""

import math

import numpy as np
import pytest
from scipy import stats

import elmcvx as elm
from benchmarks.problems import HARD, REFERENCE, SUMS
from elmcvx import reference
from tests.statistics import assert_right, quiet_study

CELLS = reference.cells()


def cell(alpha, gamma):
    return CELLS[alpha, gamma].event, CELLS[alpha, gamma].log_probability


def problem(name):
    found = (REFERENCE | HARD)[name]
    return found.event, found.log_probability


CORRELATED = (
    elm.SumExceeds([stats.norm()] * 2, 4, [[1, 0.5], [0.5, 1]]),
    stats.norm.logsf(4 / 3**0.5),
)


@pytest.mark.long
@pytest.mark.parametrize(
    ("method", "event", "truth"),
    [
        ("crude", *cell(0.2, 1e4)),
        ("crude", *problem("RP22")),
        ("crude", *CORRELATED),
        ("ak", *cell(0.2, 1e4)),
        ("ak", *cell(0.8, 30)),
        ("ak", *SUMS["4 unlike terms"]),
        ("mcis", *cell(0.9, 90)),
        ("mcis", *cell(0.8, 150)),
        ("mcis", *cell(0.1, 1e15)),
        ("cross-entropy", *cell(0.9, 40)),
        ("cross-entropy", *SUMS["5 gamma(2)"]),
        ("cross-entropy", *problem("RP107")),
        ("cross-entropy", *CORRELATED),
        ("splitting", *cell(0.9, 30)),
        ("splitting", *problem("four-branch")),
        ("splitting", *problem("integer score")),
        ("splitting", *CORRELATED),
    ],
)
def test_a_baseline_is_unbiased(method, event, truth):
    study = quiet_study(event, method, 40, max_evaluations=40_000)
    assert_right(study, truth)
    assert all(r.fit is None and r.model is None and r.evaluations <= 40_000 for r in study.results)


def test_importance_sampling_from_the_users_density():
    law = stats.expon(scale=8)
    proposal = elm.Proposal(
        lambda n, rng: law.rvs((n, 3), rng), lambda x: law.logpdf(x).sum(axis=1)
    )
    study = quiet_study(elm.SumExceeds([stats.expon()] * 3, 24), proposal, 40, n=5_000)
    assert_right(study, stats.gamma(3).logsf(24))


def test_a_proposal_of_the_wrong_shape():
    proposal = elm.Proposal(lambda n, rng: rng.random((n, 2)), lambda x: np.zeros(len(x)))
    with pytest.raises(elm.InputError, match="shape"):
        elm.estimate(elm.SumExceeds([stats.expon()] * 3, 24), proposal)


def test_ak_warns_exactly_where_a_few_draws_carry_it():
    assert "In 20 of 20 runs" in str(quiet_study(CELLS[0.9, 90].event, "ak").warnings[0])
    assert not quiet_study(CELLS[0.2, 1e6].event, "ak").warnings


def test_crude_with_no_hits_gives_an_upper_limit():
    with pytest.warns(elm.ElmWarning, match="None of 1,000 draws"):
        result = elm.estimate(CELLS[0.9, 90].event, "crude", n=1_000)
    assert (result.probability, result.rel_error) == (0, math.inf)
    assert result.interval() == pytest.approx((0, 1 - 0.025**1e-3))


@pytest.mark.parametrize("method", ["A", "B", "ak", "mcis", "quadrature"])
def test_a_method_for_sums_refuses_other_events(method):
    for event in (REFERENCE["RP22"].event, CORRELATED[0]):
        with pytest.raises(elm.InputError, match="method='auto'"):
            elm.estimate(event, method)


def test_a_study_reports_on_one_run():
    study = elm.replicate(CELLS[0.2, 1e4].event, "crude", 200, n=2_000)
    p = np.array([result.probability for result in study.results])
    assert study.probability == pytest.approx(p.mean())
    assert study.rel_error == pytest.approx(p.std(ddof=1) / p.mean())
    assert study.rel_error == pytest.approx(math.sqrt((1 / 0.01975 - 1) / 2_000), rel=0.2)
    assert study.rtvp == pytest.approx(
        study.rel_variance * np.mean([r.seconds for r in study.results])
    )
    assert study.rel_mse(math.log(0.02)) == pytest.approx(np.mean((p / 0.02 - 1) ** 2))
    assert study.coverage(math.log(0.1)) == 0
