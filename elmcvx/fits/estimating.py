"""From a term to its estimate: reading the term, and finding the unknowns that it needs."""

from contextlib import suppress
from typing import Any

import cvxpy as cp
import numpy as np

from elmcvx.arrays import Name
from elmcvx.diagnostics import weights
from elmcvx.diagnostics.families import Coverage, doubt_about
from elmcvx.errors import ConstraintError, ElmWarning, emit
from elmcvx.fits import vectors
from elmcvx.fits.linear import delta_method, undetermined
from elmcvx.formulation.members import members_in
from elmcvx.inference.analysis import Analysis
from elmcvx.inference.estimates import Estimate, Estimates, correlation_of
from elmcvx.inference.extending import with_unknowns, without_unused
from elmcvx.inference.influences import Masses
from elmcvx.knowledge.expressions import Expression, fill_slots, keys_of, not_too_deep
from elmcvx.knowledge.families import Member
from elmcvx.knowledge.forms import LinearForm, MeanOf, Own, is_density
from elmcvx.knowledge.raw import linear_forms, model_of
from elmcvx.knowledge.term import Term, broadcast, namings_of
from elmcvx.labels import position


def expressions_of(term: Any) -> tuple[tuple[Expression, ...], bool]:
    """Return the entries of what is to be estimated, and whether it is a vector."""
    if isinstance(term, list | tuple) and term:
        entries = [expressions_of(one) for one in term]
        return tuple(entry for own, _ in entries for entry in own), True
    if isinstance(term, Term):
        rows, is_vector = broadcast(term)
        return fill_slots(tuple(entry for (entry,) in rows)), is_vector
    if not (isinstance(term, cp.Expression) and term.is_affine() and term.ndim <= 1):
        raise ConstraintError(
            f"Cannot estimate {term!r}. Give a term built from ell(), log_ell() and mean(), or an "
            "affine scalar or vector of CVXPY variables that the constraints determine."
        )
    return tuple(linear_forms([term], model_of(term))[0]), term.ndim == 1


def extend_for(analysis: Analysis, expressions: tuple[Expression, ...]) -> Analysis:
    """Return an analysis that has every unknown of these expressions."""
    keys, places = keys_of(*expressions), analysis.coordinates.places
    for key in (key for key in keys if key not in places):
        if is_density(key) and not isinstance(key, Member):
            position(analysis.names, key)
        if isinstance(key, Own):
            raise undetermined(analysis, LinearForm.of(key))
    return with_unknowns(analysis, keys)


@not_too_deep()
def estimate(analysis: Analysis, term: Any) -> Any:
    """Return an ``Estimate`` of a scalar term, or ``Estimates`` of a vector."""
    expressions, is_vector = expressions_of(term)
    keys = keys_of(*expressions)
    found = None
    if vectors.is_long(analysis, keys):
        found = vectors.estimated_by_influences(analysis, expressions)
    if found:
        each, covariance, doubts = found
    else:
        analysis = extend_for(without_unused(analysis, keys), expressions)
        each, rows = delta_method(analysis, expressions)
        doubts = doubts_of(analysis, keys)
        covariance = analysis.spread.covariance(rows) if is_vector else np.zeros(0)
    emit(doubts[:1])
    if not is_vector:
        return each[0]
    return Estimates(tuple(each), correlation_of(covariance), namings_of(expressions))


def of_unknowns(analysis: Analysis) -> dict[str, Estimate]:
    """Return the user's unknowns by symbol. One that a constant absorbs has no estimate."""
    found = {}
    for key in analysis.premises.samples.unknowns:
        if isinstance(key, Own) and key.symbol:
            with suppress(ConstraintError):
                found[key.symbol] = delta_method(analysis, (LinearForm.of(key),))[0][0]
    return found


def doubts_of(analysis: Analysis, keys: tuple[Name, ...]) -> list[ElmWarning]:
    """Return the warnings about the means and the family among these unknowns."""
    coverage: dict[Name, Coverage] = {}
    for part in analysis.parts:
        if members := [member for member in members_in(keys) if member in part.matrix.names]:
            masses = Masses.of(part)
            coverage |= {member: Coverage.of(masses(member)[0]) for member in members}
    found = doubt_about(coverage)
    for part in analysis.parts if any(isinstance(key, MeanOf) for key in keys) else ():
        observed = enumerate(part.matrix.observed, len(part.matrix.names))
        if places := [place for place, mean in observed if mean.key in keys]:
            found += weights.of_means(part, places)
    return found
