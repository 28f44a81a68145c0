"""Sparse, computed, stored and distributed matrices give the dense answer."""

import io
import os
import sys
import time

import dask.array as da
import h5py
import numpy as np
import pytest
from distributed import Client, LocalCluster
from scipy import sparse

import elmcvx as elm
from elmcvx import ell, mean
from elmcvx.fits.fit import analysis_of
from elmcvx.sample.sources import is_stored

pytestmark = pytest.mark.filterwarnings("ignore::elmcvx.ElmWarning")


class OnDisk:
    """Slices as an array on disk does, and refuses to be read any other way."""

    def __init__(self, values):
        self._values, self.shape, self.dtype = values, values.shape, values.dtype

    def __getitem__(self, key):
        assert all(isinstance(own, slice) for own in key)
        return self._values[key].copy()


def windows(x, centres):
    gaps = x - centres[:, None]
    return np.where(np.abs(gaps) < 2.5, -(gaps**2) / 2, -np.inf)


def problem(seed, s, size=200):
    rng = np.random.default_rng(seed)
    counts = size * rng.integers(1, 3, s)
    centres = np.append(np.arange(s), 0.5)  # The last is unsampled.
    states = np.repeat(range(s), counts)
    return states + rng.normal(size=len(states)).clip(-2.4, 2.4), centres, states, rng


def in_every_form(x, centres, **labels):
    logs = windows(x, centres)
    return {
        "dense": lambda: elm.Model(logs, None, **labels),
        "sparse": lambda: elm.Model.from_weights(sparse.coo_array(np.exp(logs)), None, **labels),
        "computed": lambda: elm.Model.from_function(
            lambda x: windows(x, centres), x, None, **labels
        ),
        "stored": lambda: elm.Model.from_potentials(OnDisk(-logs), None, **labels),
        "dask": lambda: elm.Model(da.from_array(logs, chunks=(-1, len(x) // 3)), None, **labels),
    }


def answers(model, x, is_known):
    fit = model.solve([ell(0) == 1, *[mean(x, 1) == 1] * is_known])
    family = elm.along(lambda centre: -((x - centre) ** 2), [0.8, 1.0, 1.2])
    found = [
        fit.estimate([elm.log_ell([*model.names]), mean(x**2, 2)]),
        fit.estimate(mean(x, family)),
    ]
    found += [fit.quantile(x, [0.3, 0.8], 1), fit.bootstrap(2).estimate([ell(1)])]
    histogram = fit.histogram(x, [0, 1, 2], 1)
    numbers = [histogram.probability, histogram.rel_error, fit.overlap.ravel(), [fit.objective]]
    numbers += [part for own in found for part in (own.value, own.std_error)]
    return np.concatenate(numbers), [warning.kind for warning in fit.warnings]


@pytest.mark.parametrize("form", ["sparse", "computed", "stored", "dask"])
@pytest.mark.parametrize(
    ("seed", "s", "is_shuffled", "has_chains", "is_known"),
    [(0, 3, True, False, True), (1, 12, False, True, False), (2, 9, False, False, True)],
)
def test_every_form_gives_the_dense_answer(form, seed, s, is_shuffled, has_chains, is_known):
    x, centres, states, rng = problem(seed, s)
    order = rng.permutation(len(x)) if is_shuffled else slice(None)
    x, chains = x[order], np.arange(len(x)) % 2 if has_chains else None
    forms = in_every_form(x, centres, states=states[order], chains=chains)
    (found, doubts), (expected, usual) = (
        answers(forms[own](), x, is_known) for own in (form, "dense")
    )
    assert found == pytest.approx(expected, rel=1e-6, abs=1e-8) and doubts == usual


@pytest.mark.parametrize("chunks", [None, (2, 100)])
def test_an_hdf5_file_is_read_where_it_lies(chunks, tmp_path):
    x, centres, states, _ = problem(0, 3)
    expected = elm.Model(windows(x, centres), None, states=states).solve().log_ratio(2, 0).value
    with h5py.File(tmp_path / "run.h5", "w") as file:
        logs = file.create_dataset("logs", data=windows(x, centres), chunks=chunks)
        stored = elm.Model(logs, None, states=states)
        points = file.create_dataset("x", data=x)
        computed = elm.Model.from_function(
            lambda x: windows(x, centres), points, None, states=states
        )
        for model in (stored, computed):
            assert model.solve().log_ratio(2, 0).value == pytest.approx(expected)
        assert is_stored(logs) and is_stored(points)


@pytest.mark.parametrize("form", ["sparse", "computed", "stored", "dask"])
def test_every_form_names_a_bad_draw(form):
    x, centres, states, _ = problem(0, 3)
    x[417] = 50.0
    with pytest.raises(elm.InputError, match="Column 417 was drawn from"):
        in_every_form(x, centres, states=states)[form]()


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x: np.c_[-x, -(x**2)], r"shape \(1, 2\) for 1 points, from draw 0"),
        (lambda x: [-x, np.where(x == 71, np.nan, -x)], "column 71 is NaN"),
        (lambda x: [-x, np.random.default_rng().random(len(x))], "second time for draw 6"),
        (lambda x: [-x, x - x.mean()], "second time for draw 6"),
    ],
)
def test_a_bad_function_is_refused_at_once(function, message):
    with pytest.raises(elm.InputError, match=message):
        elm.Model.from_function(function, np.arange(100.0), [50, 50])


