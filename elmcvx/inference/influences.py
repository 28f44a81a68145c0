"""Many later questions at once, each reduced to one influence function.

Let p be the masses of a density at the anchor, which sum to 1. Its log ℓ has the influence n p − 1
at each draw, and a mean μ of h under it has n p (h − μ). A term's influence is the sum of those,
times its slopes. It is 0 on average, and whatever moves its mean under the pooled mixture moves the
term as far. So to first order, a term *is* that mean: one unknown, however many it was written in.

The influences of a smooth family span few dimensions. Only a basis for them joins the sample, so
the work on each later pass does not grow with the length of the vector.
"""

from dataclasses import dataclass, field

import numpy as np

from elmcvx.arrays import Array, Name
from elmcvx.errors import InputError
from elmcvx.formulation.members import log_weights_of
from elmcvx.inference.linearising import Linearisation
from elmcvx.knowledge.families import Member
from elmcvx.knowledge.forms import MeanOf
from elmcvx.sample.matrix import WeightMatrix
from elmcvx.sample.mixture import all_log_divisors
from elmcvx.sample.observed import per_draw

MOST_CACHED, MOST_IN_BASIS = 1 << 25, 1 << 27
"""The masses that are kept between the two passes take 256 MB, and a basis takes at most 1 GB."""

TILE = 1 << 22
"""The entries of the influences that are worked on together."""

SPANNED = 1e-6
"""An influence counts as spanned by the basis if this share of it is left."""


@dataclass(eq=False)
class Masses:
    """The masses at one part's draws, of densities that are read one at a time.

    ``matrix`` has the rows of any that are not members of a family.
    """

    matrix: WeightMatrix
    log_mixture: Array
    _kept: dict[Name, tuple[Array, float]] = field(default_factory=dict)
    _values: dict[int, Array] = field(default_factory=dict)

    @classmethod
    def of(cls, part: Linearisation) -> "Masses":
        return cls(part.matrix, all_log_divisors(part.matrix, part.moments.z[part.matrix.sampled]))

    @np.errstate(under="ignore", invalid="ignore")
    def __call__(self, density: Name) -> tuple[Array, float]:
        """Return n p, whose mean is 1, and the density's log ℓ on the anchor's scale."""
        if density in self._kept:
            return self._kept[density]
        if density in self.matrix.names:
            weights = self.matrix.row(self.matrix.names.index(density))
        else:
            assert isinstance(density, Member)
            weights = log_weights_of(self.matrix, density)
        weights -= self.log_mixture
        weights -= (top := weights.max())
        np.exp(weights, out=weights)
        weights *= 1 / (average := weights.mean())
        found = weights, float(top + np.log(average))
        if (len(self._kept) + 1) * len(weights) <= MOST_CACHED:
            self._kept[density] = found
        return found

    def values(self, key: MeanOf) -> Array:
        """Return a mean's values in the matrix's order. Means that share them share one array."""
        if id(key.values) not in self._values:
            found = per_draw(self.matrix, key.values, "The values of a mean", labels=key.labels)
            self._values[id(key.values)] = found
        return self._values[id(key.values)]

    @np.errstate(under="ignore")
    def influence(self, slopes: dict[Name, float], means: dict[Name, float], out: Array) -> None:
        """Write into ``out`` the influence of Σ slope · unknown, given the values of the means."""
        by_density: dict[Name, list[MeanOf]] = {}
        for key in slopes:
            own = by_density.setdefault(key.density if isinstance(key, MeanOf) else key, [])
            own += [key] if isinstance(key, MeanOf) else []
        out[:] = -sum(slopes.get(density, 0.0) for density in by_density)
        for density, keys in by_density.items():
            factor = np.full(len(out), slopes.get(density, 0.0))
            for key in keys:
                factor += slopes[key] * (self.values(key) - means[key])
            factor *= self(density)[0]
            out += factor


@dataclass(eq=False)
class Basis:
    """Orthogonal rows over the draws, each with a root mean square of 1, in a few blocks."""

    blocks: list[Array] = field(default_factory=list)

    def __len__(self) -> int:
        return sum(map(len, self.blocks))

    @np.errstate(under="ignore")
    def absorb(self, rows: Array) -> Array:
        """Grow to span these rows, which are overwritten, and return their coefficients."""
        n = rows.shape[1]
        sizes = np.sqrt(np.einsum("ij,ij->i", rows, rows) / n) + 1e-300
        rows *= 1 / sizes[:, None]
        coefficients = []
        for block in self.blocks:
            coefficients.append(rows @ block.T / n)
            rows -= coefficients[-1] @ block
        # The eigenvectors of what is left, by its small Gram matrix.
        variances, ways = np.linalg.eigh(rows @ rows.T / n)
        if (is_new := variances > SPANNED**2).any():
            if (len(self) + is_new.sum()) * n > MOST_IN_BASIS:
                raise InputError(
                    "These densities differ too much from each other to be held together. Ask "
                    "about fewer of them at a time."
                )
            spreads = np.sqrt(variances[is_new])
            self.blocks.append((ways[:, is_new] / spreads).T @ rows)
            coefficients.append(ways[:, is_new] * spreads)
        return np.hstack([np.zeros((len(rows), 0)), *coefficients]) * sizes[:, None]


def reduce_to_basis(
    masses: Masses, slopes: list[dict[Name, float]], means: dict[Name, float]
) -> tuple[Basis, Array, Array]:
    """Return a basis, each term's coefficients on it, and the sums of its influence's powers.

    Those sums are of |ι|, ι² and ι⁴, for the influence ι scaled to a root mean square of 1.
    """
    n, basis, found = masses.matrix.n, Basis(), []
    tiles = -(-len(slopes) // max(TILE // n, 4))
    powers = np.zeros((3, len(slopes)))
    for start in range(tiles):  # Each tile spans the whole vector, so the first few find the basis.
        places = range(start, len(slopes), tiles)
        rows = np.empty((len(places), n))
        for row, k in zip(rows, places):
            masses.influence(slopes[k], means, row)
            sizes = np.abs(row) * (1 / (np.sqrt(row @ row / n) + 1e-300))
            powers[:2, k] = sizes.sum(), sizes @ sizes
            powers[2, k] = np.square(sizes, out=sizes) @ sizes
        found.append((places, basis.absorb(rows)))
    coefficients = np.zeros((len(slopes), len(basis)))
    for places, own in found:
        coefficients[places, : own.shape[1]] = own
    return basis, coefficients, powers
