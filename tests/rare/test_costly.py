"""Costly models: the surrogate, the forms of a score, and what an engineer reads off a run."""

import json
import math
import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize, stats

import elmcvx as elm
from benchmarks.problems import HARD, REFERENCE, total
from benchmarks.simulators import COSTLY
from elmcvx.rare.surrogate import folds
from elmcvx.rare.surrogate.kernel import Kernel
from tests.statistics import assert_near, assert_right, quiet_study

INPUTS = {"strength": stats.norm(10, 0.6), "factor": 1.0, "load": stats.norm(6, 0.8)}
NORMALS = [stats.norm()] * 2


def margin(strength, load, factor):
    return strength - factor * load


@pytest.mark.long
@pytest.mark.parametrize("name", ["four-branch, 6", "damped", "RP107"])
def test_three_hundred_calls(name):
    """The benchmark has these over 20 seeds."""
    for result in quiet_study(COSTLY[name].event, runs=2, max_evaluations=300).results:
        assert_near(result, COSTLY[name].log_probability)
        assert result.rel_error < 0.03 and result.evaluations == 300


@pytest.mark.parametrize("nu", [1.5, 2.5, math.inf])
def test_the_likelihoods_gradient(nu, rng):
    z, y = rng.standard_normal((15, 3)), rng.standard_normal(15)
    kernel = replace(Kernel.plain(3, nu), free=rng.standard_normal((3, 3)) / 3)
    theta = np.concatenate([kernel.sizes, kernel.rates, kernel.free.ravel()])
    slopes = optimize.approx_fprime(theta, lambda t: kernel._at(t).loss(z, z, y)[0], 1e-6)
    assert kernel.loss(z, z, y)[1] == pytest.approx(slopes, rel=1e-2)


def test_the_checks_correct_a_wrong_surrogate():
    """The scheme is learnt on one score and then checked on another."""
    shift = [0.0]
    event = elm.Exceeds(lambda x: x[:, 0] + shift[0], NORMALS, 3)
    scheme, shift[0] = elm.build_scheme(event, "surrogate"), -0.1
    with pytest.warns(elm.ElmWarning, match="wrong where it was sure"):
        assert_near(elm.estimate(event, scheme, n=1_500), stats.norm.logsf(3.1))


@pytest.mark.long
def test_a_surrogate_that_was_sure_and_wrong_warns():
    """Most of the event lies where the process is sure. A run may or may not check there."""
    shift = [0.0]
    event = elm.Exceeds(lambda x: x[:, 0] + shift[0] * (x[:, 1] > 1), NORMALS, 3)
    scheme = elm.build_scheme(event, "surrogate")
    assert not any(r.warnings for r in quiet_study(event, scheme, runs=30, n=300).results)
    scheme, shift[0] = elm.build_scheme(event, "surrogate"), 1.0
    surprised = 0
    for rng in range(30):
        with warnings.catch_warnings(action="ignore"):
            result = elm.estimate(event, scheme, n=300, rng=rng)
        x = result.points[:, :2]
        if np.any((event.score(x) >= 3) & (x[:, 0] < 2.9)):
            surprised += 1
            assert result.warnings
    assert surprised >= 3


def test_a_flat_score_falls_back():
    problem = HARD["pass or fail"]
    assert_right(quiet_study(problem.event, runs=4, max_evaluations=8_000), problem.log_probability)
    with pytest.raises(elm.SamplingError, match="too few values.*auto"):
        elm.estimate(problem.event, "surrogate")


def test_a_loose_target_is_cheap():
    result = elm.estimate(REFERENCE["RP22"].event, rel_error=0.1)
    assert result.evaluations < 500 and result.rel_error < 0.1
    assert_near(result, REFERENCE["RP22"].log_probability)


@pytest.mark.filterwarnings("ignore:A few dominant")  # The mean rests on the few true calls.
@pytest.mark.parametrize(("budget", "vectorized"), [(200, False), (200, True), (20_000, True)])
def test_a_linear_margin_by_name(budget, vectorized):
    event = elm.Below(margin, INPUTS, 0, vectorized=vectorized)
    result = elm.estimate(event, max_evaluations=budget)
    assert_near(result, stats.norm.logsf(4))
    assert result.reliability_index == pytest.approx(4, abs=result.rel_error)
    assert result.importance == pytest.approx({"strength": 0.36, "load": 0.64}, abs=2e-3)
    (point,) = result.design_points
    assert point == pytest.approx({"strength": 8.56, "factor": 1, "load": 8.56}, abs=5e-3)
    assert np.all(margin(*result.draws(50)[:, [0, 2, 1]].T) <= 0)
    mean = result.expectation(lambda load: load)
    assert abs(mean.value - 6 - 0.64 * stats.norm.pdf(4) / stats.norm.sf(4)) < 4 * mean.std_error
    assert "strength" in repr(result) and "load" in json.dumps(result.to_dict())
    assert [bar.get_width() for bar in elm.plots.importance(result).patches] == pytest.approx(
        [0.64, 0.36], abs=2e-3
    )
    assert pickle.loads(pickle.dumps(result)).importance == result.importance


