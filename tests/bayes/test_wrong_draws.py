"""Draws that have no density, or not the one that was given; and emcee's forms of a function."""

import math

import emcee
import numpy as np
import pytest
from scipy import stats

import elmcvx as elm
from tests.statistics import FALSE_ALARM, assert_covers

LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2


def bell(x):
    return -(x**2).sum(axis=1) / 2


def assert_holds(found, truth):
    low, high = found.interval(1 - FALSE_ALARM)
    assert low <= truth <= high and found.std_error < 0.05


def test_two_modes_in_one_dimension():
    ends = []
    for rng in map(np.random.default_rng, range(20)):
        x = rng.normal(size=(4_000, 1)) + 10 * (rng.random((4_000, 1)) < 0.5)
        ends.append(elm.evidence(x, lambda x: np.logaddexp(bell(x), bell(x - 10))).interval())
    truth = LOG_ROOT_TWO_PI + math.log(2)
    assert_covers([low <= truth <= high for low, high in ends])


def test_a_stuck_walker_is_named_and_left_out(rng):
    x = rng.normal(size=(16, 300, 2))
    x[5] = x[5, 0]
    with pytest.warns(elm.ElmWarning, match=r"Chains \[5\]"):
        assert_holds(elm.evidence(x, bell), 2 * LOG_ROOT_TWO_PI)


@pytest.mark.parametrize(
    ("third", "log_density", "message"),
    [
        (lambda x, g: g.normal(2458.3, 0.003, len(x)).round(2), bell, "Column 2.*more digits"),
        (lambda x, g: g.poisson(3, len(x)), bell, "Column 2.*sum it out"),
        (
            lambda x, g: g.poisson(1_000, len(x)),
            lambda x: bell(x[:, :2]) + stats.poisson(1_000).logpmf(x[:, 2]),
            r"Columns \[2\].*Sum them out",
        ),
        (lambda x, g: x.sum(axis=1).astype("f4"), lambda x: bell(x[:, :2]), r"\[0, 1, 2\].*Drop"),
        (lambda x, g: np.exp(x[:, 1]), bell, r"\[1, 2\].*Drop"),
        (lambda x, g: x[:, 0] * x[:, 1], lambda x: bell(x[:, :2]), r"\[2\].*drop"),
    ],
)
def test_a_column_with_no_density_is_named(third, log_density, message, rng):
    x = rng.normal(size=(2_000, 2))
    with pytest.raises(elm.InputError, match=message):
        elm.evidence(np.c_[x, third(x, rng)], log_density)


def test_a_whole_simplex_is_refused_and_a_thin_posterior_is_not(rng):
    with pytest.raises(elm.InputError, match=r"\[0, 1, 2, 3\].*simplex"):
        elm.evidence(rng.dirichlet([8, 4, 13, 6], 2_000), lambda x: np.log(x) @ [7, 3, 12, 5])
    thin = np.array([[1, 1], [0, 1e-5]])
    found = elm.evidence(
        rng.normal(size=(2_000, 2)) @ thin, lambda x: bell(x @ np.linalg.inv(thin))
    )
    assert found.log_evidence == pytest.approx(2 * LOG_ROOT_TWO_PI + math.log(1e-5), abs=1e-3)


@pytest.mark.parametrize(
    "kept",
    [
        lambda x: x[:, 0] < x[:, 1] + 3,
        lambda x: x[:, 0] > 0,
        lambda x: x @ [0.3, -0.95] < 1.8,
        lambda x: bell(x) > -3,
    ],
    ids=["an ordering", "a bound", "a plane askew", "a disc"],
)
def test_a_constraint_that_only_the_sampler_knew(kept, rng):
    x = rng.normal(size=(4_000, 2))
    with pytest.warns(elm.ElmWarning) as caught:
        elm.evidence(x[kept(x)], bell)
    assert any("where no draw goes" in str(warning.message) for warning in caught)
    assert not elm.evidence(x[kept(x)], lambda x: np.where(kept(x), bell(x), -np.inf)).warnings


def test_advice_is_what_the_caller_can_follow(rng):
    x = rng.normal(size=(1_000, 2))
    with pytest.raises(elm.SamplingError, match="same parameters") as caught:
        elm.evidence(
            x, lambda p: np.where(np.isin(p[:, 0].round(12), x.round(12)), bell(p), -np.inf)
        )
    assert "solver" not in str(caught.value) and "constraint" not in str(caught.value)


FORMS = {
    "an array": (lambda p: (-p @ p / 2, 2 * p), {}),
    "a dict": (lambda p: (-p @ p / 2, {"first": p[0]}), {}),
    "vectorised": (lambda p: np.c_[bell(p), p[:, 0]], {"vectorize": True}),
    "vectorised pairs": (lambda p: [(v, "blob") for v in bell(p)], {"vectorize": True}),
    "names": (lambda p: -(p["a"] ** 2 + p["b"] ** 2) / 2, {"parameter_names": ["a", "b"]}),
}


@pytest.mark.parametrize("form", FORMS)
def test_emcees_forms_of_a_function(form, rng):
    log_prob, options = FORMS[form]
    sampler = emcee.EnsembleSampler(16, 2, log_prob, **options)
    seed = np.random.RandomState(0).get_state()
    sampler.run_mcmc(emcee.State(rng.normal(size=(16, 2)), random_state=seed), 500)
    found = elm.evidence(sampler, log_prob, vectorized="vectorize" in options)
    assert_holds(found, 2 * LOG_ROOT_TWO_PI)


def test_too_many_parameters_are_refused_at_once():
    with pytest.raises(elm.InputError, match="limit is 1,000"):
        elm.evidence(np.broadcast_to(np.arange(20_000.0)[:, None], (20_000, 2_000)), bell)
