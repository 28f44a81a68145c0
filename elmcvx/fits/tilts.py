"""The density nearest to a given one, by Kullback–Leibler, that has some chosen means.

It has the log-weights log w + λ · h. With p the given density's masses, λ minimises the convex

    log Σ_j p_j exp(λ · h_j) − λ · targets + θ/2 Σ_k (σ_k λ_k)²,

so that E[h | tilted] + θ σ² λ = targets. The fit takes λ as an unknown in an unsampled density, and
those equations as knowledge. They are as many as λ has entries, so they change no other estimate.
"""

from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import Any

import cvxpy as cp
import numpy as np
from scipy.linalg import lapack
from scipy.optimize import minimize

from elmcvx.arguments import real
from elmcvx.arrays import Array, Name
from elmcvx.errors import ConstraintError, InputError
from elmcvx.fits.densities import holder, is_name, log_masses, require_weight, row_of
from elmcvx.fits.estimating import extend_for
from elmcvx.fits.linear import linear_parts
from elmcvx.formulation.members import with_members
from elmcvx.inference.analysis import Analysis
from elmcvx.inference.driver import from_premises
from elmcvx.knowledge.expressions import Expression, call, constant_of, fill_slots, keys_of, minus
from elmcvx.knowledge.forms import LinearForm, MeanOf, Own
from elmcvx.knowledge.raw import Text
from elmcvx.knowledge.statements import Role, Statement
from elmcvx.knowledge.term import broadcast, namings_of
from elmcvx.knowledge.terms import mean
from elmcvx.sample.observed import per_draw
from elmcvx.sample.readers import read_array
from elmcvx.sample.unknowns import Slopes, Unknown
from elmcvx.tolerances import CONIC, NO_VARIANCE
from elmcvx.weights import log_sum


@dataclass(frozen=True, eq=False)
class Dual:
    """The function that λ minimises. ``values`` has a row for each h, less its target."""

    log_masses: Array
    values: Array
    stiffness: Array

    @np.errstate(under="ignore")
    def masses(self, multipliers: Array) -> tuple[Array, float]:
        logs = self.log_masses + multipliers @ self.values
        return np.exp(logs - (total := float(log_sum(logs)))), total

    def value_and_gradient(self, multipliers: Array) -> tuple[float, Array]:
        (masses, total), pull = self.masses(multipliers), self.stiffness * multipliers
        return total + pull @ multipliers / 2, self.values @ masses + pull

    @np.errstate(under="ignore")
    def hessian(self, multipliers: Array) -> Array:
        masses = self.masses(multipliers)[0]
        root = (self.values - (self.values @ masses)[:, None]) * np.sqrt(masses)
        return root @ root.T + np.diag(self.stiffness)

    def minimiser(self) -> tuple[Array, Array]:
        """Return which means do not repeat others, and their λ."""
        _, pivots, rank, _ = lapack.dpstrf(self.hessian(0 * self.stiffness), tol=NO_VARIANCE)
        kept, found = np.sort(pivots[:rank] - 1), 0 * self.stiffness
        own = Dual(self.log_masses, self.values[kept], self.stiffness[kept])
        if rank:
            options = {"gtol": 1e-11, "initial_trust_radius": np.sqrt(rank), "maxiter": 100}
            found[kept] = minimize(
                own.value_and_gradient,
                found[kept],
                method="trust-exact",
                jac=True,
                hess=own.hessian,
                options=options,
            ).x
            # The values stop telling points apart before the gradient does, so one more step.
            hessian, gradient = own.hessian(found[kept]), own.value_and_gradient(found[kept])[1]
            sizes, ways = np.linalg.eigh(hessian)
            if sizes[0] < np.sqrt(NO_VARIANCE) * 1e-3:
                raise _outside(int(kept[np.abs(ways[:, 0]).argmax()]))
            found[kept] -= ways @ (gradient @ ways / sizes)
        if (gaps := np.abs(self.value_and_gradient(found)[1])).max() > CONIC:
            raise _outside(int(gaps.argmax()))
        return kept, found[kept]


def _outside(column: int) -> ConstraintError:
    return ConstraintError(
        f"No positive masses on the draws have these means: the targets lie outside the draws' "
        f"convex hull, or on its edge, most of all in column {column}. Drop that column, allow for "
        "error with std_error=, or draw from a density that reaches it."
    )


