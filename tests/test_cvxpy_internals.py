"""Each private name of CVXPY's that we use. The test that fails names what an upgrade broke."""

import ast
from pathlib import Path

import clarabel
import cvxpy as cp
import numpy as np
import pytest
from cvxpy.transforms.partial_optimize import partial_optimize

import elmcvx
from elmcvx.knowledge import cvxpy_internals as internals


@pytest.mark.parametrize(
    ("name", "make"),
    [
        ("AddExpression", lambda x: x + 1),
        ("DivExpression", lambda x: x / 2),
        ("MulExpression", lambda x: np.eye(2) @ x),
        ("NegExpression", lambda x: -x),
        ("Elementwise", cp.exp),
        ("SuppFuncAtom", lambda x: cp.suppfunc(v := cp.Variable(2), [v <= 1])(x)),
        ("PartialProblem", lambda x: partial_optimize(cp.Problem(cp.Minimize(cp.sum(x))), [x])),
    ],
)
def test_class(name, make):
    assert isinstance(make(cp.Variable(2)), getattr(internals, name))


def test_save_value():
    internals.set_value(x := cp.Variable(nonneg=True), -1.0)
    assert x.value == -1


def test_attributes():
    twin = cp.Variable(**internals.attributes_of(cp.Variable(nonpos=True)))
    assert twin.is_nonpos()


def test_the_name_of_the_power_atom():
    x = cp.Variable()
    assert internals.is_first_power(cp.power(x, 1)) and not internals.is_first_power(x**2)


def test_the_attributes_of_perspective():
    f, s = cp.square(cp.Variable()), cp.Variable(nonneg=True)
    function, scale, recession = internals.parts_of_perspective(cp.perspective(f, s))
    assert function is f and scale is s and recession is None


def test_the_parent_of_suppfunc():
    support = cp.suppfunc(v := cp.Variable(2), [v <= 1])
    assert internals.support_function_of(support(cp.Variable(2))) is support


@pytest.fixture
def compiled():
    x, t = cp.Variable(2), cp.Variable()
    problem = cp.Problem(cp.Minimize(t), [x == [3, 4], cp.SOC(t, x)])
    return x, problem, *problem.get_problem_data(cp.CLARABEL, solver_opts={})


def test_dims_to_solver_cones(compiled):
    kinds = [type(cone) for cone in internals.dims_to_solver_cones(compiled[2]["dims"])]
    assert kinds == [type(clarabel.ZeroConeT(2)), type(clarabel.SecondOrderConeT(3))]


def test_var_id_to_col(compiled):
    x, _, data, *_ = compiled
    assert data["A"].toarray()[:2, internals.columns_of(data, [x])] == pytest.approx(np.eye(2))


def test_unpack_results_and_dual_variables(compiled):
    x, problem, data, chain, inverse = compiled
    internals.unpack(problem, np.full(3, 7.0), np.arange(5.0), chain, inverse)
    assert x.value == pytest.approx([7, 7])
    duals = internals.duals_of(problem.constraints[1])
    assert np.hstack([np.ravel(dual) for dual in duals]) == pytest.approx([2, 3, 4])


def test_no_other_module_reaches_inside_cvxpy():
    private = {"save_value", "unpack_results", "dual_variables", "attributes", "var_id_to_col"}
    for path in set(Path(elmcvx.__file__).parent.rglob("*.py")) - {Path(internals.__file__)}:
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            assert getattr(node, "attr", None) not in private, path
            assert not (getattr(node, "module", None) or "").startswith("cvxpy."), path
