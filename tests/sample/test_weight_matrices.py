"""Awkward weight matrices, and wrong ones."""

import math
import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest

import elmcvx as elm
from benchmarks.samples import gaussian_draws, gaussian_model
from elmcvx import ell

SOLVERS = ["newton", "conic", "jacobi"]


def ratios(model, solver="auto"):
    fit = model.solve([], solver)
    return np.array([fit.log_ratio(name, model.names[0]).value for name in model.names])


def nested(rng, n=400):
    """Uniform draws on (0, 1), (0, 1/4) and (0, 1/16)."""
    x = np.concatenate([rng.random(n) * 4.0**-k for k in range(3)])
    return x, x < np.c_[[1, 1 / 4, 1 / 16]]


@pytest.mark.parametrize("solver", SOLVERS)
def test_nested_indicators_match_the_closed_form(rng, solver):
    x, inside = nested(rng)
    fit = elm.Model(np.where(inside, 0, -np.inf), [400] * 3).solve([ell(0) == 1], solver)
    first = np.mean(x[:400] < 1 / 4)
    second = np.mean(x[:800][x[:800] < 1 / 4] < 1 / 16)
    assert [fit.ell[1], fit.ell[2]] == pytest.approx([first, first * second], rel=1e-5)


@pytest.mark.parametrize("solver", SOLVERS)
def test_huge_offsets(model, rng, solver):
    rows, columns = np.array([0, 1e6, -1e6]), rng.choice([-1e6, 1e6], 900)
    moved = elm.Model(model.log_weights + rows[:, None] + columns, model.counts)
    assert ratios(moved, solver) - rows == pytest.approx(ratios(model), abs=1e-5)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("tiny", [-1e10, -1e23])
def test_tiny_entries_act_as_zeros(model, solver, tiny):
    values, zeros = np.array(model.log_weights), np.array(model.log_weights)
    values[1, 0] = values[0, 500] = tiny
    zeros[1, 0] = zeros[0, 500] = -np.inf
    with np.errstate(all="raise" if solver == "newton" else "warn", under="ignore"):
        found = ratios(elm.Model(values, model.counts), solver)
    assert found == pytest.approx(ratios(elm.Model(zeros, model.counts)), abs=1e-5)


def read_only(array):
    array = array.astype(float)
    array.flags.writeable = False
    return array


@pytest.mark.parametrize(
    "convert",
    [np.ndarray.tolist, np.int32, np.bool_, np.float32, np.asfortranarray, read_only, pd.DataFrame],
)
def test_any_array_type_gives_the_float64_answer(rng, convert):
    weights = 1.0 * nested(rng)[1]
    found = ratios(elm.Model.from_weights(convert(weights), [400.0] * 3))
    assert found == pytest.approx(ratios(elm.Model.from_weights(weights, [400] * 3)), abs=1e-12)


def test_the_three_constructors_agree(model):
    plain = elm.Model.from_weights(np.exp(model.log_weights), model.counts)
    potentials = elm.Model.from_potentials(-model.log_weights, model.counts)
    assert ratios(plain) == pytest.approx(ratios(model))
    assert ratios(potentials) == pytest.approx(ratios(model))


def test_the_callers_array_is_neither_changed_nor_relied_on(model):
    values = np.array(model.log_weights)
    own = elm.Model(values, model.counts)
    before = ratios(own)
    assert np.array_equal(values, model.log_weights) and values.flags.writeable
    values[:] = 0
    assert np.array_equal(ratios(own), before)


@pytest.mark.parametrize(
    ("build", "row", "value"),
    [
        (elm.Model, 1, np.nan),
        (elm.Model, 1, np.inf),
        (elm.Model, 0, -np.inf),
        (elm.Model.from_weights, 1, -1.0),
        (elm.Model.from_weights, 0, 0.0),
        (elm.Model.from_potentials, 1, -np.inf),
    ],
)
def test_a_bad_entry_is_named(build, row, value):
    values = np.ones((2, 20))
    values[row, 7] = value
    with pytest.raises(ValueError, match="olumn 7") as error:
        build(values, [10, 10], ["a", "b"])
    assert repr("ab"[row]) in str(error.value) and isinstance(error.value, elm.ElmError)


@pytest.mark.parametrize(
    ("shape", "arguments", "message"),
    [
        ((20, 2), ([10, 10],), "transposed"),
        ((2, 20), ([10, 9],), "sum to 19"),
        ((2, 20), ([10.5, 9.5],), "whole"),
        ((2, 20), ([10, 10], ["a", "a"]), "repeated"),
        ((2, 20), ([10, 10], ["a"]), "1 names"),
        ((2, 20), ([10, 10], None, [0] * 19), "one label per column"),
        ((4001, 1), ([1] + [0] * 4000,), "limit is 4,000"),
    ],
)
def test_a_bad_layout_is_explained(shape, arguments, message):
    with pytest.raises(elm.InputError, match=message):
        elm.Model(np.zeros(shape), *arguments)


