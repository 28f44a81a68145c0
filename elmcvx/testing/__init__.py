"""Property tests for ELM, which our own tests use and yours can.

The strategies make a ``Case``: a weight matrix with what is known about it. Each check takes a case
and raises ``AssertionError`` if the property fails. Checks that take ``objective`` or ``solve`` can
be pointed at your own implementation.
"""

from elmcvx.errors import MissingExtra

try:
    import hypothesis  # noqa: F401
except ImportError as error:
    raise MissingExtra.of("testing", "hypothesis") from error

from elmcvx.testing.case import Case
from elmcvx.testing.convexity import (
    check_convex,
    check_cvxpy_objective,
    check_derivatives,
    check_shift_invariant,
)
from elmcvx.testing.distribution import check_distribution
from elmcvx.testing.invariance import (
    check_column_scaling,
    check_gauge,
    check_reordering,
    check_row_scaling,
    check_spelling,
)
from elmcvx.testing.optimality import (
    check_added_constraints,
    check_kkt,
    check_masses,
    check_redundant_statement,
    check_slack_inequality,
    check_solvers_agree,
)
from elmcvx.testing.schemes import check_scheme
from elmcvx.testing.strategies import cases, constraint_sets, scheme_cases, weight_matrices

__all__ = [
    "Case",
    "cases",
    "check_added_constraints",
    "check_column_scaling",
    "check_convex",
    "check_cvxpy_objective",
    "check_derivatives",
    "check_distribution",
    "check_gauge",
    "check_kkt",
    "check_masses",
    "check_redundant_statement",
    "check_reordering",
    "check_row_scaling",
    "check_scheme",
    "check_shift_invariant",
    "check_slack_inequality",
    "check_solvers_agree",
    "check_spelling",
    "constraint_sets",
    "scheme_cases",
    "weight_matrices",
]
