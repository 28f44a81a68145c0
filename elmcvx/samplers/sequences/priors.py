"""A prior, as a map from independent laws to the user's points.

Each random entry is one *latent* coordinate with its own law. A joint entry, such as a multivariate
normal, is a function of several.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import stats
from scipy.special import ndtr, ndtri_exp

from elmcvx.arguments import floats, whole
from elmcvx.arrays import Array
from elmcvx.errors import InputError
from elmcvx.samplers.laws.columns import Columns
from elmcvx.samplers.laws.marginal import Marginal

FROZEN = [
    type(stats.multivariate_normal()),
    type(stats.multivariate_t()),
    type(stats.dirichlet([1, 1])),
]


@dataclass(frozen=True, eq=False)
class Joint:
    """``width`` entries that are a ``function`` of independent ``laws``, a row for each point.

    A single number that is no vector has the width None.
    """

    laws: list[Any]
    function: Callable[[Array], Array]
    width: int | None


def transformed(
    prior_transform: Callable[[Array], Any], d: int, *, vectorized: bool = False
) -> Joint:
    """Return the prior that a function makes of the uniform law on the unit cube.

    Parameters
    ----------
    prior_transform : callable
        Maps one point of the cube, of shape (d,), to the parameters, as for dynesty and nautilus.
    d : int
        The cube's dimension.
    vectorized : bool
        If True, it maps shape (n, d) to a row of parameters for each point.

    Returns
    -------
    prior
        For ``integrate``: alone, or as an entry of a list or a dict.
    """
    if not callable(prior_transform):
        raise InputError(f"prior_transform must be a function, not {prior_transform!r}.")
    function = partial(_from_cube, prior_transform, vectorized)
    width = function(np.full((1, whole(d, "d")), 0.5)).shape[1]
    return Joint([stats.uniform()] * d, function, width)


def _from_cube(transform: Callable[[Array], Any], vectorized: bool, cube: Array) -> Array:
    inside = cube.clip(2.0**-53, 1 - 2.0**-53)  # A copy, which the transform may overwrite.
    found = floats(transform(inside) if vectorized else [*map(transform, inside)], "The transform")
    if found.shape[:1] != cube.shape[:1] or found.ndim > 2 or not np.isfinite(found).all():
        raise InputError(
            f"prior_transform gave shape {found.shape} for {len(cube)} points, or values that are "
            "not finite. It must give one vector of finite parameters for each point of the cube."
        )
    return found.reshape(len(cube), -1)


def _elliptical(centre: Array, shape: Array, dof: float, latent: Array) -> Array:
    """Return centre + √shape · z, over √(χ² / dof) if that is a last column."""
    sizes, ways = np.linalg.eigh(shape / np.outer(*[units := np.sqrt(shape.diagonal())] * 2))
    steps = latent[:, : len(centre)] @ (ways * np.sqrt(sizes.clip(0.0))).T * units
    return centre + (steps if np.isinf(dof) else steps / np.sqrt(latent[:, -1:] / dof))


def _broken_stick(shares: Array) -> Array:
    """Return the pieces, if each takes its share of what is left and the last takes the rest."""
    left = np.cumprod(np.pad(1 - shares, ((0, 0), (1, 0)), constant_values=1.0), axis=1)
    return left * np.pad(shares, ((0, 0), (0, 1)), constant_values=1.0)


@np.errstate(all="ignore")
def _quantiles(law: Any, u: Array) -> Array:
    """Return SciPy's own quantiles at standard normals, kept off 0 and infinity."""
    return np.where(u < 0, law.ppf(ndtr(u)), law.isf(ndtr(-u))).clip(1e-300, 1e300)


def _joint(entry: Any) -> Joint | None:
    # A vague prior, such as gamma(0.001), has much of its mass beyond the range of a float.
    if isinstance(getattr(entry, "dist", None), stats.rv_continuous) and entry.support()[0] == 0:
        with np.errstate(all="ignore"):
            if entry.cdf(1e-290) + entry.sf(1e290) > 1e-3:
                return Joint([stats.norm()], partial(_quantiles, entry), None)
    if isinstance(entry, Joint) or type(entry) not in FROZEN:
        return entry if isinstance(entry, Joint) else None
    if hasattr(entry, "alpha"):
        rest = np.cumsum(entry.alpha[::-1])[-2::-1]
        return Joint([*map(stats.beta, entry.alpha, rest)], _broken_stick, len(entry.alpha))
    centre, shape = (entry.loc, entry.shape) if hasattr(entry, "df") else (entry.mean, entry.cov)
    dof = getattr(entry, "df", np.inf)
    laws = [stats.norm()] * len(centre) + ([] if np.isinf(dof) else [stats.chi2(dof)])
    return Joint(laws, partial(_elliptical, centre, shape, dof), len(centre))


