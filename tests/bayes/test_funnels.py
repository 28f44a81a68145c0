"""Chains that stop short of a funnel's neck."""

import numpy as np
import pytest

import elmcvx as elm
from benchmarks.audit.funnels import Hierarchy
from benchmarks.posteriors import EFFECTS, ERRORS, SCHOOLS_TRUTH
from elmcvx.bayes.densities.conditional import Uncentring
from tests.statistics import FALSE_ALARM

SCHOOLS = Hierarchy(EFFECTS, ERRORS, width=5.0)


def assert_holds(found, most_error):
    low, high = found.interval(1 - FALSE_ALARM)
    assert low <= SCHOOLS_TRUTH <= high and found.std_error < most_error


def test_the_audits_quadrature_agrees_with_the_reference_value():
    assert SCHOOLS.log_evidence == pytest.approx(SCHOOLS_TRUTH, abs=1e-6)


def test_slow_chains_that_go_everywhere_do_not_warn():
    assert_holds(
        elm.evidence(SCHOOLS.chains(0, np.random.default_rng(0)), SCHOOLS.log_density), 0.02
    )


@pytest.mark.parametrize("sign", [1, -1])
def test_a_missed_neck_warns_at_either_end_of_its_axis(sign):
    draws = sign * SCHOOLS.chains(0.1, np.random.default_rng(0))[..., ::sign]
    with pytest.warns(elm.ElmWarning) as caught:
        found = elm.evidence(
            draws, lambda x: SCHOOLS.log_density(sign * x[:, ::sign]), max_evaluations=8_000
        )
    assert found.interval()[0] < SCHOOLS_TRUTH < found.interval()[1] and "at least" in str(found)
    assert any("max_evaluations=200_000" in str(warning.message) for warning in caught)


@pytest.mark.long
def test_a_missed_neck_is_mended_by_default():
    draws = SCHOOLS.chains(0.1, np.random.default_rng(0))
    with pytest.warns(elm.ElmWarning) as caught:
        found = elm.evidence(draws, SCHOOLS.log_density)
    assert any("mended the evidence" in str(warning.message) for warning in caught)
    assert_holds(found, 0.1)
    assert abs(found.log_evidence - SCHOOLS_TRUTH) < 0.03 and found.evaluations <= 200_000


def test_the_map_is_invertible_and_has_its_jacobian():
    points = SCHOOLS.chains(0, np.random.default_rng(0))[0]
    layer = Uncentring.fitted(points, len(points))
    z, log_jacobians = layer.forward(points)
    np.testing.assert_allclose(layer.backward(z), points, atol=1e-8)
    slopes = (layer.forward(points[0] + 1e-7 * np.eye(10))[0] - z[0]) / 1e-7
    assert np.linalg.slogdet(slopes)[1] == pytest.approx(log_jacobians[0], abs=1e-4)
