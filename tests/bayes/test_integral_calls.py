"""An integral has what an event has: a target, a store, failures, interrupts and joint priors."""

import math
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from scipy import special, stats

import elmcvx as elm
from tests.bayes.test_integrate import assert_holds

PRIOR, TRUTH = [stats.norm(0, 3)] * 3, 3 * stats.norm.logpdf(1, 0, np.hypot(3, 0.1))
SMALL = {"max_evaluations": 6_000}


def reading(x):
    return stats.norm.logpdf(x, 1, 0.1).sum(axis=-1)


class Stopping:
    """Raises once it has answered for ``limit`` points."""

    def __init__(self, limit=math.inf, error=KeyboardInterrupt):
        self.calls, self.limit, self.error = 0, limit, error

    def __call__(self, x):
        if self.calls + len(x) > self.limit:
            raise self.error
        self.calls += len(x)
        return reading(x)


def test_a_target_takes_few_calls():
    z = elm.integrate(reading, PRIOR, rel_error=0.02)
    assert_holds(z, TRUTH, within=0.02)
    assert z.evaluations <= 30_000


def test_a_fine_target_takes_more_and_one_out_of_reach_warns():
    z = elm.integrate(reading, PRIOR, rel_error=7e-4)
    assert_holds(z, TRUTH, within=7e-4)
    with pytest.warns(elm.ElmWarning, match="short of the target"):
        assert elm.integrate(reading, PRIOR, rel_error=1e-6, **SMALL).evaluations <= 6_000


@pytest.mark.parametrize("limit", [500, 2_500, 5_700])
def test_a_stopped_run_carries_its_calls_and_resumes_to_the_same_digits(limit, tmp_path):
    whole, first, second = elm.integrate(reading, PRIOR, **SMALL), Stopping(limit), Stopping()
    with pytest.raises(elm.Interrupted) as stopped:
        elm.integrate(first, PRIOR, store=tmp_path / "calls.db", **SMALL)
    assert len(np.unique(stopped.value.points, axis=0)) <= first.calls <= len(stopped.value.points)
    assert np.array_equal(reading(stopped.value.points), stopped.value.scores)
    resumed = elm.integrate(second, PRIOR, store=tmp_path / "calls.db", **SMALL)
    assert (resumed.log_evidence, resumed.evaluations) == (whole.log_evidence, whole.evaluations)
    assert first.calls + second.calls <= whole.evaluations + 2  # Two calls verify the store.


def test_a_store_keeps_points_of_any_shape_and_refuses_another_function(tmp_path):
    def run(log_likelihood):
        return elm.integrate(
            log_likelihood,
            lambda n, rng: rng.integers(2, size=(n, 4, 5), dtype=np.int8),
            move=lambda s, beta, rng: (rng.logistic(size=s.shape) < beta).astype(np.int8),
            store=tmp_path / "calls.db",
            **SMALL,
        )

    z = run(lambda s: s.sum(axis=(1, 2)))
    assert_holds(z, 20 * np.log((1 + np.e) / 2), within=0.2)
    assert run(lambda s: s.sum(axis=(1, 2))).log_evidence == z.log_evidence
    with pytest.raises(elm.InputError, match="another log_likelihood"):
        run(lambda s: 2 * s.sum(axis=(1, 2)))


def test_the_stored_sample_of_an_integral_opens(tmp_path):
    path = shutil.copy(Path(__file__).parents[1] / "stores" / "format-1-integral.db", tmp_path)
    with pytest.raises(elm.Interrupted) as stopped:
        elm.integrate(Stopping(2), PRIOR, store=path, **SMALL)
    assert len(stopped.value.points) >= 192


def test_an_interrupt_after_an_attempt_returns_that_one():
    with pytest.warns(elm.ElmWarning, match="interrupted"):
        z = elm.integrate(Stopping(25_000), PRIOR, rel_error=1e-4)
    assert_holds(z, TRUTH, within=0.02)


@pytest.mark.parametrize("error", [ZeroDivisionError, SystemExit])
def test_any_error_carries_the_calls(error):
    with pytest.raises((error, elm.SamplingError)) as stopped:
        elm.integrate(function := Stopping(5_000, error), PRIOR, **SMALL)
    assert len(stopped.value.scores) == function.calls > 4_000


