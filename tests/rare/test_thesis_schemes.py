"""Schemes A, A3 and B, and schemes of the user's own."""

import math

import numpy as np
import pytest
from scipy import stats

import elmcvx as elm
from benchmarks.problems import SUMS
from elmcvx import ell, reference
from tests.statistics import assert_near, assert_right, quiet_study

CELLS = reference.cells()
EVENT = CELLS[0.8, 50].event


@pytest.mark.long
@pytest.mark.parametrize("method", ["A", "A3", "B"])
@pytest.mark.parametrize("cell", [(0.9, 90), (0.8, 150), (0.6, 1000), (0.2, 1e4)])
def test_a_scheme_is_right_on_the_hard_cells(method, cell):
    assert_right(quiet_study(CELLS[cell].event, method, 40), CELLS[cell].log_probability)


@pytest.mark.parametrize("method", ["A", "A3"])
def test_cancellation_at_a_huge_threshold(method):
    assert_right(quiet_study(CELLS[0.1, 1e15].event, method), CELLS[0.1, 1e15].log_probability)


@pytest.mark.parametrize("name", SUMS)
def test_scheme_a_takes_any_positive_marginals(name):
    assert_right(quiet_study(SUMS[name][0], "A", 12, n=12_000), SUMS[name][1])


def test_scheme_a_when_no_term_can_reach_gamma():
    study = quiet_study(elm.SumExceeds([stats.uniform()] * 4, 3.5), "A", n=6_000)
    assert_right(study, math.log(0.5**4 / 24))


def test_the_thesis_sample_sizes_and_densities():
    fits = {method: elm.estimate(EVENT, method).fit for method in ("A", "A3", "B")}
    assert {method: dict(zip(fit.names, fit.counts)) for method, fit in fits.items()} == {
        "A": dict.fromkeys(["heavy", "product", "residual", "target"], 10_000),
        "A3": dict.fromkeys(["heavy", "product", "target"], 10_000),
        "B": dict.fromkeys(["lower", "target"], 20_000),
    }


def test_scheme_b_matches_its_closed_form():
    result = elm.estimate(EVENT, "B")
    lower = np.exp(result.model.log_weights[0])
    assert lower[:20_000].all()
    expected = elm.lower_bound(EVENT).lower * 20_000 / lower[20_000:].sum()
    assert result.probability / expected == pytest.approx(1, rel=1e-9)


@pytest.mark.parametrize("marginal", [stats.weibull_min(1.5), stats.lognorm(1)])
def test_scheme_b_names_a_method_that_works(marginal):
    with pytest.raises(elm.InputError, match="α ≤ 1.*'auto'"):
        elm.estimate(elm.SumExceeds([marginal] * 3, 30), "B")


def test_densities_can_be_moved_between_schemes():
    lower = elm.build_scheme(EVENT, "B")["lower"]
    scheme = elm.build_scheme(EVENT, "A").drop("residual").add(lower, ell("lower") <= ell("target"))
    study = quiet_study(EVENT, scheme, n=8_000)
    assert study.results[0].fit.names == ("heavy", "product", "target", "lower")
    assert_right(study, CELLS[0.8, 50].log_probability)
    assert len(scheme.drop("lower").constraints) == 1


def own_scheme(log_constant=0.0):
    shifted = elm.Density(
        "shifted", lambda x: 5 * x - 12.5, lambda n, r: r.normal(5, 1, n), log_constant
    )
    return elm.Scheme(
        [shifted, elm.Density("target", lambda x: np.where(x >= 5, 0, -np.inf))], n=4_000
    )


def test_a_scheme_of_ones_own():
    event = elm.Exceeds(lambda x: x[:, 0], [stats.norm()], 5)
    assert_right(quiet_study(event, own_scheme(), 50), stats.norm.logsf(5))
    with pytest.raises(elm.ConstraintError, match="known"):
        elm.estimate(event, own_scheme(None))


def test_a_scheme_refuses_another_event():
    scheme = elm.build_scheme(EVENT, "A3")
    assert_near(elm.estimate(CELLS[0.8, 50].event, scheme), CELLS[0.8, 50].log_probability)
    with pytest.raises(elm.InputError, match="another event"):
        elm.estimate(CELLS[0.8, 100].event, scheme)


def test_a_tail_curve_from_scheme_a():
    result = elm.estimate(EVENT, "A3")
    curve = result.tail_curve([50, 55])
    truth = elm.estimate(elm.SumExceeds(EVENT.marginals, 55), "quadrature").log_probability
    assert curve.log_probability[0] == pytest.approx(result.log_probability)
    assert abs(curve.log_probability[1] - truth) < 4 * curve.rel_error[1] < 0.2
    with pytest.raises(elm.InputError, match="only sums above 50"):
        result.tail_curve([40])