def test_an_unknown_name_points_to_the_nearest(model):
    named = elm.Model(model.log_weights, model.counts, ["heavy", "product", "target"])
    with pytest.raises(elm.InputError, match="Did you mean 'target'"):
        named.solve([ell("traget") == 1])


def test_an_unsampled_density_changes_nothing(rng):
    values = gaussian_draws([0, 1, 0.5], [1, 1, 1], [50, 50, 0], rng)[1]
    with_it, without = elm.Model(values, [50, 50, 0]), elm.Model(values[:2], [50, 50])
    one, other = with_it.solve().log_ratio(1, 0), without.solve().log_ratio(1, 0)
    assert (one.value, one.std_error) == pytest.approx((other.value, other.std_error))


@pytest.mark.parametrize("solver", SOLVERS)
def test_degenerate_sizes(rng, solver):
    row = rng.standard_normal(41)
    assert ratios(elm.Model([row, row], [40, 1]), solver) == pytest.approx([0, 0], abs=1e-6)
    assert elm.Model([row], [41]).solve([ell(0) == 3], solver).ell[0] == pytest.approx(3)


def test_disjoint_groups_need_a_constant_each():
    model = elm.Model.from_weights(np.kron(np.eye(2), np.ones((2, 40))), [20] * 4, list("abcd"))
    with pytest.raises(elm.ConnectivityError, match=r"\['a', 'b'\] and \['c', 'd'\]"):
        model.solve([ell("a") == 1])
    assert model.solve([ell("a") == 1, ell("c") == 5]).ell["d"] == pytest.approx(5)


def scheme_b(hits):
    lower = np.arange(2000) < 1000 + hits
    return elm.Model.from_weights([lower, np.ones(2000)], [1000, 1000], ["lower", "target"])


def test_scheme_b_with_no_hits_is_refused():
    with pytest.raises(elm.ConnectivityError, match="one way"):
        scheme_b(0).solve([ell("lower") == 0.1, ell("lower") <= ell("target")])


def test_scheme_b_with_all_hits_keeps_an_error():
    fit = scheme_b(1000).solve([ell("lower") == 0.1, ell("lower") <= ell("target")])
    low, high = fit.interval("target")
    assert fit.ell["target"] == pytest.approx(0.1) and 5e-4 < fit.rel_error["target"] < 3e-3
    assert low == pytest.approx(0.1) and high > 0.1001


def test_far_gaussians_are_refused(rng):
    with pytest.raises(elm.ConnectivityError, match="overlap"):
        gaussian_model([0, 50], [1, 1], [100, 100], rng).solve()


@pytest.mark.filterwarnings("ignore::elmcvx.ElmWarning")
@pytest.mark.parametrize("gap", [5, 7, 9])
def test_poor_overlap_never_gives_a_small_error(gap):
    for seed in range(30):
        try:
            fit = gaussian_model([0, gap], [1, 1], [100, 100], np.random.default_rng(seed)).solve()
        except elm.ConnectivityError:
            continue
        ratio = fit.log_ratio("a", "b")
        assert abs(ratio.value) < 4 * ratio.std_error
        assert [warning.kind for warning in fit.warnings] == ["overlap"]


def test_the_conic_solver_refuses_a_large_problem(rng):
    with pytest.raises(elm.InputError, match="limit is 400,000.*newton"):
        gaussian_model([0, 1], [1, 1], [150_000] * 2, rng).solve([], "conic")


def test_a_memory_map_is_never_copied_whole(rng, tmp_path):
    values = gaussian_draws(np.arange(8) / 2, np.ones(8), [100_000] * 8, rng)[1]
    np.save(tmp_path / "u.npy", -values)
    mapped = np.load(tmp_path / "u.npy", mmap_mode="r")
    tracemalloc.start()
    ratio = elm.Model.from_potentials(mapped, [100_000] * 8).solve().log_ratio(7, 0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < values.nbytes / 4 and abs(ratio.value) < 4 * ratio.std_error < 0.05


def test_models_and_fits_pickle(model):
    fit = model.solve([ell("a") == 1, model.log_ell[1] <= math.log(1.45)])
    assert repr(pickle.loads(pickle.dumps(fit))) == repr(fit)
    assert np.array_equal(ratios(pickle.loads(pickle.dumps(model))), ratios(model))
