"""Draws and weights that are not what they were taken for."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import elmcvx as elm
from benchmarks.samples import gaussian_draws
from tests.statistics import FALSE_ALARM


def warnings_of(*arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", elm.ElmWarning)
        return elm.Model(*arguments, **options).solve().warnings


@pytest.mark.parametrize("huge", [1e10, 1e20, 1e300])
def test_one_huge_entry_excuses_nothing(huge, rng):
    centres = np.c_[[0, 1, 2, 3]]
    x = rng.normal(np.repeat(centres, 500))
    u = (x - centres) ** 2 / 2 + 20 * centres
    u[0, x > 4.5] = huge
    grouped = elm.Model.from_potentials(u, [500] * 4).solve()
    # Bring a huge entry to a column that is taken to be that density's own.
    order = np.roll(rng.permutation(np.argsort(-x)[1:]).tolist() + [x.argmax()], 1)
    with pytest.warns(elm.ElmWarning, match="states="):
        shuffled = elm.Model.from_potentials(u[:, order], [500] * 4).solve()
    assert shuffled.log_ratio(0, 3).value == pytest.approx(grouped.log_ratio(0, 3).value, abs=1e-8)
    assert shuffled.kkt_residual < 1e-9


def accuses(rng, rho, walkers=1):
    log_weights = gaussian_draws([0, 1, 2], [1, 1, 1], [512] * 3, rng, rho, walkers)[1]
    woven = log_weights.reshape(3, 3, walkers, -1).swapaxes(2, 3).reshape(3, -1)
    return any("chains=" in str(w) and w.kind == "mixing" for w in warnings_of(woven, [512] * 3))


def test_chains_without_labels_are_noticed(rng):
    assert all(accuses(rng, 0.9) for _ in range(100))
    assert all(accuses(rng, 0.9, walkers=16) for _ in range(20))
    assert sum(accuses(rng, 0.0) for _ in range(500)) <= stats.binom(500, 1e-3).isf(FALSE_ALARM)


def test_sorted_draws_can_be_declared_independent(rng):
    x = np.sort(rng.normal(np.c_[[0, 1]], size=(2, 300))).ravel()
    log_weights = -((x - np.c_[[0, 1]]) ** 2) / 2
    assert warnings_of(log_weights, [300] * 2)
    assert not warnings_of(log_weights, [300] * 2, chains=range(600))


@pytest.mark.parametrize("kind", [bool, int, float])
def test_a_mask_is_not_a_log_weight(model, kind):
    mask = (np.arange(900) % 3 == np.c_[0:3]).astype(kind)
    with pytest.warns(elm.ElmWarning) as caught:
        model.solve().reweight(mask)
    assert "np.where(mask, log_w, -np.inf)" in str(caught[0].message)


def test_the_advice_on_frames_keeps_their_unit():
    with pytest.raises(elm.InputError, match=r"alchemlyb\.concat") as caught:
        elm.Model.from_frame(pd.DataFrame({"a": [1.0]}))
    assert "pandas.concat" not in str(caught.value)
