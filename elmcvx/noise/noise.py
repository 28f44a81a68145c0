"""The covariance Ω of the noise, kept in parts so that we know how well it is itself known."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy.special import chdtr

from elmcvx.arrays import Array

FEW_DOF, UNLUCKY = 15, 1e-4
"""With fewer degrees of freedom, a variance is put down to chance if it has at least this one."""


@dataclass(frozen=True, eq=False)
class Factor:
    """An F, for the covariance FᵀF. It has ``values`` in the columns ``entries``, and else 0.

    In a sparse matrix a density's draws move only the features of its neighbours.
    """

    entries: Array
    values: Array

    @classmethod
    def of(cls, entries: Array, values: Array) -> "Factor":
        """Return one of the same covariance with no more rows than columns."""
        is_tall = len(values) > len(entries)
        return cls(entries, np.asarray(np.linalg.qr(values, "r")) if is_tall else values)

    def along(self, rows: Array) -> Array:
        """Return the variance of each ``row @ g``."""
        return np.square(rows[..., self.entries] @ self.values.T).sum(axis=-1)


@dataclass(frozen=True, eq=False)
class Noise:
    """Ω = ``dense`` + Σ FᵀF over the ``factors``, each an independent estimate.

    ``dofs`` has the degrees of freedom of each factor, and ``dof`` those of the dense part. If
    nothing ``is_measured``, the dense part is huge, and stands for infinity. For chains,
    ``independent`` is what Ω would be if their draws were independent.
    """

    dense: Array
    dof: float = np.inf
    factors: tuple[Factor, ...] = ()
    dofs: tuple[float, ...] = ()
    is_measured: bool = True
    independent: Array | None = None

    def plus(self, part: Array) -> "Noise":
        """Add a part that is taken as known."""
        return replace(self, dense=self.dense + part)

    def widened(self, size: float) -> "Noise":
        """Add independent noise of this standard deviation to every feature."""
        return self.plus(size**2 * np.eye(len(self.dense)))

    def times(self, slopes: Array) -> Array:
        """Return ``slopes @ Ω``."""
        return slopes @ self.total

    @property
    def variances(self) -> Array:
        return self.total.diagonal()

    @cached_property
    @np.errstate(under="ignore")
    def total(self) -> Array:
        total = self.dense.copy() if self.factors else self.dense
        for factor in self.factors:
            total[np.ix_(factor.entries, factor.entries)] += factor.values.T @ factor.values
        return total

    @np.errstate(under="ignore")
    def along(self, rows: Array) -> tuple[Array, Array]:
        """Return the variance of each ``row @ g``, and its Welch–Satterthwaite dof."""
        known = np.maximum(np.einsum("ij,ij->i", rows @ self.dense, rows), 0.0)
        pieces = np.array([known, *(factor.along(rows) for factor in self.factors)])
        variance, dof = add_variances(pieces, np.array([self.dof, *self.dofs])[:, None])
        if self.independent is not None:
            # A chain is seldom better than independent draws, but a variance with few degrees of
            # freedom is often far too low. So it is believed only if chance cannot explain it.
            floor = np.einsum("ij,ij->i", rows @ self.independent, rows).clip(1e-300)
            is_chance = chdtr(dof, dof * np.minimum(variance, floor) / floor) > UNLUCKY
            variance = np.where((dof < FEW_DOF) & is_chance, np.maximum(variance, floor), variance)
        return variance, dof


@dataclass(frozen=True, eq=False)
class JointNoise:
    """The noise of several independent samples. Ω is block diagonal, and is never formed."""

    parts: tuple[Noise, ...]

    @cached_property
    def blocks(self) -> list[slice]:
        edges = np.cumsum([0, *(len(part.dense) for part in self.parts)]).tolist()
        return [slice(*ends) for ends in pairwise(edges)]

    @property
    def is_measured(self) -> bool:
        return all(part.is_measured for part in self.parts)

    def widened(self, size: float) -> "JointNoise":
        return JointNoise(tuple(part.widened(size) for part in self.parts))

    def times(self, slopes: Array) -> Array:
        return np.hstack([part.times(slopes[:, own]) for part, own in zip(self.parts, self.blocks)])

    @cached_property
    def variances(self) -> Array:
        return np.concatenate([part.variances for part in self.parts])

    def along(self, rows: Array) -> tuple[Array, Array]:
        pairs = [part.along(rows[:, own]) for part, own in zip(self.parts, self.blocks)]
        return add_variances(*map(np.array, zip(*pairs)))


@np.errstate(under="ignore")
def add_variances(pieces: Array, dofs: Array) -> tuple[Array, Array]:
    """Return the sum of independent variances, and its dof: v² / Σ (v_k² / ν_k)."""
    variance = pieces.sum(axis=0)
    doubt = (np.square(pieces / np.maximum(variance, 1e-300)) / dofs).sum(axis=0)
    return variance, 1 / np.maximum(doubt, 1e-9)
