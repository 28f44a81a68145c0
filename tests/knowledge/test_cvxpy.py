"""The bridge to CVXPY: it uses only what the manual lists, and reads constraints at any scale."""

import ast
import importlib
import pkgutil
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import logsumexp

import elmcvx as elm
from benchmarks.samples import gaussian_model
from elmcvx import ell, log_ell

pytestmark = pytest.mark.filterwarnings("ignore::elmcvx.ElmWarning", "ignore:Solution may be")

IN_THE_MANUAL = {
    *("Problem", "Minimize", "Maximize", "Expression", "Constraint", "SolverError"),
    *("Variable", "Parameter", "CallbackParam", "Constant"),
    *("Zero", "NonPos", "NonNeg", "SOC", "PSD", "ExpCone", "PowCone3D", "PowConeND", "FiniteSet"),
    *("RelEntrConeQuad", "OpRelEntrConeQuad"),
    *(
        "hstack",
        "imag",
        "log_sum_exp",
        "multiply",
        "outer",
        "power",
        "quad_form",
        "real",
        "reshape",
    ),
    *("sum", "vec"),
    *("CLARABEL", "SCS", "SCIPY_CANON_BACKEND", "OPTIMAL", "INFEASIBLE", "SOLVER_ERROR"),
}
"""The names that we use, each of which CVXPY's API reference or user guide lists."""

INSIDES = {"attributes", "dual_variables", "numeric", "save_value", "tree_copy", "var_id_to_col"}


def test_the_package_uses_only_cvxpys_documented_names():
    used = set()
    for path in Path(elm.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom):
                assert node.module.split(".")[0] not in ("cvxpy", "clarabel"), path
            elif isinstance(node, ast.alias) and node.name.startswith(("cvxpy", "clarabel")):
                assert (node.name, node.asname) == ("cvxpy", "cp"), path
            elif isinstance(node, ast.Attribute):
                assert node.attr not in INSIDES, path
                used |= {node.attr} if getattr(node.value, "id", None) == "cp" else set()
    assert used == IN_THE_MANUAL


def test_no_class_of_ours_derives_from_one_of_cvxpys():
    for layer in (elm.knowledge, elm.formulation, elm.solvers, elm.fits, elm.testing):
        for module in pkgutil.walk_packages(layer.__path__, f"{layer.__name__}."):
            importlib.import_module(module.name)
    theirs = [cp.Expression, cp.Constraint, cp.Problem, cp.Minimize]
    for kind in theirs:
        assert not kind.__module__.startswith("elmcvx"), kind
        theirs += kind.__subclasses__()
    assert cp.Variable in theirs


def test_the_problem_solves_with_cvxpys_default_backend(model):
    model.problem([ell("a") == 1]).solve("CLARABEL")
    assert model.log_ell.value == pytest.approx(logs(model.solve([ell("a") == 1])), abs=1e-4)


def logs(fit):
    return np.array([*fit.log_ell.values()])


def in_a_ball(model, centre, radius):
    """Return the minimum of D with log ℓ_a = 0 and the others in a ball, by SciPy's SLSQP."""
    shares = model.counts / model.counts.sum()

    def objective(u):
        z = np.log(shares) - np.append(0.0, centre + radius * u)
        return (logsumexp(model.log_weights + z[:, None], axis=0).mean() - shares @ z) / radius

    inside = {"type": "ineq", "fun": lambda u: 1 - u @ u}
    found = minimize(objective, 0 * centre, method="SLSQP", constraints=inside, tol=1e-13)
    return centre + radius * found.x


def hermitian(gaps, radius):
    matrix = cp.Variable((2, 2), hermitian=True)
    return [matrix >> 0, cp.real(cp.diag(matrix)) == radius, matrix[0, 1] == gaps[0] + 1j * gaps[1]]