@pytest.mark.parametrize("label", ["chains", "times", "families"])
def test_dependent_sparse_windows_keep_only_their_neighbours(label):
    x, centres, states, _ = problem(3, 40, size=1_000)
    forms = in_every_form(x, centres, states=states, **{label: np.arange(len(x)) % 500})
    found, expected = (forms[own]().solve([ell(0) == 1]) for own in ("sparse", "dense"))
    assert dict(found.rel_error) == pytest.approx(dict(expected.rel_error), rel=1e-4)
    assert dict(found.variance_shares(39)) == pytest.approx(
        dict(expected.variance_shares(39)), abs=1e-6
    )
    factors = analysis_of(found).parts[0].moments.dependence.own
    assert max(len(factor.entries) for factor in factors) <= 10


def test_sparse_logs_are_ambiguous():
    with pytest.raises(elm.InputError, match="from_weights"):
        elm.Model(sparse.eye_array(2), [1, 1])


def test_a_long_solve_shows_its_progress(monkeypatch):
    x, centres, states, _ = problem(0, 3)
    pause, terminal = [0.0], io.StringIO()

    def slowly(x):
        time.sleep(pause.pop() if pause else 0.0)
        return windows(x, centres)

    model, terminal.isatty = elm.Model.from_function(slowly, x, None, states=states), lambda: True
    monkeypatch.setattr(sys, "stderr", terminal)
    pause.append(1.1)
    model.solve()
    assert "draws read" in terminal.getvalue()


def dying_once(chunk, mark):
    if mark.exists():
        mark.unlink(missing_ok=True)
        os._exit(1)
    return chunk


def test_a_cluster_survives_a_lost_worker_and_sends_back_no_chunk(tmp_path, monkeypatch):
    x, centres, states, _ = problem(0, 4, 5_000)
    logs, mark = windows(x, centres), tmp_path / "die"
    cluster = LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    with cluster, Client(cluster):
        array = da.from_array(logs, chunks=(-1, 4_000)).map_blocks(
            dying_once, mark, meta=logs[:0, :0]
        )
        model, fetched = elm.Model(array, None, states=states), []
        compute = da.Array.compute
        monkeypatch.setattr(da.Array, "compute", lambda a: fetched.append(a.size) or compute(a))
        mark.touch()
        found = model.solve().log_ratio(3, 0)
    expected = elm.Model(logs, None, states=states).solve().log_ratio(3, 0)
    assert (found.value, found.std_error) == pytest.approx((expected.value, expected.std_error))
    assert not mark.exists() and max(fetched) < logs.size / 5


def test_a_long_ladder_meets_its_own_equations():
    """With this many densities, a span holds several blocks of one density."""
    s, x = 600, np.random.default_rng(0).normal(np.repeat(range(600), 300)).clip(0, 599)
    rows = x.round().astype(int)[:, None].clip(6, s - 7) + np.arange(-6, 7)
    entries = (
        np.exp(-((x[:, None] - rows) ** 2) / 2).ravel(),
        rows.ravel(),
        13 * np.arange(len(x) + 1),
    )
    weights = sparse.csc_array(entries, (s, len(x)))
    ells = np.array([*elm.Model.from_weights(weights, [300] * s).solve([ell(0) == 1]).ell.values()])
    assert weights @ (1 / (300 / ells @ weights)) == pytest.approx(ells, rel=1e-8)
