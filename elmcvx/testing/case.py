"""What a check is given, and the two things that it can test."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import wraps
from typing import Any

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from elmcvx.arrays import Array, Name
from elmcvx.errors import InputError
from elmcvx.fits.fit import Fit, analysis_of
from elmcvx.formulation import objective
from elmcvx.knowledge.constraints import Constraint, as_list
from elmcvx.knowledge.forms import keys_of_variable
from elmcvx.knowledge.raw import linear_forms
from elmcvx.model import Model, sample_of, solve_quietly
from elmcvx.sample.observed import per_draw
from elmcvx.testing.restating import restated


@dataclass(frozen=True, eq=False)
class Case:
    """A weight matrix, and what is known. Raw CVXPY constraints need the ``source`` they are on.

    ``offsets`` says by how much the log-weights of each density now exceed the source's. With
    ``unknowns``, a CVXPY vector of k entries, the log-weights are ``log_weights + slopes @
    unknowns``, where ``slopes`` has the shape (s, n, k).
    """

    log_weights: Array
    counts: Array
    names: Sequence[Name]
    knowledge: Sequence[Any] = ()
    source: Model | None = None
    chains: Array | None = None
    offsets: Mapping[Name, float] = field(default_factory=dict)
    unknowns: Any = None
    slopes: Array | None = None

    @classmethod
    def of(cls, model: Model, knowledge: Any = ()) -> "Case":
        sample = sample_of(model)
        given = restated(as_list(knowledge), values=lambda k: sample.evaluated.get(k, k.values))
        # A case has its columns grouped by density.
        given = restated(
            given,
            values=lambda k: per_draw(sample.matrix, k.values, "values", labels=k.labels),
        )
        log_weights, chains = sample.matrix.grouped(model.log_weights), sample.matrix.chains
        case = cls(log_weights, model.counts, model.names, tuple(given), model, chains)
        if not sample.variables:
            return case
        keys: list[Name] = [
            key for variable in sample.variables for key in keys_of_variable(variable)
        ]
        slopes = np.zeros((*log_weights.shape, len(keys)))
        for name, (own,) in sample.matrix.slopes.items():
            slopes[model.names.index(name)][:, [*map(keys.index, own.keys)]] = own.table.T
        unknowns = cp.hstack([cp.vec(variable, order="F") for variable in sample.variables])
        return replace(case, unknowns=unknowns, slopes=slopes)

    @property
    def order(self) -> Array:
        """Where each of the model's unknowns is among ``unknowns``."""
        if self.slopes is None:
            return np.zeros(0, int)
        keys = [form.terms[0][0] for form in linear_forms([self.unknowns], None)[0]]
        return np.array([*map(keys.index, sample_of(self.model()).matrix.point)])

    def at(self, values: Array) -> Array:
        """Return the log-weights at some values of any unknowns."""
        return self.log_weights if self.slopes is None else self.log_weights + self.slopes @ values

    def model(self) -> Model:
        """Return the case's model, which also takes raw constraints on the source's variables."""
        rows: Any = self.log_weights
        if self.slopes is not None:
            rows = [row + own @ self.unknowns for row, own in zip(rows, self.slopes)]
        model = Model(rows, self.counts, self.names, self.chains)
        if self.source and not all(isinstance(c, Constraint) for c in self.knowledge):
            theirs = self.source.z.model
            moved = [self.offsets.get(name, 0.0) for name in theirs.names]
            model.z.model.origins[theirs] = theirs.log_shares + moved
        return model

    def fit(self, solver: str = "auto") -> Fit:
        """Solve, without issuing the warnings that so small a sample earns."""
        return solve_quietly(self.model(), self.knowledge, solver)

    def unknowns_in(self, fit: Fit) -> Array:
        """Return a fit's estimates of the unknowns, of which there may be none."""
        return np.zeros(0) if self.slopes is None else fit.estimate(self.unknowns).value

    def random_z(self, rng: np.random.Generator) -> Array:
        """Return a z for the sampled densities, and then any unknowns, all near the solution."""
        fit = self.fit()
        z = np.append(fit.z[self.counts > 0], self.unknowns_in(fit))
        return z + 2 * rng.standard_normal(len(z))


Objective = Callable[[Case, Array], float]
"""D(z)/n, given the z of the sampled densities, followed by any unknowns."""
Solve = Callable[[Case], ArrayLike]
"""log ℓ in the order of the names; up to a common constant if the knowledge sets no scale."""


def takes_a_model(check: Callable[..., None]) -> Callable[..., None]:
    """Let a check be given a ``Model``, which stands for a case with no constraints."""

    @wraps(check)
    def checked(case: Any, *arguments: Any, **options: Any) -> None:
        if not isinstance(case, Case | Model):
            raise InputError(f"Check a Model or Case.of(model, knowledge), not {type(case)}.")
        check(Case.of(case) if isinstance(case, Model) else case, *arguments, **options)

    return checked


def our_objective(case: Case, z: Array) -> float:
    matrix, s = sample_of(case.model()).matrix, np.count_nonzero(case.counts)
    return objective.value(matrix.at(z[s:][case.order] / matrix.units), z[:s])


def our_solve(case: Case) -> Array:
    return analysis_of(case.fit()).log_ell


def require(holds: Any, message: str) -> None:
    if not holds:
        raise AssertionError(message)


def require_same(
    case: Case, first: ArrayLike, second: ArrayLike, what: str, tolerance: float = 1e-6
) -> None:
    """Require two vectors of log ℓ to agree, or their ratios to if the case has no scale."""
    one, other = np.asarray(first, float), np.asarray(second, float)
    fit = case.fit()
    analysis = analysis_of(fit)
    if analysis.premises.cones or analysis.is_weighed:
        tolerance = max(tolerance, 2e-4)  # Clarabel, and the rounds around a solve, stop sooner.
    if not fit.has_scale:
        row = np.flatnonzero(case.counts)[0]
        one, other = one - one[row], other - other[row]
    require(np.allclose(one, other, 1e-12, tolerance), f"{what}: log ℓ is {other}, not {one}.")
