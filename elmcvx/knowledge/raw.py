"""Raw CVXPY constraints, read once: the affine ones as statements, and the others as cones."""

from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from elmcvx.arrays import Array
from elmcvx.errors import ConstraintError
from elmcvx.knowledge.balancing import balance_cones
from elmcvx.knowledge.cones import Cones, Handle, Place
from elmcvx.knowledge.forms import LinearForm, Own
from elmcvx.knowledge.problem_data import DISCRETE, ProblemData, unknowns_of
from elmcvx.knowledge.statements import Statement
from elmcvx.knowledge.variables import Variables

EQUALITY: Any = type(cp.Variable() == 0) | cp.Zero
COMPARISON = EQUALITY | type(cp.Variable() <= 0) | cp.NonPos | cp.NonNeg


class Text(str):
    """What a fit keeps of a raw constraint, so that later solves cannot change it."""

    label: str | None = None
    rows: int = 1

    @classmethod
    def of(cls, constraint: Any) -> "Text":
        model = model_of(constraint)
        written = str(constraint)
        text = cls(written.replace(str(model.log_ell), "log_ell") if model else written)
        text.label = constraint.label
        text.rows = constraint.size if isinstance(constraint, COMPARISON) else 1
        return text


def model_of(*written: Any) -> Variables | None:
    """Return the variables of the model on which some constraints or expressions are written."""
    variables = (variable for one in written for variable in one.variables())
    return next((variable.model for variable in variables if hasattr(variable, "model")), None)


def read_raw(
    raw: dict[Place, Any], model: Variables | None, known: tuple[Any, ...]
) -> tuple[list[Statement], Cones | None]:
    """Return the constraints that are linear in the unknowns as statements, and the rest as cones.

    A user's variable that stands in an equality becomes an unknown, and can be estimated. Some are
    ``known`` to be unknowns already. Any other, such as an epigraph's, is left to the cones.
    """
    for constraint in raw.values():
        _require_convex(constraint, model)
    affine = {place: c for place, c in raw.items() if _is_affine(c)}
    unknowns = {variable.id: variable for variable in known}
    owners: dict[int, int] = {}
    for (owner, _), constraint in affine.items():
        own = [v for v in own_variables(constraint) if all(v is not other for other in known)]
        if isinstance(constraint, EQUALITY) and own and _are_plain(own):
            unknowns |= {variable.id: variable for variable in own}
            owners = {variable.id: owner for variable in own} | owners
    linear = {
        place: constraint
        for place, constraint in affine.items()
        if all(variable.id in unknowns for variable in own_variables(constraint))
    }
    curved = {place: constraint for place, constraint in raw.items() if place not in linear}
    statements = _statements(linear, model, owners) if linear else []
    return statements, _cones(curved, model, [*unknowns.values()]) if curved else None


def _require_convex(constraint: Any, model: Variables | None) -> None:
    models = {variable.model for variable in constraint.variables() if hasattr(variable, "model")}
    if model and not models.issubset(model.origins):
        fault = (
            "uses a variable from another model. Build it on this model's z or log_ell, or use "
            "ell() and log_ell(), which suit any model"
        )
    elif isinstance(constraint, cp.FiniteSet):
        fault = DISCRETE
    elif not constraint.is_dcp():
        fault = "is not convex by the DCP rules. Write convex <= concave, or affine == affine"
    else:
        return
    raise ConstraintError(f"The CVXPY constraint {Text.of(constraint)} {fault}.")


def _not_finite(constraints: Any) -> ConstraintError:
    return ConstraintError(
        f"There is NaN or infinity in {'; '.join(map(Text.of, constraints))}. A bound may be "
        "infinite only if it then always holds."
    )


def _excess(comparison: Any) -> Any:
    """Return the expression that a comparison sets to 0, or to at most 0."""
    first, *others = comparison.args
    return -first if isinstance(comparison, cp.NonNeg) else first - others[0] if others else first


def _is_affine(constraint: Any) -> bool:
    sides = constraint.args
    return isinstance(constraint, COMPARISON) and all(e.is_affine() and e.is_real() for e in sides)


def own_variables(*written: Any) -> list[Any]:
    found = {v.id: v for one in written for v in one.variables() if not hasattr(v, "model")}
    return [*found.values()]


def _are_plain(variables: list[Any]) -> bool:
    columns = ProblemData.of([variable == 0 for variable in variables]).columns
    return all(variable.id in columns for variable in variables)


def affine_tables(expressions: list[Any], model: Variables | None) -> tuple[Any, Array, Array]:
    """Return some keys, and two tables with a column for each key and a last one for a constant.

    The first has the entries of affine expressions, and the second what their variables' bounds
    keep at most 0.
    """
    entries = cp.hstack([cp.vec(expression, order="F") for expression in expressions])
    stand_in, own = cp.Variable(entries.size), own_variables(*expressions)
    data = ProblemData.of([entries == stand_in], model)
    if not all(variable.id in data.columns for variable in own):
        raise ConstraintError("A symmetric, diagonal or complex variable cannot be estimated.")
    keys, on_y, offsets = data.on_unknowns(model, own)
    table = sparse.hstack([on_y, sparse.csc_array(-offsets[:, None])], format="csr")
    links = data.on(stand_in)
    forms = -links.T @ table
    # A few affine atoms, such as cumsum, have variables of their own that further equations define.
    on_auxiliary = data.matrix.tocsr()[:, data.is_auxiliary]
    defining = np.delete(np.arange(data.dims.zero), links.nonzero()[0])
    if len(defining):
        values = np.linalg.lstsq(on_auxiliary[defining].toarray(), table[defining].toarray())[0]
        values[np.abs(values) < 1e-13 * np.abs(values).max(axis=0)] = 0.0
        forms = forms + sparse.csr_array(links.T @ on_auxiliary @ values)
    return keys, forms.toarray(), table[data.dims.zero :][: data.dims.nonneg].toarray()


