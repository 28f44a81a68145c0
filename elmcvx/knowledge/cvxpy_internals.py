"""Every name of CVXPY's that we use and that its manual does not promise to keep.

If an upgrade breaks one, ``tests/test_cvxpy_internals.py`` says which.
"""

from types import SimpleNamespace
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.elementwise.elementwise import Elementwise
from cvxpy.atoms.suppfunc import SuppFuncAtom
from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import dims_to_solver_cones
from cvxpy.transforms.partial_optimize import PartialProblem

from elmcvx.arrays import Array

__all__ = [
    "AddExpression",
    "DivExpression",
    "Elementwise",
    "MulExpression",
    "NegExpression",
    "PartialProblem",
    "SuppFuncAtom",
    "dims_to_solver_cones",
]

Perspective = type(cp.perspective(cp.Variable(), cp.Variable(nonneg=True)))
"""The atom's class. From CVXPY 1.10, ``cp.perspective`` is a function that makes one."""


def set_value(variable: Any, value: Any) -> None:
    """Give a variable a value, without the check that it has the variable's sign or structure."""
    variable.save_value(value)


def attributes_of(variable: Any) -> dict[str, Any]:
    """Return the keywords, such as nonneg and bounds, that would make a variable like this one."""
    return dict(variable.attributes)


def columns_of(data: dict[str, Any], variables: list[Any]) -> Array:
    """Return where these variables' entries are among the columns of ``get_problem_data``."""
    firsts = data["param_prob"].var_id_to_col
    return np.concatenate([firsts[v.id] + np.arange(v.size) for v in variables])


def unpack(problem: Any, x: Array, duals: Array, chain: Any, inverse: Any) -> None:
    """Give a problem's variables and constraints these values, as if Clarabel had returned them."""
    answer = SimpleNamespace(
        status="Solved", x=x, z=duals, obj_val=0.0, solve_time=0.0, iterations=0
    )
    problem.unpack_results(answer, chain, inverse)


def duals_of(constraint: Any) -> list[Any]:
    """Return the value of each of a constraint's dual variables, or None where it has none."""
    return [variable.value for variable in constraint.dual_variables]


def is_first_power(expression: Any) -> bool:
    """The first power is affine, though CVXPY canonicalises it as if it were not."""
    return type(expression).__name__.lower().startswith("power") and expression.is_affine()


def parts_of_perspective(atom: Any) -> tuple[Any, Any, Any]:
    """Return the function, the scale and any recession function of ``cvxpy.perspective``."""
    return atom.f, atom.args[0], atom.f_recession


def support_function_of(atom: Any) -> Any:
    """Return the ``cvxpy.suppfunc`` that made this atom."""
    return atom._parent