@pytest.mark.parametrize("is_raised", [False, True])
def test_a_failure_may_be_a_zero(is_raised):
    def log_likelihood(x):
        if is_raised and np.any(x > 1):
            raise ArithmeticError
        return np.where(x[:, 0] > 1, np.nan, 0.0)

    z = elm.integrate(log_likelihood, [stats.norm()], on_failure="zero", **SMALL)
    assert_holds(z, stats.norm.logcdf(1), within=0.02)
    assert z.failures > 0 and "failed calls" in str(z)
    with pytest.raises((elm.InputError, ArithmeticError)):
        elm.integrate(log_likelihood, [stats.norm()], **SMALL)


def test_an_executor_changes_no_digit():
    with ThreadPoolExecutor(2) as pool:
        spread = elm.integrate(reading, PRIOR, executor=pool, **SMALL)
    assert spread.log_evidence == elm.integrate(reading, PRIOR, **SMALL).log_evidence


COVARIANCE = np.array([[2.0, 1.5], [1.5, 2.0]])
NORMAL_TRUTH = stats.multivariate_normal(cov=COVARIANCE + 0.01 * np.eye(2)).logpdf([1, 1])


def in_place(u):
    u[:] = np.linalg.cholesky(COVARIANCE) @ special.ndtri(u)
    return u


@pytest.mark.parametrize(
    "prior",
    [
        stats.multivariate_normal(cov=COVARIANCE),
        [stats.multivariate_normal(cov=COVARIANCE)],
        elm.transformed(in_place, 2),
        elm.transformed(
            lambda u: special.ndtri(u) @ np.linalg.cholesky(COVARIANCE).T, 2, vectorized=True
        ),
    ],
)
def test_a_joint_prior_in_each_form(prior):
    assert_holds(elm.integrate(reading, prior, rel_error=0.02), NORMAL_TRUTH, within=0.02)


def test_a_multivariate_t_prior():
    law = stats.multivariate_t([0, 0], COVARIANCE, df=3)
    truth = np.log(law.pdf(np.random.default_rng(0).normal(1, 0.1, (10**6, 2))).mean())
    assert_holds(elm.integrate(reading, law, rel_error=0.02), truth, within=0.02)


@pytest.mark.parametrize("vectorized", [True, False])
def test_named_joint_entries_come_back_by_name(vectorized):
    counts = np.array([30, 5, 15])

    def log_likelihood(shares, scale, mu, rate):
        return special.xlogy(counts, shares).sum(axis=-1) + reading(mu) - scale * rate

    prior = {
        "shares": stats.dirichlet([1, 1, 1]),
        "scale": 2.0,
        "mu": stats.multivariate_normal(cov=COVARIANCE),
        "rate": stats.expon(),
    }
    z = elm.integrate(log_likelihood, prior, vectorized=vectorized, max_evaluations=20_000)
    truth = special.gammaln(counts + 1).sum() - special.gammaln(53) + np.log(2 / 3) + NORMAL_TRUTH
    assert_holds(z, truth, within=0.05)
    draws = z.to_arviz().posterior
    assert dict(draws["shares"].sizes) == {
        "chain": 1,
        "draw": round(z.effective_draws),
        "shares_dim_0": 3,
    }
    for found, mean, spread in [
        (draws["shares"][..., 0], 31 / 53, 0.07),
        (draws["rate"], 1 / 3, 1 / 3),
    ]:
        assert abs(found.mean() - mean) < 6 * spread / z.effective_draws**0.5
    assert z.draws(5)[:, z.names["shares"]].sum(axis=1) == pytest.approx(1)
    assert "effective draws" in str(z) and z.effective_draws > 100


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: elm.transformed(lambda u: np.nan * u, 2), "finite parameters"),
        (lambda: elm.integrate(reading, lambda u: u), "elm.transformed"),
        (lambda: elm.integrate(reading, PRIOR, on_failure="skip"), "on_failure"),
        (lambda: elm.integrate(reading, PRIOR, rel_error=2), "rel_error"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(elm.InputError, match=message):
        make()
