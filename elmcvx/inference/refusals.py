"""Why no positive masses on the draws meet the knowledge: which statements, and for what reason."""

import numpy as np

from elmcvx.arrays import Array
from elmcvx.display.mathematics import TEXT
from elmcvx.errors import ConstraintError
from elmcvx.inference.belief import Belief
from elmcvx.inference.nearest import Nearest, multipliers_of_equations
from elmcvx.inference.premises import Premises
from elmcvx.knowledge.constraints import Rows
from elmcvx.knowledge.forms import LinearForm
from elmcvx.knowledge.statements import Statement
from elmcvx.knowledge.writing import written
from elmcvx.tolerances import CONIC

SLIGHT = 1e-3
"""A statement with less than this share of the largest force or gap is not named as a cause."""


def _refusal(premises: Premises, causes: list[Statement], reason: str) -> ConstraintError:
    knowledge, texts = premises.knowledge, {}
    for statement in (statement for statement in causes if statement.owner >= 0):
        given = knowledge.given[statement.owner]
        if isinstance(given, Rows) and given.label is None:
            given = given.rows[statement.entry]
        texts[statement.owner, statement.entry] = str(given)
    named = "; ".join(dict.fromkeys(texts.values())) or knowledge.describe(knowledge.curved)
    keys = {key for statement in causes for key in statement.keys}
    observed = (one for part in premises.samples.parts for one in part.matrix.observed)
    for one in (one for one in observed if one.is_unseen and one.key in keys):
        reason = (
            f"The values of {written(LinearForm.of(one.key), TEXT)} are {one.centre:g} at every "
            "draw, as those of an empty bin are. Merge it with a neighbour, or leave it out."
        )
    return ConstraintError(
        f"No positive masses on the draws meet {named or 'the ties between the parts'}, which lies "
        f"outside their convex hull. {reason}"
    )


def _chief(statements: tuple[Statement, ...], sizes: Array) -> list[Statement]:
    return [s for s, size in zip(statements, sizes) if size > SLIGHT * sizes.max()]


@np.errstate(invalid="ignore")
def _out_of_range(premises: Premises) -> list[Statement]:
    """Return the linear statements that no means within their values' ranges meet, each alone."""
    planes = premises.exact.linear
    ends = np.where(planes.rows == 0, 0.0, planes.rows * np.array(premises.ranges)[:, None])
    least, most = ends.min(axis=0).sum(axis=1), ends.max(axis=0).sum(axis=1)
    is_out = (least < most) & ((least >= planes.bounds) | planes.equal & (most <= planes.bounds))
    return [statement for statement, out in zip(premises.exact.statements, is_out) if out]


def beyond_the_hull(premises: Premises, prior: Belief, found: Nearest) -> ConstraintError | None:
    """Name the statements that are driving some masses to 0: those whose forces have grown most.

    Return None if they are all measurements, which can always be met at some price.
    """
    bounds = tuple(statement for statement in premises.exact.statements if not statement.equal)
    forces = np.abs(np.append(multipliers_of_equations(prior, premises, found), found.multipliers))
    causes = _out_of_range(premises) or _chief(premises.equations.statements + bounds, forces)
    if causes and not (causes := [statement for statement in causes if not statement.errors]):
        return None
    return _refusal(premises, causes, "Check the values, or draw from a density that reaches them.")


def require_reached(premises: Premises, prior: Belief, found: Nearest) -> None:
    """Refuse statements that are still broken at the maximum, since no masses change them."""
    y = found.held.belief.y
    planes = premises.exact.at(y)
    gaps = np.where(planes.equal, np.abs(planes.slack(y)), -planes.slack(y))
    if not gaps.max(initial=0.0) > 10 * CONIC:
        return
    causes, broken = (
        _chief(premises.exact.statements, gaps),
        planes.only(gaps > SLIGHT * gaps.max()),
    )
    # The combination of them that has no variance.
    mix = np.linalg.eigh(broken.rows @ prior.times(broken.rows))[1][:, 0]
    coordinates, reason = premises.coordinates, "Check the values."
    if all(statement.is_linear for statement in causes):
        slopes = mix @ broken.rows / coordinates.units
        size = slopes[np.abs(slopes).argmax()] or 1.0
        terms = [(key, round(float(a / size), 6)) for key, a in zip(coordinates.keys, slopes)]
        form = written(LinearForm(tuple(term for term in terms if term[1])), TEXT)
        value = slopes @ (coordinates.centres + coordinates.units * y) / size
        claim = value + mix @ broken.slack(y) / size
        reason = f"Whatever the masses, {form} is {value:.7g}, and not {claim:.7g}. {reason}"
    raise _refusal(premises, causes, reason)
