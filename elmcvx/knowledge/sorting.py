"""From the user's list of constraints to statements, each with the stage that applies it."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from elmcvx.arrays import Array, Name
from elmcvx.errors import ConstraintError
from elmcvx.knowledge.cones import Cones
from elmcvx.knowledge.constraints import (
    Constraint,
    Homogeneous,
    Measured,
    Unbounded,
    as_list,
    distinctly_written,
    entries_of,
    expressions_in,
    now,
)
from elmcvx.knowledge.expressions import keys_of, not_too_deep
from elmcvx.knowledge.forms import SHIFT, LinearForm, MeanOf, Own, is_density
from elmcvx.knowledge.raw import Text, read_raw
from elmcvx.knowledge.statements import Role, Statement, measured_statements, statements_of
from elmcvx.knowledge.tangents import tangent
from elmcvx.knowledge.variables import Variables
from elmcvx.labels import position
from elmcvx.tolerances import NEGLIGIBLE


@dataclass(frozen=True, eq=False)
class Densities:
    """All that sorting needs of a model. ``variables`` makes its CVXPY variables, if asked.

    ``unknowns`` are the user's variables on which the weights or the means depend.
    """

    names: tuple[Name, ...]
    counts: Array
    variables: Callable[[], Variables] | None
    unknowns: tuple[Any, ...] = ()

    @cached_property
    def shares(self) -> dict[Name, float]:
        """λ for each sampled density."""
        shares = (self.counts / self.counts.sum()).tolist()
        return {name: share for name, share in zip(self.names, shares) if share}

    @cached_property
    def homogeneous(self) -> LinearForm:
        """λ · z, with z = log λ − log ℓ + c."""
        terms = ((name, -share) for name, share in self.shares.items())
        shares = np.array([*self.shares.values()])
        return LinearForm((*terms, (SHIFT, 1.0)), float(shares @ np.log(shares)))


@dataclass(frozen=True, eq=False)
class Knowledge:
    """What is known, sorted.

    Attributes
    ----------
    given : the user's constraints in order, with parameters read; a raw one as its text.
    statements : all that they say, except for what is curved.
    cones : the convex constraints that only CVXPY can express, if there are any.
    gauges : our own equalities, λ · z = 0 and c = 0, for the shift and the scale if nothing in the
        convex problem feels them. They pick one optimum among equals, and claim nothing.
    are_cones_weighed : whether the curved constraints are left out of the convex problem.
    """

    given: tuple[Constraint | Text, ...]
    statements: tuple[Statement, ...]
    cones: Cones | None
    gauges: tuple[LinearForm, ...]
    are_cones_weighed: bool = False

    @cached_property
    def keys(self) -> tuple[Name, ...]:
        return tuple(dict.fromkeys(key for statement in self.statements for key in statement.keys))

    @cached_property
    def means(self) -> tuple[MeanOf, ...]:
        return tuple(key for key in self.keys if isinstance(key, MeanOf))

    @cached_property
    def own(self) -> tuple[Own, ...]:
        """c, and the entries of the user's variables that the statements mention."""
        return tuple(dict.fromkeys([SHIFT, *(key for key in self.keys if isinstance(key, Own))]))

    @property
    def curved(self) -> tuple[int, ...]:
        """The places of the constraints that are in the cones."""
        return tuple(owner for owner, _ in self.cones.handles) if self.cones else ()

    @property
    def around(self) -> set[int]:
        """The places of the constraints that are applied around the convex problem."""
        weighed = {s.owner for s in self.statements if s.role is Role.WEIGHED}
        return weighed.union(self.curved if self.are_cones_weighed else ())

    def describe(self, owners: Iterable[int]) -> str:
        return "; ".join(str(self.given[k]) for k in sorted(set(owners)) if k >= 0)


@not_too_deep()
def sort(knowledge: Any, densities: Densities) -> Knowledge:
    """Break the constraints into statements, and give each its role.

    Shape decides first: what is convex can be solved, and the rest must be weighed. Then whatever
    depends on an unsampled density, or on a scale that is set only later, is weighed too.
    """
    given = distinctly_written([now(constraint) for constraint in as_list(knowledge)])
    statements, raw = [], {}
    for owner, constraint in enumerate(given):
        if isinstance(constraint, cp.Constraint):
            raw[owner, 0] = constraint
            continue
        for statement in by_shape(constraint, owner, densities):
            if (convex := _for_cvxpy(statement, densities)) is None:
                statements.append(statement)
            else:
                raw[owner, statement.entry] = convex
    cones = None
    if raw:
        assert densities.variables is not None
        affine, cones = read_raw(raw, densities.variables(), densities.unknowns)
        statements += affine
    texts = tuple(Text.of(c) if isinstance(c, cp.Constraint) else c for c in given)
    found = Knowledge(given=texts, statements=tuple(statements), cones=cones, gauges=())
    return _beyond_the_solvers(found, densities)


