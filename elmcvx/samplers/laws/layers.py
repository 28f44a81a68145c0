"""A layer of insurance: what is paid of a loss, after a deductible and up to a limit."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from elmcvx.arguments import real
from elmcvx.arrays import Array
from elmcvx.errors import InputError
from elmcvx.samplers.laws.closed import AT_ATOM, GRAIN, Law
from elmcvx.samplers.laws.marginal import Marginal
from elmcvx.samplers.laws.reading import as_marginal


@dataclass(frozen=True)
class Layer(Law):
    """min((X − deductible)⁺, limit). It rises with X, so the two share their hazards."""

    loss: Marginal
    deductible: float
    limit: float

    def __post_init__(self) -> None:
        law = self.loss.law
        top = float(self.loss.hazard(self.deductible + self.limit))
        has_limit = self.deductible + self.limit < self.loss.high
        has_atoms = self.loss.grain or has_limit or self.loss.low < self.deductible
        object.__setattr__(self, "accuracy", law.accuracy)
        object.__setattr__(self, "reach", math.inf if top < law.reach else law.reach)
        object.__setattr__(self, "grain", GRAIN * self._spread if has_atoms else 0.0)
        object.__setattr__(self, "is_end_inferred", law.is_end_inferred and not has_limit)

    @cached_property
    def _spread(self) -> float:
        """The size of a payment, given that there is one."""
        paid = self.quantile(self.loss.hazard(self.deductible) + np.array([1.0, 5.0, 30.0]))
        return float(np.min(paid[paid > 0], initial=min(self.limit, 1e300))) if paid.any() else 1.0

    def _paid(self, losses: Array) -> Array:
        return np.clip(losses - self.deductible, 0.0, self.limit)

    @property
    def support(self) -> tuple[float, float]:
        low, high = self._paid(np.array([self.loss.low, self.loss.high])).tolist()
        return low, high

    def hazard(self, z: Array) -> Array:
        least = z - AT_ATOM * self.grain
        inside = self.loss.hazard(np.minimum(z, self.limit) + self.deductible)
        return np.where(least <= 0, 0.0, np.where(least > self.limit, np.inf, inside))

    def quantile(self, y: Array) -> Array:
        return self._paid(self.loss.quantile(y))

    def log_pdf(self, z: Array) -> Array:
        return self.loss.log_pdf(z + self.deductible)

    def from_normal(self, u: Array) -> Array:
        return self._paid(self.loss.from_normal(u))

    @property
    def has_dips(self) -> bool:
        return self.loss.law.has_dips

    def exposed(self, u: Array) -> Array:
        return self._paid(self.loss.exposed(u))


def layer(loss: Any, deductible: float = 0.0, limit: float | None = None) -> Marginal:
    """Return the law of min((X − deductible)⁺, limit), to use as a marginal or a severity.

    Parameters
    ----------
    loss : distribution
        One from ``scipy.stats``, an array of observations, or another layer.
        The law of X.
    deductible : float
        What is taken off each loss. A smaller loss pays 0, and still counts as a term.
    limit : float, optional
        The most that one loss pays.

    Returns
    -------
    distribution
        A law that any event takes.
    """
    try:
        marginal = as_marginal(loss)
    except InputError as error:
        raise InputError(f"The loss of a layer {error}") from error.__cause__
    taken = real(deductible, "deductible")
    most = math.inf if limit is None else real(limit, "limit")
    if not (math.isfinite(taken) and most > 0):
        raise InputError(
            f"A layer needs a finite deductible and a positive limit, not {taken:g} and {most:g}. "
            "The limit is the most that is paid, above the deductible."
        )
    label = f"layer({marginal.label}, deductible={taken:g}, limit={most:g})"
    return Marginal(Layer(marginal, taken, most), label=label)
