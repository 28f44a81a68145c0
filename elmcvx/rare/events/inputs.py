"""The joint distribution of an event's inputs: marginals, tied by a copula."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import stats
from scipy.special import ndtri_exp

from elmcvx.arguments import real
from elmcvx.arrays import Array, Name
from elmcvx.errors import InputError
from elmcvx.rare.events.copulas import checked_correlation
from elmcvx.samplers.laws.columns import Columns
from elmcvx.samplers.laws.marginal import Marginal
from elmcvx.samplers.laws.reading import standard_form

NOTICEABLE = 0.01
"""The share of the probability, and of the hits, from which untrusted inputs earn a warning."""


@dataclass(frozen=True, eq=False)
class Inputs:
    """d marginals, with the correlation matrix of their copula, and its ``dof`` if it is Student's.

    Each method takes points of shape (n, d).
    """

    marginals: tuple[Marginal, ...]
    correlation: Array | None = None
    dof: float | None = None

    @classmethod
    def of(cls, columns: Columns, correlation: Any = None, dof: Any = None) -> "Inputs":
        """Check and convert what the user gave."""
        marginals = columns.marginals
        matrix = None if correlation is None else checked_correlation(correlation, columns)
        if matrix is not None and not np.any(matrix - np.diag(np.diag(matrix))):
            matrix = None
        if dof is not None and not real(dof, "dof") > 0:
            raise InputError(f"dof must be positive, not {dof!r}.")
        return cls(
            marginals,
            matrix,
            None if dof is None or dof == np.inf or len(marginals) == 1 else float(dof),
        )

    @property
    def are_independent(self) -> bool:
        return self.correlation is None and self.dof is None

    @property
    def size(self) -> int:
        """How many standard normals make a point. Student's copula takes one for its divisor."""
        return self.d + (self.dof is not None)

    @property
    def d(self) -> int:
        return len(self.marginals)

    @cached_property
    def groups(self) -> tuple[tuple[Marginal, Array], ...]:
        """Each distinct marginal, with the inputs that have it."""
        members: dict[Marginal, list[int]] = {}
        for k, marginal in enumerate(self.marginals):
            members.setdefault(marginal, []).append(k)
        return tuple((marginal, np.array(where)) for marginal, where in members.items())

    @property
    def accuracy(self) -> float:
        return max(marginal.law.accuracy for marginal, _ in self.groups)

    def _each(self, method: str, points: Array) -> Array:
        if len(self.groups) == 1:
            return getattr(self.marginals[0], method)(points)
        result = np.empty_like(points, dtype=float)
        for marginal, where in self.groups:
            result[..., where] = getattr(marginal, method)(points[..., where])
        return result

    def hazard(self, x: Array) -> Array:
        return self._each("hazard", x)

    def quantile(self, y: Array) -> Array:
        return self._each("quantile", y)

    @cached_property
    def _spectrum(self) -> tuple[Array, Array]:
        assert self.correlation is not None
        return np.linalg.eigh(self.correlation)

    @cached_property
    def _root(self) -> Array:
        sizes, ways = self._spectrum
        return (ways * np.sqrt(np.where(sizes > 1e-12, sizes, 0.0))) @ ways.T

    def _student(self, name: str) -> Marginal:
        return Marginal(*standard_form(name, (self.dof,)))

    def from_normal(self, u: Array) -> Array:
        """Map independent standard normals, shape (n, size), to the inputs."""
        if self.are_independent:
            return self._each("exposed", u)
        z = u[:, : self.d] if self.correlation is None else u[:, : self.d] @ self._root
        if self.dof is None:
            return self._each("from_normal", z)
        divisors = np.sqrt(
            np.maximum(self._student("chi2").from_normal(-u[:, -1:]), 1e-300) / self.dof
        )
        return self._each("from_logit", self._student("t").logit(z / divisors))

    def own_slopes(self, slopes: Array) -> Array:
        """Turn slopes along the independent normals into those along each input's normal score."""
        slopes = slopes[:, : self.d]
        return slopes if self.correlation is None else slopes @ np.linalg.pinv(self._root)

    def to_normal(self, x: Array) -> Array:
        """Return each input's own normal score."""
        return -ndtri_exp(-np.clip(self.hazard(x), 1e-300, 1e300))

    def unmapped(self, x: Array) -> Array:
        """Return normals that ``from_normal`` takes to x, as far as any do."""
        z = self.to_normal(x).clip(-38, 38)
        rest = np.zeros((len(x), self.size - self.d))
        if any(marginal.grain for marginal, _ in self.groups):
            # An atom is given the middle of its own range of normal scores.
            above = self.to_normal(np.nextafter(x, np.inf)).clip(-38, 38)
            z = np.clip(0.0, z + (step := np.minimum((above - z) / 2, 0.3)), above - step)
        if self.dof is not None:
            divisor = np.sqrt(self._student("chi2").from_normal(rest) / self.dof)
            z = self._student("t").from_normal(z) * divisor
        return np.hstack([z if self.correlation is None else z @ np.linalg.pinv(self._root), rest])

    def untrusted(self, hits: Array, depth: float, labels: tuple[Name, ...]) -> str | None:
        """Say so if many ``hits``, of an event at exp(−depth), are rounded or extrapolated."""
        for marginal, where in self.groups:
            if marginal.law.has_dips and not self.are_independent:
                return (
                    f"Input {labels[where[0]]} has a rare value between common ones. Under a "
                    "copula it cannot be moved to a tail, so the search may have missed it."
                )
            for side, end in zip((-1.0, 1.0), marginal.trusted):
                if math.isinf(end):
                    continue
                beyond = side * hits[:, where] >= side * end
                chance = np.log(len(where)) - np.logaddexp(0.0, side * marginal.logit(end))
                many = beyond.any(axis=1).sum() > NOTICEABLE * len(hits)
                if many and chance > np.log(NOTICEABLE) - depth:
                    label = labels[where[beyond.sum(axis=0).argmax()]]
                    return (
                        f"The answer rests on input {label}, "
                        f"{marginal.label}, beyond {end:.6g}. There they round to the end of their "
                        "range or their tail is extrapolated, and the error bar omits that. Give "
                        "the input its own distribution, and do not transform it in the score."
                    )
        return None

    def log_pdf(self, x: Array) -> Array:
        """Return the log of the joint density, shape (n,)."""
        for marginal in (m for m, _ in self.groups if m.grain and not m.step):
            raise InputError(
                f"{marginal.label} has atoms beside its continuous part, and so no density. Use "
                "method='auto'."
            )
        total = self._each("log_pdf", x).sum(axis=1)
        if self.are_independent:
            return total
        sizes, ways = (
            (np.ones(self.d), np.eye(self.d)) if self.correlation is None else self._spectrum
        )
        if sizes[0] <= 1e-12 or any(marginal.step for marginal, _ in self.groups):
            raise InputError(
                "A singular correlation matrix, or a copula of discrete inputs, has no density. "
                "Use method='auto'."
            )
        if self.dof is None:
            u = self.to_normal(x)
            return total - (np.square(u @ ways) @ (1 / sizes - 1) + np.log(sizes).sum()) / 2
        t = self._student("t").from_logit(self._each("logit", x))
        joint = stats.multivariate_t(shape=ways * sizes @ ways.T, df=self.dof).logpdf(t)
        return total + joint - stats.t(self.dof).logpdf(t).sum(axis=1)