def by_shape(constraint: Constraint, owner: int, densities: Densities) -> Iterator[Statement]:
    for name in set(constraint.names).difference(densities.shares):
        position(densities.names, name)
    known = [variable.id for variable in densities.unknowns]
    for key in keys_of(*expressions_in(constraint)):
        if isinstance(key, Own) and key.variable not in known:
            raise ConstraintError(
                f"{constraint} has a CVXPY variable on which no weight or mean depends. Write the "
                "whole constraint in CVXPY, on model.log_ell."
            )
    if isinstance(constraint, Homogeneous):
        yield Statement(owner, 0, densities.homogeneous, equal=True)
    elif isinstance(constraint, Measured):
        yield from measured_statements(constraint, owner)
    else:
        for entry, comparison in enumerate(entries_of(constraint)):
            if not isinstance(comparison, Unbounded):
                yield from statements_of(comparison, owner, entry)


def _for_cvxpy(statement: Statement, densities: Densities) -> Any:
    """Return a smooth bound on sampled constants as a CVXPY constraint, if it is plainly convex."""
    is_smooth_bound = not (statement.equal or statement.is_linear or statement.sides)
    if (
        is_smooth_bound
        and densities.variables
        and all(key in densities.shares for key in statement.keys)
        and (variables := densities.variables())
    ):
        return variables.convex(statement.residual)
    return None


def _slopes(statement: Statement) -> dict[Name, float]:
    """Return the gradient at a random point, which shows all that a statement can depend on."""
    if isinstance(statement.residual, LinearForm):
        return dict(statement.residual.terms)
    if statement.sides:  # The terms of a sum may be of any size, so each is given a random one.
        mixed = (
            (sign * weight, form)
            for sign, side in zip((1.0, -1.0), statement.sides)
            for weight, form in zip(_random_shares(len(side)), side)
        )
        return dict(LinearForm.total(mixed).terms)
    point = dict(zip(statement.keys, _random_shares(len(statement.keys))))
    slopes = tangent(statement.residual, point).slopes
    return slopes if slopes and np.isfinite([*slopes.values()]).all() else point


def _random_shares(count: int) -> list[float]:
    return np.random.default_rng(0).dirichlet(np.full(count, 5.0)).tolist()


def _feels(slopes: dict[Name, float], moves: Callable[[Name], bool]) -> bool:
    """Say whether a residual changes when all the unknowns that ``moves`` picks rise together."""
    own = [size for key, size in slopes.items() if is_density(key) or key == SHIFT]
    change = sum(size for key, size in slopes.items() if moves(key))
    return abs(change) > NEGLIGIBLE * max(map(abs, own), default=1.0)


def _beyond_the_solvers(knowledge: Knowledge, densities: Densities) -> Knowledge:
    """Leave to stage 7 what the solvers cannot see, and add the gauges that they then need."""
    names, statements = densities.names, knowledge.statements

    def cones_feel(*moved: Name) -> bool:
        return knowledge.cones is not None and knowledge.cones.feels({*moved})

    slopes = [_slopes(statement) for statement in statements]
    on_shift = [_feels(own, lambda key: key == SHIFT) for own in slopes]
    on_scale = [_feels(own, lambda key: is_density(key) or key == SHIFT) for own in slopes]
    is_later = [s.role is Role.WEIGHED for s in statements]
    cones_on_shift = cones_feel(SHIFT)
    cones_on_scale, are_cones_later = cones_feel(*names, SHIFT), False
    for row in np.flatnonzero(densities.counts == 0).tolist():
        touching = [k for k, own in enumerate(slopes) if own.get(names[row])]
        is_in_a_cone = cones_feel(names[row])
        if any(on_shift[k] for k in touching) or (is_in_a_cone and cones_on_shift):
            raise ConstraintError(
                f"Density {names[row]!r} is unsampled, so it has no z. Write these constraints on "
                "log_ell, or draw from it."
            )
        are_cones_later |= is_in_a_cone
        for k in touching:
            is_later[k] = True
    setting_scale = [k for k, s in enumerate(statements) if s.equal and on_scale[k]]
    if setting_scale and all(is_later[k] for k in setting_scale):
        if cones_on_scale and cones_on_shift:
            raise ConstraintError(
                "The scale is set by an unsampled density, a sum or a measurement, and so is not "
                "known until after the solve. Write the curved constraints on log_ell, not on z."
            )
        are_cones_later |= cones_on_scale
        is_later = [later or felt for later, felt in zip(is_later, on_scale)]
    gauges = [] if any(on_shift) or cones_on_shift else [densities.homogeneous]
    is_scale_felt = any(felt and not later for later, felt in zip(is_later, on_scale))
    if not is_scale_felt and (are_cones_later or not cones_on_scale):
        gauges.append(LinearForm.of(SHIFT))
    return replace(
        knowledge,
        statements=tuple(
            replace(statement, role=Role.WEIGHED) if later else statement
            for statement, later in zip(statements, is_later)
        ),
        gauges=tuple(gauges),
        are_cones_weighed=are_cones_later,
    )
