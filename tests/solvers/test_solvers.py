"""The solvers agree on hard matrices, and never fail silently."""

import pytest

import elmcvx as elm
from benchmarks.samples import gaussian_model
from elmcvx import reference
from elmcvx.formulation import distance
from elmcvx.solvers import conic, dispatch, jacobi, newton
from elmcvx.solvers.descent import Descent


@pytest.mark.parametrize("cell", [(0.9, 90), (0.6, 1000), (0.1, 1e15)])
def test_solvers_agree_on_scheme_a(cell):
    result = elm.estimate(reference.cells()[cell].event, "A", n=6_000)
    for solver in ("conic", "jacobi"):
        fit = result.model.solve(result.scheme.knowledge, solver)
        assert dict(fit.log_ell) == pytest.approx(dict(result.fit.log_ell), abs=1e-5)


def test_newton_crosses_a_long_ladder(rng):
    model = gaussian_model(range(0, 16, 2), [1] * 8, [3_000] * 8, rng)
    ratio = model.solve().log_ratio("h", "a")
    assert abs(ratio.value) < 4 * ratio.std_error < 0.5


@pytest.mark.parametrize(("module", "solver"), [(newton, "newton"), (jacobi, "jacobi")])
def test_running_out_of_steps_is_an_error(model, monkeypatch, module, solver):
    monkeypatch.setattr(module, f"MOST_{solver.upper()}_STEPS", 1)
    with pytest.raises(elm.SolverError, match="did not converge"):
        model.solve([], solver)


def test_a_stalled_clarabel_is_retried_and_then_an_error(model, monkeypatch):
    stalled, expected = (1.0, 700.0, {"max_iter": 1}), model.solve().z
    monkeypatch.setattr(conic, "_ATTEMPTS", (stalled, *conic._ATTEMPTS))
    assert model.solve([], "conic").z == pytest.approx(expected, abs=1e-5)
    monkeypatch.setattr(conic, "_ATTEMPTS", (stalled,))
    with pytest.raises(elm.SolverError, match="stalled"):
        model.solve([], "conic")


def test_a_wrong_answer_fails_the_kkt_check(model, monkeypatch):
    monkeypatch.setattr(dispatch, "solve_newton", lambda task: Descent(task.start(), 0))
    with pytest.raises(elm.SolverError, match="from the optimum"):
        model.solve()


def test_an_unknown_solver_is_refused(model):
    with pytest.raises(elm.InputError, match="Did you mean 'newton'"):
        model.solve([], "netwon")


@pytest.mark.parametrize("shape", [(80, 80), (70, 200), (300, 20)])
def test_guessing_the_tight_rows_agrees_with_nnls(shape, rng, monkeypatch):
    """The last shape has dependent rows, which the guess must leave to NNLS."""
    rows = rng.standard_normal(shape) * rng.lognormal(size=(shape[0], 1))
    bounds = rows @ rng.standard_normal(shape[1]) + rng.random(shape[0])
    point, forces = distance.least_distance(rows, bounds)
    monkeypatch.setattr(distance, "MANY_ROWS", 1_000)
    for found, expected in zip((point, forces), distance.least_distance(rows, bounds)):
        assert found == pytest.approx(expected, abs=1e-8)
