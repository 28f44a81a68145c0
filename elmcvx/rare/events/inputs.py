"""The joint distribution of an event's inputs: marginals, tied by a Gaussian copula."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtri_exp

from elmcvx.arguments import floats
from elmcvx.arrays import Array
from elmcvx.errors import InputError
from elmcvx.samplers.laws.marginal import Marginal, as_marginal

NOTICEABLE = 0.01
"""The share of the probability, and of the hits, from which untrusted inputs earn a warning."""


@dataclass(frozen=True, eq=False)
class Inputs:
    """d marginals, and their correlation matrix in normal space unless they are independent.

    Each method takes points of shape (n, d).
    """

    marginals: tuple[Marginal, ...]
    correlation: Array | None = None

    @classmethod
    def of(cls, marginals: Any, correlation: Any = None) -> "Inputs":
        """Check and convert what the user gave."""
        if isinstance(marginals, str) or not isinstance(marginals, Iterable):
            raise InputError(
                "marginals must be a list with one distribution per input: [dist] * d."
            )
        given = list(marginals)
        converted: dict[int, Marginal] = {}
        for k, item in enumerate(given):
            try:
                converted[id(item)] = converted.get(id(item)) or as_marginal(item)
            except InputError as error:
                raise InputError(f"Marginal {k} {error}") from error.__cause__
        if not given:
            raise InputError("marginals is empty; give one distribution for each input.")
        return cls(tuple(converted[id(m)] for m in given), _checked(correlation, len(given)))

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

    def from_normal(self, u: Array) -> Array:
        """Map independent standard normals to the inputs."""
        return self._each("from_normal", u if self.correlation is None else u @ self._root)

    def untrusted(self, hits: Array, depth: float) -> str | None:
        """Say so if many ``hits``, of an event at exp(−depth), are rounded or extrapolated."""
        for marginal, where in self.groups:
            for side, end in zip((-1.0, 1.0), marginal.trusted):
                beyond = side * hits[:, where] >= side * end
                chance = np.log(len(where)) - np.logaddexp(0.0, side * marginal.logit(end))
                many = beyond.any(axis=1).sum() > NOTICEABLE * len(hits)
                if many and chance > np.log(NOTICEABLE) - depth:
                    return (
                        f"The answer rests on input {where[beyond.sum(axis=0).argmax()]}, "
                        f"{marginal.label}, beyond {end:.6g}. There they round to the end of their "
                        "range or their tail is extrapolated, and the error bar omits that. Give "
                        "the input a marginal in which this tail is far from any end."
                    )
        return None

    def log_pdf(self, x: Array) -> Array:
        """Return the log of the joint density, shape (n,)."""
        total = self._each("log_pdf", x).sum(axis=1)
        if self.correlation is None:
            return total
        sizes, ways = self._spectrum
        if sizes[0] <= 1e-12:
            raise InputError("A singular correlation matrix has no density. Use method='auto'.")
        u = -ndtri_exp(-np.clip(self.hazard(x), 1e-300, 1e300))
        return total - (np.square(u @ ways) @ (1 / sizes - 1) + np.log(sizes).sum()) / 2


def _checked(correlation: Any, d: int) -> Array | None:
    if correlation is None:
        return None
    matrix = floats(correlation, "correlation")
    if matrix.shape != (d, d):
        raise InputError(
            f"correlation has shape {matrix.shape}, but there are {d} marginals. Give a {d} × {d} "
            f"matrix; one ρ for all pairs is ρ + (1 - ρ) * np.eye({d})."
        )
    if not np.isfinite(matrix).all() or np.abs(matrix - matrix.T).max() > 1e-7:
        raise InputError("correlation must be finite and symmetric; try (R + R.T) / 2.")
    if np.abs(np.diag(matrix) - 1).max() > 1e-7:
        raise InputError(
            "correlation must have ones on its diagonal. For a covariance matrix, divide by the "
            "standard deviations and put those in the marginals."
        )
    matrix = (matrix + matrix.T) / 2
    if (least := np.linalg.eigvalsh(matrix)[0]) < -1e-7:
        raise InputError(
            f"correlation is not positive semidefinite: its least eigenvalue is {least:.3g}. "
            "Shrink it towards the identity, (1 - a) * R + a * np.eye(d)."
        )
    matrix.flags.writeable = False
    return matrix if np.any(matrix - np.diag(np.diag(matrix))) else None
