"""The thesis's schemes. Points are the terms x, shape (n, d), and weights are relative to f."""

import math
from dataclasses import dataclass, field

import numpy as np

from elmcvx.arrays import Array
from elmcvx.errors import InputError
from elmcvx.knowledge.constraints import homogeneous
from elmcvx.knowledge.terms import ell
from elmcvx.rare.events.sums import SumExceeds, independent_sum, row_sums
from elmcvx.rare.schemes.family import Family
from elmcvx.rare.schemes.plan import Request
from elmcvx.rare.schemes.scheme import Density, Scheme, indicator
from elmcvx.rare.thesis.variational import LowerBound, lower_bound, weibull_sum
from elmcvx.rare.tilting.conditioned import ConditionedSum
from elmcvx.rare.tilting.mixture import batch_for
from elmcvx.samplers.proposals.ordered import ordered_tail
from elmcvx.samplers.proposals.sums import heavy_mixture, lifted


@dataclass(frozen=True)
class _Heavy:
    """f_1 of scheme A: f(x) · Σ 1{x_i ≥ γ}."""

    event: SumExceeds

    def log_weight(self, points: Array) -> Array:
        with np.errstate(divide="ignore"):
            return np.log(row_sums(points >= self.event.level))

    def sample(self, n: int, rng: np.random.Generator) -> Array:
        return heavy_mixture(self.event.inputs.marginals, self.event.level, n, rng)

    @property
    def log_constant(self) -> float:
        hazards = self.event.inputs.hazard(np.full(self.event.d, self.event.level))
        with np.errstate(under="ignore"):
            return float(np.logaddexp.reduce(-hazards))


@dataclass(frozen=True)
class _Tangent:
    """f_1 of scheme B: f on the region where the tangent bound already exceeds γ."""

    event: SumExceeds
    bound: LowerBound

    def log_weight(self, points: Array) -> Array:
        ranked = np.sort(self.event.inputs.hazard(points), axis=1)
        within = row_sums(points) >= self.event.level
        return indicator((ranked @ self.bound.slopes >= 1) & within)

    def sample(self, n: int, rng: np.random.Generator) -> Array:
        y = ordered_tail(self.bound.means, n, rng)
        return lifted(self.event.inputs.quantile(y), self.event.level)


@dataclass(frozen=True, eq=False)
class _Thesis(Family):
    """Draws that cover only S ≥ γ."""

    event: SumExceeds = field()

    @property
    def batch(self) -> int:
        return batch_for(self.event)

    def observe(self, points: Array) -> Array:
        return row_sums(points)[None]

    def at_levels(self, observed: Array, gammas: Array) -> Array:
        if gammas.min() < self.event.level:
            raise InputError(
                f"These draws cover only sums above {self.event.level:g}, not {gammas.min():g}. "
                "Estimate at the lowest threshold, or use method='auto'."
            )
        return indicator(observed >= gammas[:, None])


class SchemeA(_Thesis):
    method = "A"
    has_residual, n = True, 40_000

    @classmethod
    def pilot(cls, request: Request) -> Scheme:
        event = independent_sum(request.event, f"Scheme {cls.method}")
        rng = request.rng
        target = ConditionedSum.of(event, rng)
        pilot = max(min(5_000, request.budget // 8), 1)
        heavy, product = _Heavy(event), target.product(pilot, rng)
        densities = [Density("product", product.log_ratio, product.sample, 0.0)]
        if (log_heavy := heavy.log_constant) > -math.inf:  # Otherwise no term can reach γ alone.
            densities.insert(0, Density("heavy", heavy.log_weight, heavy.sample, log_heavy))
        if cls.has_residual:
            residual = target.residual(rng)
            densities.append(Density("residual", residual.log_weight, residual.sample))
        densities.append(Density("target", target.log_weight, target.sample))
        return Scheme(densities, [homogeneous()], n=cls.n, family=cls(event, pilot))


class SchemeA3(SchemeA):
    method = "A3"
    has_residual, n = False, 30_000


class SchemeB(_Thesis):
    """Its solution is ℓ_target = ℓ_lower · n_target / hits."""

    method = "B"

    @classmethod
    def pilot(cls, request: Request) -> Scheme:
        weibull_sum(event := independent_sum(request.event, "Scheme B"), "Scheme B")
        lower = _Tangent(event, lower_bound(event))
        target = ConditionedSum.of(event, request.rng)
        densities = [
            Density("lower", lower.log_weight, lower.sample, lower.bound.log_lower),
            Density("target", target.log_weight, target.sample),
        ]
        bound = (ell("lower") <= ell("target")).with_label("variational lower bound")
        return Scheme(densities, [homogeneous(), bound], n=40_000, family=cls(event))
