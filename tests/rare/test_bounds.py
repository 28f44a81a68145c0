"""The Erlang tail, the variational bound, the certain bracket and the quadrature."""

import math

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import elmcvx as elm
from benchmarks.problems import SUMS
from elmcvx import reference
from elmcvx.rare.thesis.erlang import log_tails

CELLS = list(reference.cells().values())
CLOSED = [
    ([stats.expon()] * 100, 200, stats.gamma(100).logsf(200)),
    ([stats.expon()] * 2, 3_000, math.log(3_001) - 3_000),
    ([stats.uniform()] * 5, 4.99, math.log(0.01**5 / 120)),
    ([stats.uniform(), stats.uniform(0, 100)], 100.5, math.log(0.125 / 100)),
    ([stats.gamma(0.1, loc=-1)] * 30, 20, stats.gamma(3).logsf(50)),
    ([stats.gamma(500)] * 4, 2_400, stats.gamma(2_000).logsf(2_400)),
    ([stats.levy()] * 4, 1e9, stats.levy(scale=16).logsf(1e9)),
]
TWO_SIDED = [
    ([stats.norm(), stats.norm(5, 10)], 80, stats.norm.logsf(75 / 101**0.5)),
    ([stats.cauchy()] * 5, 1e6, stats.cauchy.logsf(2e5)),
    ([stats.norm()] * 3, -30, stats.norm.logsf(-30 / 3**0.5)),
]


@pytest.mark.parametrize(
    ("means", "threshold"),
    [
        ([1.0] * 10, 30),
        (1 + 1e-9 * np.arange(10), 30),
        (np.geomspace(1e-12, 1e3, 10), 4e4),
        ([1e-30, 1, 1, 2], 5),
        ([1.0] * 40, 5e3),
        (np.linspace(1, 2, 30), 1e5),
        ([3.0], 1e-3),
    ],
)
def test_the_erlang_tail_matches_high_precision(means, threshold):
    with mpmath.workdps(2_500):
        rates = [1 / mpmath.mpf(m) + k * mpmath.mpf(10) ** -40 for k, m in enumerate(means)]
        terms = (
            mpmath.exp(-r * threshold) * mpmath.fprod(q / (q - r) for q in rates if q != r)
            for r in rates
        )
        truth = float(mpmath.log(mpmath.fsum(terms)))
    (found,) = log_tails(np.log(threshold) - np.log([means]))
    assert found == pytest.approx(truth, rel=1e-12, abs=1e-12)


def test_the_variational_bound_on_every_cell():
    for cell in CELLS:
        assert 0.999 * cell.lower_bound <= elm.lower_bound(cell.event).lower <= cell.probability


def test_the_cross_entropy_search_finds_the_same_bound():
    cell = reference.cells()[0.8, 100]
    assert abs(elm.lower_bound(cell.event, "cross-entropy").lower / cell.lower_bound - 1) < 1e-3


@given(
    st.sampled_from(CELLS), st.lists(st.floats(-6, 6), min_size=10, max_size=10), st.floats(0, 1)
)
def test_the_variational_bound_holds_for_any_lambda(cell, logs, distance):
    lambdas = elm.lower_bound(cell.event).lambdas * np.exp(distance**3 * np.array(logs))
    assert (
        -math.inf < elm.lower_bound(cell.event, lambdas=lambdas).log_lower <= cell.log_probability
    )


def test_the_variational_bound_is_exact_for_exponentials():
    bound = elm.lower_bound(elm.SumExceeds([stats.expon(1, 2)] * 6, 86))
    assert bound.log_lower == pytest.approx(stats.gamma(6).logsf(40))


@pytest.mark.long
def test_the_bracket_is_tight_on_every_cell():
    for cell in CELLS:
        bracket = elm.bounds(cell.event)
        assert bracket.lower <= cell.probability <= bracket.upper <= 1.1 * bracket.lower


@pytest.mark.parametrize("resolution", [2, 50, 4_096])
def test_the_bracket_holds_at_any_resolution(resolution):
    known = [(elm.SumExceeds(m, gamma), truth) for m, gamma, truth in CLOSED + TWO_SIDED]
    for event, truth in [*SUMS.values(), *known]:
        bracket = elm.bounds(event, resolution)
        assert bracket.log_lower <= truth <= bracket.log_upper <= 0, event


def test_a_bracket_serves_as_constraints():
    event = reference.cells()[0.9, 90].event
    bracket = elm.bounds(event)
    result = elm.estimate(event, elm.build_scheme(event, "A3").add(bracket.constraints()), n=3_000)
    low, high = result.log_interval()
    assert bracket.log_lower - 1e-9 <= low < high <= bracket.log_upper + 1e-9


@pytest.mark.long
def test_the_quadrature_matches_every_reference_row():
    for event, truth in [*SUMS.values(), *((cell.event, cell.log_probability) for cell in CELLS)]:
        result = elm.estimate(event, "quadrature")
        assert abs(result.log_probability - truth) < 1e-6 and 0 < result.rel_error < 1e-6


@pytest.mark.parametrize(("marginals", "gamma", "truth"), CLOSED)
def test_the_quadratures_own_error_holds(marginals, gamma, truth):
    result = elm.estimate(elm.SumExceeds(marginals, gamma), "quadrature")
    assert abs(result.log_probability - truth) < 2 * result.rel_error < 1e-5
    assert result.fit is None and result.model is None
