"""Separate samples, joined by the constants that they share."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import elmcvx as elm
from benchmarks.audit.networks import Graph
from benchmarks.language import least_squares, named_in_a_warning
from benchmarks.samples import gaussian_draws
from elmcvx import ell, log_ell, mean, measured
from tests.statistics import assert_covers

WIDTHS = {"a": 1.0, "b": 1.5, "c": 2.0}


def part(names, rng, log_scale=0.0, size=400):
    x, log_weights = gaussian_draws([0, 1], [WIDTHS[name] for name in names], [size] * 2, rng)
    return x, elm.Model(log_weights + log_scale, [size] * 2, [*names])


def triangle(seed=0, scales=(0, 0, 0), size=400):
    rng = np.random.default_rng(seed)
    found = {
        names: part(names, rng, scale, size) for names, scale in zip(["ab", "bc", "ca"], scales)
    }
    return {k: x for k, (x, _) in found.items()}, {k: model for k, (_, model) in found.items()}


def numbers(fit):
    found = fit.log_ratio("b", "a")
    return [found.value, found.std_error, *found.interval()]


@pytest.mark.parametrize("rho", [0, 0.8])
@pytest.mark.parametrize("seed", range(4))
def test_it_is_least_squares_on_the_parts_own_fits(seed, rho):
    graph = Graph.random(rng := np.random.default_rng(seed), 5, 3)
    parts = [graph.part(k, rng, rho) for k in range(len(graph.edges))]
    value, error = least_squares(graph, parts, 2)
    found = elm.Model.join(parts).solve().log_ratio("n2", "n0")
    # To first order. The maximum also feels how each part's variance changes as its ratio moves.
    assert found.value == pytest.approx(value, abs=(0.25 if rho else 0.05) * error)
    assert found.std_error == pytest.approx(error, rel=0.05)


@pytest.mark.long
def test_a_part_that_is_six_errors_off_is_named():
    named = [named_in_a_warning(np.random.default_rng(seed)) for seed in range(25)]
    assert_covers(named)


def test_one_cycle_cannot_single_out_a_part(rng):
    parts = triangle()[1]
    parts["ab"] = elm.Model(parts["ab"].log_weights + np.c_[[0, 1]], [400, 400], ["a", "b"])
    with pytest.warns(elm.ElmWarning, match="'ab', 'bc', 'ca'.*equally"):
        elm.Model.join(parts).solve()


@settings(max_examples=15)
@given(
    st.integers(0, 99),
    st.permutations(range(3)),
    st.lists(st.floats(-1e5, 1e5), min_size=3, max_size=3),
)
def test_the_order_and_the_scales_of_the_parts_do_not_matter(seed, order, scales):
    x, plain = triangle(seed)
    moved = [*triangle(seed, scales)[1].items()]
    knowledge = [
        measured(log_ell("c") - log_ell("a"), 0.7, 0.05),
        mean(x["ab"], "a", part="ab") == 0,
        ell("b") <= 1.6 * ell("a"),
    ]
    expected = numbers(elm.Model.join(plain).solve(knowledge))
    network = elm.Model.join(dict(moved[k] for k in order))
    assert numbers(network.solve(knowledge)) == pytest.approx(expected, abs=1e-6)


@pytest.mark.long
def test_it_takes_every_kind_of_knowledge():
    x, parts = triangle()
    network, slope = elm.Model.join(parts), cp.Variable()
    assert sum(network.solve([sum(ell([*"abc"])) == 1]).ell.values()) == pytest.approx(1)
    fit = network.solve([ell("a") == 1, cp.norm(network.log_ell - np.log([1, 1.5, 2])) <= 0.002])
    assert fit.log_ell["b"] == pytest.approx(np.log(1.5), abs=0.00201) and fit.constraints[1].active
    line = network.solve([cp.diff(network.log_ell) == slope * np.diff(np.log([1, 1.5, 2]))])
    assert abs(line.estimate(slope).value - 1) < 4 * line.estimate(slope).std_error < 0.3
    fit = pickle.loads(pickle.dumps(network)).solve()
    assert fit.test(ell("c") == 3 * ell("a")).p_value < 1e-6
    assert fit.bootstrap(60).log_ratio("b", "a").std_error == pytest.approx(
        numbers(fit)[1], rel=0.35
    )
    found = fit.expectation(x["bc"], "c", part="bc")
    assert abs(found.value - 1) < 4 * found.std_error
    assert fit.histogram(
        x["bc"], [-np.inf, 1, np.inf], "c", part="bc"
    ).probability.sum() == pytest.approx(1, abs=1e-3)
    assert sum(fit.allocate(log_ell("b") - log_ell("a"), 999).values()) == 999
    assert "3 parts" in str(network.show()) and "b" in str(fit)


def test_its_cvxpy_problem_is_the_sum_of_the_parts():
    network = elm.Model.join(triangle(size=60)[1])
    network.problem([ell("a") == 1]).solve(solver=cp.CLARABEL)
    fit = network.solve([ell("a") == 1])
    for value, name in zip(network.log_ell.value, network.names):
        assert value == pytest.approx(fit.log_ell[name], abs=1e-6 + fit.rel_error[name])


def test_refusals(rng):
    x, parts = triangle()
    with pytest.raises(elm.InputError, match="default names"):
        elm.Model.join([parts["ab"], elm.Model(parts["bc"].log_weights, [400, 400])])
    with pytest.raises(elm.InputError, match="counted twice"):
        elm.Model.join([parts["ab"], parts["ab"]])
    with pytest.raises(elm.ConstraintError, match="part='ab'"):
        elm.Model.join(parts).solve([mean(x["ab"], "a") == 0])
    apart = elm.Model.join(
        [parts["ab"], elm.Model(parts["bc"].log_weights, [400, 400], ["d", "e"])]
    )
    with pytest.raises(elm.ConnectivityError, match="share no name"):
        apart.solve().log_ratio("d", "b")
    bridged = apart.solve([measured(log_ell("d") - log_ell("b"), 1.0, 0.1)]).log_ratio("d", "b")
    assert (bridged.value, bridged.std_error) == pytest.approx((1.0, 0.1))
