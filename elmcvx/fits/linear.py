"""The value of any term, with its error by the delta method and an interval that follows its shape.

A term f is linear in y to first order, and that linear part has Student's interval. The term's own
interval is all that f takes along the line y + t Σ∇f, as t runs over the linear part's. It depends
only on the function, not on its spelling, and never leaves the function's range.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from elmcvx.arrays import Array, Name
from elmcvx.diagnostics.rounding import eaten_by_rounding, rounding_errors
from elmcvx.display.mathematics import TEXT
from elmcvx.errors import ConstraintError, emit
from elmcvx.inference.analysis import Analysis
from elmcvx.inference.estimates import Estimate, Mapped, chance_within
from elmcvx.inference.requirements import require_linked
from elmcvx.knowledge.expressions import Expression, keys_of
from elmcvx.knowledge.forms import LinearForm, Own, is_density
from elmcvx.knowledge.tangents import Point, exp, tangent
from elmcvx.knowledge.writing import distinctly, written
from elmcvx.tolerances import CONIC, DISTINCT

NO_SCALE = (
    "No constant is known, so the draws give only ratios. Add a constraint such as "
    "ell(name) == 1, or use log_ratio(a, b). An inequality does not set the scale."
)

NEVER_SEEN = -1e5
"""Stands, inside a function, for the log of a constant that is estimated as 0."""


@dataclass(frozen=True, eq=False)
class Path:
    """An expression along a line through the estimate. Each mean stops at the end of its range."""

    expression: Expression
    point: Point
    direction: Point
    ranges: dict[Name, tuple[float, float]]

    def __call__(self, t: float) -> float:
        moved = {key: value + t * self.direction[key] for key, value in self.point.items()}
        moved |= {key: min(max(moved[key], low), high) for key, (low, high) in self.ranges.items()}
        return tangent(self.expression, moved).value


def linear_parts(
    analysis: Analysis, expressions: tuple[Expression, ...]
) -> tuple[Array, Array, Array]:
    """Return each expression's value, and its gradient in y as a unit row times a length."""
    point = _finite_point(analysis, keys_of(*expressions))
    tangents = [
        tangent(e, analysis.point if isinstance(e, LinearForm) else point) for e in expressions
    ]
    rows = analysis.coordinates.rows([own.slopes.items() for own in tangents])
    lengths = np.hypot.reduce(rows, axis=1)
    rows /= np.where(lengths > 0, lengths, 1.0)[:, None]
    for expression, own, row in zip(expressions, tangents, rows):
        if row[analysis.unseen].any():
            continue
        if math.isnan(own.height) or not np.isfinite(row).all():
            raise undefined(expression)
        if np.abs(row @ analysis.belief.loose).max(initial=0.0) > DISTINCT:
            raise undetermined(analysis, expression)
    sizes = [
        exp(math.log(length) + own.log_size) if length else 0.0
        for length, own in zip(lengths, tangents)
    ]
    return np.array([own.value for own in tangents]), rows, np.array(sizes)


def _finite_point(analysis: Analysis, keys: tuple[Name, ...]) -> Point:
    point = analysis.point
    return {key: NEVER_SEEN if point[key] == -math.inf else point[key] for key in keys}


def undefined(expression: Expression) -> ConstraintError:
    return ConstraintError(
        f"{written(expression, TEXT)} is not defined at the estimate: it takes the log or root of "
        "what is not positive, or divides by 0."
    )


def undetermined(analysis: Analysis, expression: Expression) -> ConstraintError:
    if any(isinstance(key, Own) for key in keys_of(expression)):
        return ConstraintError(
            "The constraints do not determine this CVXPY variable. It must stand in equalities "
            "with model.log_ell that leave it one value; an intercept also needs a known constant."
        )
    require_linked(analysis.premises.samples, analysis.belief)
    return ConstraintError(f"{written(expression, TEXT)} depends on the scale. {NO_SCALE}")


def delta_method(
    analysis: Analysis, expressions: tuple[Expression, ...]
) -> tuple[list[Estimate], Array]:
    """Return the estimates of expressions in the analysis's own unknowns, with unit gradients."""
    values, rows, lengths = linear_parts(analysis, expressions)
    inner = analysis.spread.estimates(rows, np.zeros(len(rows)))
    for k, rounding in enumerate(rounding_errors(analysis, rows).tolist()):
        if rounding > (error := inner[k].std_error) / 2 > 0:
            inner[k] = Estimate(0.0, math.hypot(error, rounding), inner[k].dof)
            if rounding * lengths[k] > CONIC * abs(values[k]):
                emit([eaten_by_rounding(written(distinctly(expressions)[k], TEXT))])
    found: list[Estimate] = []
    for expression, value, row, length, linear in zip(
        expressions, values.tolist(), rows, lengths.tolist(), inner
    ):
        if not isinstance(expression, LinearForm):
            found.append(_along_its_line(analysis, expression, value, row, length, linear))
        elif ends := _two_values(analysis, expression):
            found.append(chance_within(ends, value, linear * length))
        elif math.isfinite(value):
            found.append(_within_range(analysis, expression, linear * length + value))
        else:
            found.append(Estimate(value, math.inf))
    return found, rows


def _two_values(analysis: Analysis, form: LinearForm) -> tuple[float, float] | None:
    """Return the least and the greatest of a term, if it is the mean of an indicator."""
    for one in (one for part in analysis.parts for one in part.matrix.observed):
        if len(form.terms) == 1 and one.is_binary and one.key == form.terms[0][0]:
            low, high = sorted(form.constant + form.terms[0][1] * end for end in one.range)
            return low, high
    return None


def _within_range(analysis: Analysis, form: LinearForm, found: Estimate) -> Estimate:
    """Work out a linear term's limits again from the means' ranges, so that 0 is not −1e-18."""
    ranges = _ranges(analysis, keys_of(form))
    ends = [
        sorted(size * end for end in ranges.get(key, (-math.inf, math.inf)))
        for key, size in form.terms
    ]
    low, high = (form.constant + sum(pair[side] for pair in ends) for side in (0, 1))
    return replace(found, limits=(max(found.limits[0], low), min(found.limits[1], high)))


def _ranges(analysis: Analysis, keys: tuple[Name, ...]) -> dict[Name, tuple[float, float]]:
    """Return the range of each mean among the keys, in the user's units."""
    observed = (observed for part in analysis.parts for observed in part.matrix.observed)
    wanted = set(keys)
    return {one.key: one.range for one in observed if one.key in wanted}


def _along_its_line(
    analysis: Analysis,
    expression: Expression,
    value: float,
    row: Array,
    length: float,
    linear: Estimate,
) -> Estimate:
    keys, coordinates = keys_of(expression), analysis.coordinates
    if math.isinf(linear.std_error) and not all(map(is_density, keys)):
        return Estimate(value, math.inf)
    pull = analysis.belief.times(row[None])[:, 0] if 0 < linear.std_error < math.inf else row
    direction = (pull / (row @ pull) if row @ pull > 0 else row) * coordinates.units
    path = Path(
        expression,
        point=_finite_point(analysis, keys),
        direction={key: float(direction[coordinates.places[key]]) for key in keys},
        ranges=_ranges(analysis, keys),
    )
    error = linear.std_error * length if 0 < linear.std_error < math.inf else linear.std_error
    return Mapped(value, error, linear.dof, inner=linear, path=path)