@dataclass(frozen=True, eq=False)
class Prior:
    """``columns`` has the latent coordinates, among any constants.

    Attributes
    ----------
    joints : each joint entry, with the first of its columns.
    keywords : if the entries have names, which of a point's values each one is.
    """

    columns: Columns
    joints: dict[int, Joint]
    keywords: dict[str, int | slice] | None

    @classmethod
    def of(cls, prior: Any) -> "Prior":
        if isinstance(prior, Joint) or type(prior) in FROZEN:
            prior = [prior]
        elif not isinstance(prior, Iterable):
            raise InputError(
                "prior must be a list of distributions. For one, write [prior]. Give a joint law "
                "that is not normal, Student's or Dirichlet's as elm.transformed(map, d)."
            )
        listed = Columns.of(prior)
        given, joints, places, width = list[Any](), {}, list[int | slice](), 0
        read = {id(entry): entry for entry in listed.given}
        read = {key: _joint(entry) for key, entry in read.items()}
        for entry in listed.given:
            if joint := read[id(entry)]:
                joints[len(given)] = joint
            given += joint.laws if joint else [entry]
            size = joint.width if joint else None
            places.append(slice(width, width + size) if size else width)
            width += size or 1
        columns = Columns.of(given) if joints else listed
        _ = columns.marginals  # It refuses what is no distribution.
        return cls(
            columns, joints, dict(zip(prior, places)) if isinstance(prior, Mapping) else None
        )

    @property
    def d(self) -> int:
        return len(self.columns.random)

    @cached_property
    def groups(self) -> list[tuple[Marginal, Array]]:
        """Each distinct law, with the latent coordinates that have it."""
        laws = self.columns.marginals
        return [(law, np.flatnonzero([law == own for own in laws])) for law in dict.fromkeys(laws)]

    @cached_property
    def has_atoms(self) -> Array:
        """Which coordinates do. So does a law, such as gamma(0.001), that rounds to its end."""
        found = np.zeros(self.d, bool)
        for law, where in self.groups:
            ends = law.from_normal(np.array([-4.0, 4.0]))
            found[where] = law.grain > 0 or ends[0] < law.trusted[0] or ends[1] > law.trusted[1]
        return found

    @cached_property
    def is_categorical(self) -> bool:
        """Whether every entry has a few values, which a fresh draw from its prior soon reaches.

        Both ends of each support must be atoms that hold at least Φ(−2), or 2.3%. A spin or a
        colour is such an entry. A count is not, since its tail takes small steps to reach.
        """
        u = np.array([[-8.0, 8.0], [-2.0, 2.0]])
        return all(law.grain and np.array_equal(*law.from_normal(u)) for law, _ in self.groups)

    def latent(self, u: Array) -> Array:
        """Return the coordinates for standard normals. One with atoms stays the normal behind it.

        So latent points have a density, whatever the prior is.
        """
        return self._mapped(u, ~self.has_atoms)

    def log_density(self, latent: Array) -> Array:
        logs = (
            (stats.norm.logpdf if self.has_atoms[own[0]] else law.log_pdf)(latent[:, own])
            for law, own in self.groups
        )
        return np.sum([own.sum(axis=1) for own in logs], axis=0)

    def from_latent(self, latent: Array) -> Array:
        """Return the user's points."""
        x, pieces, last = self.columns.complete(self._mapped(latent, self.has_atoms)), [], 0
        for first, joint in self.joints.items():
            pieces += [
                x[:, last:first],
                joint.function(x[:, first : (last := first + len(joint.laws))]),
            ]
        return np.hstack([*pieces, x[:, last:]])

    def points(self, u: Array) -> Array:
        """Return the user's points for standard normals."""
        return self.from_latent(self.latent(u))

    @np.errstate(all="ignore")
    def shifted(self, u: Array, steps: Array) -> Array:
        """Return the normals that lie these steps from u, on lines that are straight when latent.

        A likelihood that is normal in the user's units is a curved ridge in normal space.
        """
        ahead, here, behind = self.latent(u + np.array([[1e-4], [0.0], [-1e-4]]))
        latent, found = here + steps * (ahead - behind) / 2e-4, u + steps
        for law, where in self.groups:
            if not self.has_atoms[where[0]]:
                logits = law.logit(latent[:, where])
                found[:, where] = -np.sign(logits) * ndtri_exp(-np.logaddexp(0, np.abs(logits)))
        return found

    def differ(self, u: Array, others: Array) -> Array:
        """Return which rows of normals stand for different points. Two may lie in one atom."""
        is_changed = u != others
        for law, where in self.groups:
            if law.grain:
                rows, own = np.nonzero(is_changed[:, where])
                at = rows, where[own]
                is_changed[at] = law.from_normal(u[at]) != law.from_normal(others[at])
        return is_changed.any(axis=1)

    def _mapped(self, u: Array, is_mapped: Array) -> Array:
        x = u.copy()
        for law, where in self.groups:
            if is_mapped[where[0]]:
                x[:, where] = law.from_normal(u[:, where])
        return x