def linear_forms(
    expressions: list[Any], model: Variables | None
) -> tuple[list[LinearForm], list[LinearForm]]:
    """Return the rows of ``affine_tables`` as forms."""
    keys, entries, bounds = affine_tables(expressions, model)

    def form(row: Any) -> LinearForm:
        terms = ((keys[k], float(row[k])) for k in np.flatnonzero(row[:-1]))
        return LinearForm(tuple(terms), float(row[-1]))

    return [*map(form, entries)], [*map(form, bounds)]


def _statements(
    linear: dict[Place, Any], model: Variables | None, owners: dict[int, int]
) -> list[Statement]:
    """Return a statement for each row. ``owners`` has the constraint that brought each variable."""
    forms, bounds = linear_forms([*map(_excess, linear.values())], model)
    found, left = [], iter(forms)
    for (owner, entry), constraint in linear.items():
        equal = isinstance(constraint, EQUALITY)
        for row, form in zip(range(constraint.size), left):
            if form.constant == -np.inf and not equal:
                continue
            if not np.isfinite([form.constant, *(size for _, size in form.terms)]).all():
                raise _not_finite([constraint])
            found.append(Statement(owner, entry + row, form, equal))
    for form in bounds:  # Such as nonneg=True. It has no row in any report.
        key = form.terms[0][0] if form.terms else None
        if isinstance(key, Own) and key.variable in owners and np.isfinite(form.constant):
            found.append(Statement(owners[key.variable], -1, form, equal=False))
    return found


def _with_handles(constraint: Any) -> tuple[Any, Any, list[Any]]:
    """Return a constraint with the variables of its ``Handle``: for its slack, and for its dual."""
    if isinstance(constraint, COMPARISON):
        excess = _excess(constraint) + (slack := cp.Variable(constraint.shape))
        is_equality = isinstance(constraint, EQUALITY)
        return (excess == 0, None, [slack]) if is_equality else (excess <= 0, slack, [slack])
    moves = [cp.Variable(side.shape) for side in constraint.args]
    sides = [side - move for side, move in zip(constraint.args, moves)]
    # The slack comes off the side that bounds the others, and off the diagonal if that is a matrix.
    k = -1 if isinstance(constraint, cp.ExpCone | cp.RelEntrConeQuad | cp.OpRelEntrConeQuad) else 0
    is_matrix = isinstance(constraint, cp.PSD | cp.OpRelEntrConeQuad)
    slack = cp.Variable(() if is_matrix or isinstance(constraint, cp.PowConeND) else sides[k].shape)
    sides[k] -= slack * np.eye(sides[k].shape[-1]) if is_matrix else slack
    options = (name for name in ("axis", "alpha", "m", "k") if hasattr(constraint, name))
    cone = type(constraint)(*sides, **{name: getattr(constraint, name) for name in options})
    return cone, slack, moves


def _cones(curved: dict[Place, Any], model: Variables | None, unknowns: list[Any]) -> Cones:
    restated, slacks, moves = zip(*map(_with_handles, curved.values()))
    data = ProblemData.of([*restated], model)
    own = [variable for variable in unknowns if variable.id in data.columns]
    keys, on_y, offsets = data.on_unknowns(model, own)
    # An inequality whose bound is infinite becomes 0 ≤ 1.
    is_inequality = np.isin(np.arange(len(offsets)) - data.dims.zero, range(data.dims.nonneg))
    is_idle = is_inequality & (offsets == np.inf)
    if not (np.isfinite(offsets[~is_idle]).all() and np.isfinite(data.matrix.data).all()):
        raise _not_finite(curved.values())
    kept = sparse.diags_array((~is_idle).astype(float), format="csc")
    handles = {
        place: Handle(
            on_slack=None if slack is None else kept @ data.on(slack),
            on_dual=kept @ data.on(*move),
            dual_shape=move[0].shape if isinstance(constraint, cp.PSD) else (-1,),
        )
        for (place, constraint), slack, move in zip(curved.items(), slacks, moves)
    }
    ours = [*own, *unknowns_of(model), *(v for move in moves for v in move)]
    taken = data.places(*ours, *(slack for slack in slacks if slack is not None))
    rest = np.delete(np.arange(data.matrix.shape[1]), taken)
    cones = Cones(
        keys=keys,
        on_y=kept @ on_y,
        on_rest=kept @ data.matrix[:, rest],
        offsets=np.where(is_idle, 1.0, offsets),
        blocks=data.blocks,
        is_auxiliary=data.is_auxiliary[rest],
        handles=handles,
    )
    return balance_cones(cones)