def test_a_tail_curve_is_in_the_events_own_direction():
    curve = elm.estimate(elm.Below(margin, INPUTS, 0)).tail_curve([-0.3, 0.0])
    assert np.all(np.abs(curve.log_probability - stats.norm.logsf([4.3, 4])) < 4 * curve.rel_error)


@pytest.mark.parametrize("budget", [300, 30_000])
def test_each_region_has_a_design_point(budget):
    result = elm.estimate(COSTLY["four-branch, 6"].event, max_evaluations=budget)
    assert np.abs(result.design_points) == pytest.approx(np.full((4, 2), 3 / 2**0.5), abs=0.15)
    assert len({tuple(point > 0) for point in result.design_points}) == 4


def test_the_importances_of_a_sum():
    result = elm.estimate(elm.SumExceeds([stats.norm(0, 3), stats.norm(0, 4), 2.0], 22))
    assert list(result.importance.values()) == pytest.approx([0.36, 0.64])
    assert result.design_points == pytest.approx(np.array([[7.2, 12.8, 2]]))


def fragile(x):
    if np.any(x[:, 1] > 3.5):
        raise ArithmeticError("no convergence")
    return x[:, 0]


@pytest.mark.parametrize("on_failure", ["event", "safe"])
def test_failed_calls(on_failure):
    result = elm.estimate(elm.Exceeds(fragile, NORMALS, 3, on_failure=on_failure))
    hit, failed = stats.norm.sf(3) * stats.norm.cdf(3.5), stats.norm.sf(3.5)
    assert_near(result, math.log(hit + failed * (on_failure == "event")))
    assert result.failures == np.isnan(result.scored[1]).sum() > 0
    assert "failed calls" in repr(result)
    if on_failure == "event":
        assert result.failure_share == pytest.approx(failed / (hit + failed), rel=0.1)


def test_a_failure_raises_by_default():
    with pytest.raises(ArithmeticError):
        elm.estimate(elm.Exceeds(fragile, NORMALS, 3))


def test_a_misspelt_name_is_not_taken_for_a_failure():
    with pytest.raises(elm.InputError, match="strength"):
        elm.Below(margin, {"strenght": stats.norm(), "load": 1, "factor": 1}, 0, on_failure="safe")


def test_many_workers_get_many_pieces_and_the_same_numbers():
    sizes = []
    event = elm.Exceeds(lambda x: sizes.append(len(x)) or total(x), NORMALS, 4)
    serial = elm.estimate(event, "crude", n=6_400)
    with ThreadPoolExecutor(64) as pool:
        assert (
            elm.estimate(event, "crude", n=6_400, executor=pool).probability == serial.probability
        )
    assert set(sizes) == {100}


def test_many_inputs_with_scattered_regions():
    event = elm.Exceeds(lambda x: x.max(axis=1), [stats.norm()] * 600, 4.7)
    assert_near(elm.estimate(event, max_evaluations=20_000), math.log(600 * stats.norm.sf(4.7)))


def test_regions_beyond_the_design_points_keep_their_importance():
    shares = list(elm.estimate(HARD["50 regions"].event).importance.values())
    assert sum(shares) == pytest.approx(1) and min(shares) > 0 and sum(sorted(shares)[-12:]) < 0.5


@pytest.mark.parametrize("gamma", [1e30, 1e300])
def test_a_remote_threshold(gamma):
    with pytest.raises(elm.SamplingError, match="check gamma"):
        elm.estimate(elm.Exceeds(total, NORMALS, gamma), max_evaluations=100)
    assert_near(elm.estimate(elm.Exceeds(total, NORMALS, -gamma), max_evaluations=100), 0.0)


@pytest.mark.long
def test_points_that_cost_no_call_still_end_the_learning():
    with pytest.raises(elm.SamplingError, match="may be impossible"):
        elm.estimate(elm.Exceeds(total, [stats.uniform()], 5), max_evaluations=150)


def test_a_sign_of_a_missed_region_earns_a_warning(monkeypatch):
    monkeypatch.setattr(folds, "sign_of_a_missed_region", lambda *_: "a sign")
    with pytest.warns(elm.ElmWarning, match="missed a region.*system="):
        elm.estimate(elm.Exceeds(total, NORMALS, 5), max_evaluations=100)