def tilt(
    analysis: Analysis,
    density: Any,
    values: Any,
    targets: Any,
    std_error: Any,
    theta: Any,
    name: Name,
    part: Name,
) -> Analysis:
    """Return the analysis with the tilted density, its λ, and the equations that fix that."""
    if callable(values):
        raise InputError("tilt takes the values themselves, with a row for each draw.")
    k, label = holder(analysis, density, part), analysis.premises.samples.labels
    matrix, means = analysis.parts[k].matrix, mean(values, name, part=label and label[k])
    forms, goals, errors = map(fill_slots, zip(*broadcast(means, targets, std_error)[0]))
    goals = _by_column(goals, forms)
    sigmas = np.array([constant_of(error) for error in errors], float)
    if not (np.all(sigmas >= 0) and 0 <= real(theta, "theta") < np.inf):
        raise InputError("std_error and theta must be numbers that are not negative.")
    keys: Any = [keys_of(form)[0] for form in forms]
    table = np.array([per_draw(matrix, key.values, "values", labels=key.labels) for key in keys])
    log_weights = require_weight(row_of(matrix, density), density)
    logs = log_masses(analysis, log_weights, k)
    if not np.isfinite(table[:, logs > -np.inf]).all():
        raise InputError(
            "values holds NaN or infinity where the density is positive; give numbers."
        )
    table[:, logs == -np.inf] = table[:, logs.argmax(), None]

    # Each mean is measured from its target, in units of its spread.
    gaps = table - linear_parts(extend_for(analysis, goals), goals)[0][:, None]
    spreads = np.abs(gaps) @ np.exp(logs) + sigmas
    spreads[spreads <= 1e-14 * np.abs(table).max(axis=1)] = np.inf  # It is constant, and on target.
    stiffness = theta * np.square(sigmas / spreads)
    kept, multipliers = Dual(logs, gaps / spreads[:, None], stiffness).minimiser()

    entries = tuple(map(partial(Own, cp.Variable().id), range(len(kept))))  # The id is new.
    slopes = Slopes(entries, table[kept] / spreads[kept, None])
    row = (log_weights + multipliers @ slopes.table)[None]
    matrix = matrix.extended(
        partial(read_array, row, None), (name,), {density: 1.0} if is_name(density) else None
    )
    if len(kept):
        unknowns = (Unknown(key, centre=value) for key, value in zip(entries, multipliers.tolist()))
        matrix = replace(
            matrix,
            unknowns=(*matrix.unknowns, *unknowns),
            slopes={**matrix.slopes, name: (*matrix.slopes.get(name, ()), slopes)},
        )
    equations = [
        call("add", minus(forms[j], goals[j]), LinearForm.of(key).scaled(stiffness[j] * spreads[j]))
        for j, key in zip(kept, entries)
    ]
    matrices = [matrix if j == k else own.matrix for j, own in enumerate(analysis.parts)]
    return _solve_again(analysis, matrices, equations, sigmas[kept], f"the means of {name!r}")


def _by_column(goals: tuple[Expression, ...], forms: tuple[Expression, ...]) -> tuple[Any, ...]:
    """Return targets that are the means of a frame's columns in the order of our own columns."""
    for ours, theirs in product(namings_of(forms), namings_of(goals)):
        if set(ours) == set(theirs):
            return tuple(goals[theirs.index(label)] for label in ours)
    return goals


def _solve_again(
    analysis: Analysis, matrices: list[Any], equations: list[Expression], errors: Array, text: str
) -> Analysis:
    """Solve on other matrices, with more equations, each of which may have an error of its own."""
    knowledge, given = analysis.premises.knowledge, Text(text)
    given.rows = max(len(equations), 1)
    statements = tuple(
        Statement(
            owner=len(knowledge.given),
            entry=entry,
            residual=equation,
            equal=True,
            role=Role.WEIGHED,
            errors=((entry, error),) if error else (),
        )
        for entry, (equation, error) in enumerate(zip(equations, errors.tolist()))
    )
    knowledge = replace(
        knowledge, given=(*knowledge.given, given), statements=knowledge.statements + statements
    )
    new = tuple(key for key in keys_of(*equations) if key not in analysis.coordinates.places)
    samples = analysis.premises.samples.with_matrices(replace(m, factors=None) for m in matrices)
    samples = with_members(samples, new).observing(tuple(k for k in new if isinstance(k, MeanOf)))
    return from_premises(replace(analysis.premises, samples=samples, knowledge=knowledge), "newton")
