"""Draws as people have them: in any order, through time, in frames, and sometimes wrong."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

import elmcvx as elm
from benchmarks.samples import gaussian_draws, parallel_tempering, replica_exchange
from elmcvx import ell, mean, testing
from elmcvx.model import solve_quietly
from elmcvx.noise.chains import autocorrelation_time, slowest_combination
from elmcvx.sample import tiles
from tests.statistics import assert_calibrated

NAMES, COUNTS = ["a", "b", "c"], [600, 400, 800]
X, LOG_WEIGHTS = gaussian_draws([0, 1.5, 3], [1, 1, 1.5], COUNTS, np.random.default_rng(0))
STATES, MIXED = np.repeat(NAMES, COUNTS), np.random.default_rng(1).permutation(1_800)


def answers(model, x):
    fit = model.solve([ell(model.names[0]) == 1, mean(x, model.names[0]) == 0])
    last = model.names[2]
    found = fit.log_estimate(last), fit.expectation(x**2, last), fit.expectation(x, -(x**2))
    found += (
        fit.reweight(-(x**2) / 3, "new").log_estimate("new"),
        fit.tail_curve(x, [2], last).estimates[0],
    )
    return [*(number for e in found for number in (e.value, e.std_error)), fit.masses(last) @ x]


@pytest.mark.parametrize(
    "labels", [STATES, STATES.tolist(), np.repeat([0.0, 1, 2], COUNTS), pd.Categorical(STATES)]
)
def test_states_give_the_grouped_answer(labels):
    states = [labels[k] for k in MIXED] if isinstance(labels, list) else labels[MIXED]
    model = elm.Model(LOG_WEIGHTS[:, MIXED], COUNTS, NAMES, states=states)
    assert answers(model, X[MIXED]) == pytest.approx(
        answers(elm.Model(LOG_WEIGHTS, COUNTS), X), rel=1e-8
    )
    assert np.array_equal(model.log_weights, LOG_WEIGHTS[:, MIXED])


def test_interleaved_chains_keep_their_order(tmp_path):
    x, values = gaussian_draws([0, 1, 2], [1] * 3, [3_000] * 3, np.random.default_rng(0), rho=0.8)
    woven = np.arange(9_000).reshape(3, -1).T.ravel()
    np.save(tmp_path / "u.npy", -values[:, woven])
    mapped = np.load(tmp_path / "u.npy", mmap_mode="r")
    model = elm.Model.from_potentials(mapped, None, chains=0 * woven, states=woven // 3_000)
    grouped = elm.Model(values, [3_000] * 3, chains=0 * woven)
    assert answers(model, x[woven]) == pytest.approx(answers(grouped, x), rel=1e-8)


def test_a_shuffled_matrix_has_the_right_error_and_warns():
    with pytest.warns(elm.ElmWarning, match="states="):
        mixed = elm.Model(LOG_WEIGHTS[:, MIXED], COUNTS).solve().log_ratio(2, 0)
    grouped = elm.Model(LOG_WEIGHTS, COUNTS).solve().log_ratio(2, 0)
    assert (mixed.value, mixed.std_error) == pytest.approx((grouped.value, grouped.std_error))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"states": STATES[1:]}, "one label per column"),
        ({"states": np.where(STATES == "b", "bb", STATES)}, "Did you mean 'b'"),
        ({"states": np.where(STATES == "b", "a", STATES)}, "'a' 1000 draws"),
        ({"times": np.full(1_800, np.nan)}, "finite"),
        ({"times": X, "families": MIXED}, "families or else"),
    ],
)
def test_bad_labels_are_explained(options, message):
    with pytest.raises(elm.InputError, match=message):
        elm.Model(LOG_WEIGHTS, COUNTS, NAMES, **options)


def test_a_bad_entry_is_named_in_the_callers_order():
    values = LOG_WEIGHTS[:, MIXED].copy()
    values[1, 7] = np.nan
    with pytest.raises(elm.InputError, match="'b' at column 7 "):
        elm.Model(values, COUNTS, NAMES, states=STATES[MIXED])


@pytest.mark.parametrize("counts", [[600, 400], [600, 400, 0]])
def test_a_cube_with_more_states_than_were_sampled(counts):
    cube = np.full((2, 3, 600), np.nan)
    cube[0], cube[1, :, :400] = -LOG_WEIGHTS[:, :600], -LOG_WEIGHTS[:, 600:1_000]
    model = elm.Model.from_potentials(cube, counts)
    assert model.counts.tolist() == [600, 400, 0]
    assert np.array_equal(model.log_weights, LOG_WEIGHTS[:, :1_000])


@pytest.mark.parametrize("columns", [[0.0, 0.5, 1.0], [(0.0, 0.0), (0.5, 0.0), (0.5, 1.0)]])
def test_a_frame(columns):
    times = np.concatenate([np.arange(count) * 2.5 for count in COUNTS])
    states = np.repeat(np.reshape(columns, (3, -1)), COUNTS, axis=0).T
    index = pd.MultiIndex.from_arrays([times, *states], names=["time", *"xy"[: len(states)]])
    frame = pd.DataFrame(-LOG_WEIGHTS.T, index, columns).iloc[MIXED]
    for independent, twin in ((True, None), (False, times)):
        model = elm.Model.from_frame(frame, independent=independent)
        assert model.names == tuple(columns)
        expected = answers(elm.Model(LOG_WEIGHTS, COUNTS, times=twin), X)
        assert answers(model, X[MIXED]) == pytest.approx(expected, rel=1e-8)
    frame.attrs["energy_unit"] = "kJ/mol"
    with pytest.raises(elm.InputError, match="to_kT"):
        elm.Model.from_frame(frame)


@pytest.mark.parametrize(
    "labels", [{"times": np.tile(range(3_000), 6)}, {"chains": np.zeros(18_000)}], ids=list
)
def test_replica_exchange(labels):
    runs, truth = replica_exchange(np.random.default_rng(1), 3_000, 150)
    fits = [solve_quietly(elm.Model(run, [3_000] * 6, **labels)) for run in runs]
    assert_calibrated([fit.log_ratio(5, 0) for fit in fits], truth)
    assert not any(w.kind == "mismatch" for fit in fits for w in fit.warnings)
    second = fits[0].bootstrap(40).log_ratio(5, 0).std_error
    assert second == pytest.approx(fits[0].log_ratio(5, 0).std_error, rel=0.5)


def test_parallel_tempering_of_two_modes():
    models, truth = parallel_tempering(np.random.default_rng(2), 400, 70)
    assert_calibrated([solve_quietly(model).log_ratio(0, 7) for model in models], truth)


def test_a_slow_drift_is_found_though_it_is_faint_in_every_series(rng):
    # The drift has the autocorrelation time 199. Each series hides it under loud noise, which is
    # common to them all, so only a difference of series shows it.
    drift = signal.lfilter([math.sqrt(1 - 0.99**2)], [1, -0.99], rng.standard_normal(20_000))
    series = 30 * rng.standard_normal((20_000, 1)) + np.outer(drift, [1, -1, 0.5])
    series -= series.mean(axis=0)
    assert autocorrelation_time(series).max() < 2
    assert autocorrelation_time(slowest_combination(series)) == pytest.approx(199, rel=0.6)


def mismatches(log_weights, counts, **labels):
    fit = solve_quietly(elm.Model(log_weights, counts, NAMES[: len(counts)], **labels))
    return [str(w) for w in fit.warnings if w.kind == "mismatch"]


def test_a_wrong_sampler_is_caught_and_named():
    for rng in map(np.random.default_rng, range(20)):
        x = gaussian_draws([0, 1, 2], [1, 1.3, 1], [3_000] * 3, rng)[0]
        values = -((x - np.c_[[0, 1, 2]]) ** 2) / 2
        assert mismatches(values[:2, :6_000], [3_000] * 2)
        assert "draws of density 'b' do not" in mismatches(values, [3_000] * 3)[0]


def test_wrong_counts_and_a_wrong_weight_are_caught():
    assert mismatches(LOG_WEIGHTS, [800, 400, 600])
    assert mismatches(LOG_WEIGHTS * [[1], [2], [1]], COUNTS)


def test_a_wrong_sampler_among_indicators_is_caught(rng):
    x = np.concatenate([rng.random(2_000), rng.random(2_000) ** 1.5 / 2, rng.random(2_000) / 8])
    assert mismatches(np.where(x < np.c_[[1, 1 / 2, 1 / 8]], 0, -np.inf), [2_000] * 3)


@pytest.mark.parametrize(
    ("count", "gap", "rho", "chains"),
    [(60, 1, 0, 1), (2_000, 4, 0, 1), (2_000, 1, 0.95, 1), (2_000, 2, 0.9, 50)],
)
def test_right_samplers_are_not_accused(count, gap, rho, chains):
    labels = np.arange(3 * count) * chains // count if rho else None
    accused = 0
    for rng in map(np.random.default_rng, range(200)):
        values = gaussian_draws(gap * np.arange(3), [1, 1.2, 1], [count] * 3, rng, rho, chains)[1]
        accused += bool(mismatches(values, [count] * 3, chains=labels))
    assert accused <= 1


def test_check_scheme():
    def scheme(width, densities=2):
        parts = [
            elm.Density(m, stats.norm(m).logpdf, lambda n, rng, m=m, s=s: rng.normal(m, s, n), 0)
            for m, s in ((4, width), (3, 1))
        ]
        target = elm.Density("target", lambda x: np.where(x > 4, stats.norm.logpdf(x), -np.inf))
        return elm.Scheme([*parts[:densities], target])

    testing.check_scheme(scheme(1))
    testing.check_scheme(elm.build_scheme(elm.SumExceeds([stats.weibull_min(0.8)] * 5, 40), "A"))
    with pytest.raises(AssertionError, match="do not agree"):
        testing.check_scheme(scheme(1.2))
    with pytest.raises(elm.InputError, match="nothing to check"):
        testing.check_scheme(scheme(1, 1))


@pytest.mark.parametrize(("s", "count", "step"), [(300, 40, 0.8), (200, 3, 0.05), (3, 300_000, 1)])
def test_large_problems_meet_the_equations_whether_or_not_tiles_are_kept(
    monkeypatch, s, count, step
):
    rng = np.random.default_rng(0)
    values = gaussian_draws(step * np.arange(s), np.ones(s), [count] * s, rng)[1]
    model = elm.Model(values + rng.uniform(-1e3, 1e3, (s, 1)), [count] * s)
    kept = solve_quietly(model, ell(0) == 1)
    monkeypatch.setattr(tiles, "MOST_STORED", 0)
    assert solve_quietly(model, ell(0) == 1).rel_error == pytest.approx(kept.rel_error, rel=1e-3)
    logs = model.log_weights + kept.z[:, None]
    p = np.exp(logs - logs.max(axis=0))
    p /= p.sum(axis=0)
    assert p.sum(axis=1) == pytest.approx(count, rel=1e-7)
    covariance = np.linalg.pinv(np.diag(p.sum(axis=1)) - p @ p.T, 1e-12)
    variance = covariance[0, 0] + covariance[-1, -1] - 2 * covariance[0, -1] - 2 / count
    assert kept.rel_error[s - 1] == pytest.approx(math.sqrt(variance), rel=2e-3)