BALLS = {
    "norm": lambda gaps, radius: cp.norm(gaps) <= radius,
    "squares": lambda gaps, radius: cp.sum_squares(gaps) <= radius**2,
    "large": lambda gaps, radius: 1e12 * cp.sum(gaps**2) <= 1e12 * radius**2,
    "small": lambda gaps, radius: cp.norm(1e-12 * gaps) <= 1e-12 * radius,
    "epigraph": lambda gaps, radius: [cp.norm(gaps) <= (t := cp.Variable()), t <= [radius, 1e9]],
    "power cone": lambda gaps, radius: [
        cp.PowCone3D(t := cp.Variable(2), np.ones(2), gaps, 0.5),
        cp.sum(t) <= radius**2,
    ],
    "eigenvalue": lambda gaps, radius: (
        cp.lambda_max(cp.bmat([[gaps[0], gaps[1]], [gaps[1], -gaps[0]]])) <= radius
    ),
    "hermitian": hermitian,
}
FAR_BOUNDS = [
    lambda y: [],
    lambda y: cp.sum_squares(y) <= 1e8,
    lambda y: [cp.sum(cp.exp(y)) <= 1e20, cp.norm1(y) <= 1e12],
    lambda y: cp.sum(y**4) + y[0] <= 1e15,
]


@pytest.mark.parametrize("far", range(len(FAR_BOUNDS)))
@pytest.mark.parametrize("spelling", BALLS)
def test_a_ball_is_met_however_it_is_spelt_and_whatever_is_slack_beside_it(spelling, far):
    rng = np.random.default_rng([far, [*BALLS].index(spelling)])
    model = gaussian_model([0, 1, 2], [1, 1.5, 2], rng.integers(30, 300, 3), rng)
    radius = 10 ** rng.uniform(-3, -1)
    centre = np.log([1.5, 2]) + rng.normal(0, 0.1, 2)
    ball = BALLS[spelling](model.log_ell[1:] - centre, radius)
    fit = model.solve([ell("a") == 1, ball, FAR_BOUNDS[far](model.log_ell)])
    assert logs(fit)[1:] == pytest.approx(in_a_ball(model, centre, radius), abs=1e-3 * radius)


@pytest.mark.parametrize("bound", [5.0, 1e8, 1e30])
def test_a_slack_is_in_the_users_units(model, bound):
    squares, exps = cp.sum_squares(model.log_ell), cp.exp(model.log_ell)
    fit = model.solve([ell("a") == 1, squares <= bound, exps <= bound])
    _, first, second = fit.constraints
    assert first.slack == pytest.approx(bound - np.square(logs(fit)).sum(), rel=1e-7)
    assert second.slack == pytest.approx(bound - np.exp(logs(fit)), rel=1e-7)
    assert not (first.active or second.active)


@pytest.mark.parametrize("scale", [1e-100, 1.0, 1e100])
def test_a_sum_of_exponentials_is_never_at_most_zero(model, scale):
    with pytest.raises(elm.ConstraintError, match="cannot hold"):
        model.solve([ell("a") == scale, cp.sum(cp.exp(model.log_ell)) <= 0])


def test_an_affine_atom_with_variables_of_its_own_is_read(model):
    fit = model.solve([ell("a") == 1, cp.cumsum(model.log_ell) <= [1, 1, 1]])
    twin = model.solve([ell("a") == 1, np.cumsum(log_ell(["a", "b", "c"])) <= 1])
    assert logs(fit) == pytest.approx(logs(twin), abs=1e-9) and fit.constraints[1].active


def test_a_solve_leaves_the_users_objects_as_they_were(model):
    t, cap = cp.Variable(value=7.0), cp.Parameter()
    raw = [cp.norm(model.log_ell) <= t, t <= cap]
    model.problem(raw)
    assert cap.value is None
    cap.value = 0.5
    assert model.solve([ell("a") == 1, raw]).constraints[1].active
    assert (t.value, model.z.value, raw[0].dual_value) == (7, None, None)


def test_our_gauge_gives_way_when_a_parameter_sets_the_scale(model):
    power = cp.Parameter(value=1.0)
    knowledge = [log_ell("b") - log_ell("a") * power == 0.3]
    problem, power.value = model.problem(knowledge), 2.0
    problem.solve("CLARABEL")
    assert model.log_ell.value == pytest.approx(logs(model.solve(knowledge)), abs=1e-3)
