"""The thesis's schemes. Points are the terms x, shape (n, d), and weights are relative to f."""

import math
from dataclasses import dataclass

import numpy as np

from elmcvx.arrays import Array
from elmcvx.errors import InputError
from elmcvx.formulation.constraints import homogeneous
from elmcvx.formulation.terms import ell
from elmcvx.rare.events.event import SumExceeds, independent_sum, row_sums
from elmcvx.rare.schemes.scheme import Density, Origin, Scheme, indicator
from elmcvx.rare.thesis.variational import LowerBound, lower_bound, weibull_sum
from elmcvx.rare.tilting.conditioned import Conditioned
from elmcvx.rare.tilting.mixture import batch_for
from elmcvx.samplers.ordered import ordered_tail
from elmcvx.samplers.sums import heavy_mixture, lifted


@dataclass(frozen=True)
class _SumsAbove:
    """The ``Tail`` of draws that cover only S ≥ γ."""

    gamma: float

    def observe(self, points: Array) -> Array:
        return row_sums(points)[None]

    def log_weights(self, observed: Array, gammas: Array) -> Array:
        if gammas.min() < self.gamma:
            raise InputError(
                f"These draws cover only sums above {self.gamma:g}, not {gammas.min():g}. Estimate "
                "at the lowest threshold, or use method='auto'."
            )
        return indicator(observed >= gammas[:, None])


@dataclass(frozen=True)
class _Heavy:
    """f_1 of scheme A: f(x) · Σ 1{x_i ≥ γ}."""

    event: SumExceeds

    def log_weight(self, points: Array) -> Array:
        with np.errstate(divide="ignore"):
            return np.log(row_sums(points >= self.event.gamma))

    def sample(self, n: int, rng: np.random.Generator) -> Array:
        return heavy_mixture(self.event._inputs.marginals, self.event.gamma, n, rng)

    @property
    def log_constant(self) -> float:
        hazards = self.event._inputs.hazard(np.full(self.event.d, self.event.gamma))
        with np.errstate(under="ignore"):
            return float(np.logaddexp.reduce(-hazards))


@dataclass(frozen=True)
class _Tangent:
    """f_1 of scheme B: f on the region where the tangent bound already exceeds γ."""

    event: SumExceeds
    bound: LowerBound

    def log_weight(self, points: Array) -> Array:
        ranked = np.sort(self.event._inputs.hazard(points), axis=1)
        within = row_sums(points) >= self.event.gamma
        return indicator((ranked @ self.bound.slopes >= 1) & within)

    def sample(self, n: int, rng: np.random.Generator) -> Array:
        y = ordered_tail(self.bound.means, n, rng)
        return lifted(self.event._inputs.quantile(y), self.event.gamma)


def _origin(event: SumExceeds, method: str, pilot: int) -> Origin:
    return Origin(event, method, pilot, _SumsAbove(event.gamma), batch_for(event))


def scheme_a(event: SumExceeds, budget: int, rng: np.random.Generator, method: str = "A") -> Scheme:
    """Return scheme A, or "A3", which has no residual density."""
    target = Conditioned.of(independent_sum(event, f"Scheme {method}"), rng)
    pilot = max(min(5_000, budget // 8), 1)
    heavy, product = _Heavy(event), target.product(pilot, rng)
    densities = [Density("product", product.log_ratio, product.sample, 0.0)]
    if (log_heavy := heavy.log_constant) > -math.inf:  # Otherwise no term can reach γ alone.
        densities.insert(0, Density("heavy", heavy.log_weight, heavy.sample, log_heavy))
    if method == "A":
        residual = target.residual(rng)
        densities.append(Density("residual", residual.log_weight, residual.sample))
    densities.append(Density("target", target.log_weight, target.sample))
    n = 40_000 if method == "A" else 30_000
    return Scheme(densities, [homogeneous()], n=n, _origin=_origin(event, method, pilot))


def scheme_b(event: SumExceeds, rng: np.random.Generator) -> Scheme:
    """Return scheme B, whose solution is ℓ_target = ℓ_lower · n_target / hits."""
    weibull_sum(event, "Scheme B")
    lower, target = _Tangent(event, lower_bound(event)), Conditioned.of(event, rng)
    densities = [
        Density("lower", lower.log_weight, lower.sample, lower.bound.log_lower),
        Density("target", target.log_weight, target.sample),
    ]
    known = [homogeneous(), (ell("lower") <= ell("target")).with_label("variational lower bound")]
    return Scheme(densities, known, n=40_000, _origin=_origin(event, "B", 0))
