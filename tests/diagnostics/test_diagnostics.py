"""Diagnostics, and the warnings that a fit gives."""

import numpy as np
import pytest

import elmcvx as elm
from benchmarks.samples import gaussian_model
from elmcvx import ell


def kinds_of(model, knowledge=()):
    with pytest.warns(elm.ElmWarning) as issued:
        fit = model.solve(knowledge)
    assert [str(item.message) for item in issued] == [str(warning) for warning in fit.warnings]
    assert issued[0].filename == __file__
    return {warning.kind for warning in fit.warnings}


def test_identical_densities_overlap_by_their_shares(rng):
    fit = gaussian_model([0, 0], [1, 1], [100, 300], rng).solve()
    assert fit.overlap == pytest.approx(np.array([[0.25, 0.75]] * 2))
    assert dict(fit.effective_sample_size) == pytest.approx({"a": 400, "b": 400})


def test_the_slow_chain_carries_the_variance(rng):
    x = np.concatenate([rng.standard_normal(4_000), np.repeat(1 + rng.standard_normal(200), 20)])
    chains = np.concatenate([np.arange(4_000), np.zeros(4_000)])
    fit = elm.Model(-0.5 * (x - np.c_[[0, 1]]) ** 2, [4_000] * 2, chains=chains).solve()
    shares = fit.variance_shares(1, over=0)
    assert shares[1] == pytest.approx(20 / 21, abs=0.04) and shares[0] + shares[1] == pytest.approx(
        1
    )
    assert fit.autocorrelation_time[0] == 1 and 10 < fit.autocorrelation_time[1] < 40


def test_healthy_samples_do_not_warn():
    for seed in range(100):
        model = gaussian_model([0, 1, 2], [1] * 3, [2_000] * 3, np.random.default_rng(seed), 0.8)
        assert not model.solve([ell("a") == 1, ell("b") == 1, ell("c") <= 1]).warnings


def test_a_chain_that_barely_moves(rng):
    assert "mixing" in kinds_of(gaussian_model([0, 1], [1, 1], [1_000] * 2, rng, rho=0.999))


def test_short_chains_that_remember_their_start(rng):
    x = (rng.standard_normal((2, 200, 10)) + 2 * 0.7 ** np.arange(10) + [[[0]], [[1]]]).ravel()
    chains = np.arange(4_000) // 10
    assert "mixing" in kinds_of(
        elm.Model(-0.5 * (x - np.c_[[0, 1]]) ** 2, [2_000] * 2, None, chains)
    )


def test_dominant_weights(rng):
    assert kinds_of(gaussian_model([0, 5], [1, 1], [1_000, 0], rng)) == {"weights"}


@pytest.mark.parametrize("wrong", [ell("c") == 3, ell("c") >= 3])
def test_a_constant_that_the_sample_contradicts(model, wrong):
    assert kinds_of(model, [ell("a") == 1, wrong]) == {"contradiction"}


def test_chains_whose_length_depends_on_their_value_are_not_drift(rng):
    starts = rng.standard_normal(3_000)
    lengths = np.where(starts > 0, 5, 4)
    x = np.concatenate([np.repeat(starts, lengths), 1 + rng.standard_normal(3_000)])
    chains = np.concatenate([np.repeat(range(3_000), lengths), range(3_000)])
    model = elm.Model(-0.5 * (x - np.c_[[0, 1]]) ** 2, [lengths.sum(), 3_000], chains=chains)
    assert not model.solve().warnings
