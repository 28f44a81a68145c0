"""The parts that every scheme is made of."""

import math
import threading
import weakref
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from elmcvx.arguments import real, whole
from elmcvx.arrays import Array, Name
from elmcvx.display.numbers import from_log
from elmcvx.display.tables import Summarised, Summary, Table
from elmcvx.errors import InputError
from elmcvx.knowledge.constraints import Constraint, as_list, means_in
from elmcvx.knowledge.forms import MeanOf
from elmcvx.knowledge.terms import ell, log_ell
from elmcvx.labels import position
from elmcvx.rare.schemes.family import Custom, Family
from elmcvx.sample.names import checked_names


@dataclass(frozen=True, eq=False)
class Density:
    """One unnormalised density of a scheme.

    Parameters
    ----------
    name : str
    log_weight : callable
        Maps n points to n log-weights. All densities of a scheme must use one reference measure;
        in ours, that is the inputs' own density f.
    sample : callable, optional
        ``sample(n, rng)`` returns n independent points, or ``Draws`` with chain labels. Without it
        the density is unsampled.
    log_constant : float, optional
        log ℓ, if it is known.
    share : float
        Its part of the draws, relative to the other shares.
    """

    name: Name
    log_weight: Callable[[Array], ArrayLike]
    sample: Callable[[int, np.random.Generator], Any] | None = None
    log_constant: float | None = None
    share: float = 1.0

    def __post_init__(self) -> None:
        if not callable(self.log_weight) or not (self.sample is None or callable(self.sample)):
            raise InputError(f"Density {self.name!r} needs functions for log_weight and sample.")
        if not 0 < real(self.share, "share") < math.inf:
            raise InputError(f"The share of {self.name!r} must be positive; or leave out sample.")
        if self.log_constant is not None and math.isinf(real(self.log_constant, "log_constant")):
            raise InputError(f"The log_constant of {self.name!r} must be finite, or left out.")


@dataclass(frozen=True, eq=False, repr=False)
class Scheme(Summarised):
    """Densities and constraints, for ``estimate(event, method=scheme)``.

    Parameters
    ----------
    densities : list of Density
    constraints : list
        What is known besides the densities' own constants.
    target : name
        The density whose constant is the probability.
    n : int
        The default size of the pooled sample.
    control_variates : bool
        As in ``Model.solve``, but by one regression on the draws, which is linear in them.
    to_inputs : callable, optional
        Maps n points to the event's inputs, shape (n, d), if they are not those already.
    family : Family
        Set by our own pilots.
    """

    densities: Sequence[Density]
    constraints: Sequence[Constraint] = ()
    _: KW_ONLY
    target: Name = "target"
    n: int = 40_000
    control_variates: bool = False
    to_inputs: Callable[[Array], Array] | None = None
    family: Family = field(default_factory=Custom)

    def __post_init__(self) -> None:
        object.__setattr__(self, "densities", tuple(self.densities))
        object.__setattr__(self, "constraints", as_list(self.constraints))
        object.__setattr__(self, "n", whole(self.n, "n"))
        if self.to_inputs:
            object.__setattr__(self, "family", Custom(to_inputs=self.to_inputs))
        if not all(isinstance(density, Density) for density in self.densities):
            raise InputError("A scheme takes a list of elm.Density(name, log_weight, sample, …).")
        if not any(density.sample for density in self.densities):
            raise InputError("A scheme needs at least one density with a sampler.")
        if not all(isinstance(constraint, Constraint) for constraint in self.constraints):
            raise InputError("A scheme belongs to no model, so build its constraints with ell().")
        if not all(callable(key.values) for key in self.means):
            raise InputError("A scheme has no draws yet, so its mean() takes a function of points.")
        names = checked_names(self.names, len(self.densities))
        for name in (self.target, *(name for c in self.constraints for name in c.names)):
            position(names, name)

    @property
    def names(self) -> tuple[Name, ...]:
        return tuple(density.name for density in self.densities)

    @property
    def means(self) -> tuple[MeanOf, ...]:
        """The means that the constraints mention."""
        return means_in(self.constraints)

    def __getitem__(self, name: Name) -> Density:
        return self.densities[position(self.names, name)]

    @property
    def knowledge(self) -> list[Constraint]:
        """Every constraint, the known constants included: ready for ``Model.solve``."""
        known = [
            ell(d.name) == 1 if d.log_constant == 0 else log_ell(d.name) == d.log_constant
            for d in self.densities
            if d.log_constant is not None
        ]
        return [*known, *self.constraints]

    def add(self, *parts: Any) -> Self:
        """Return the scheme with more densities, constraints or lists of constraints."""
        densities = [part for part in parts if isinstance(part, Density)]
        constraints = [part for part in parts if not isinstance(part, Density)]
        return self._with([*self.densities, *densities], [*self.constraints, *constraints])

    def drop(self, name: Name) -> Self:
        """Return the scheme without a density, and without the constraints that mention it."""
        if self[name].name == self.target:
            raise InputError(f"{name!r} is the target, whose constant is wanted; drop another.")
        densities = [density for density in self.densities if density.name != name]
        return self._with(densities, [c for c in self.constraints if name not in c.names])

    def _with(self, densities: list[Density], constraints: list[Any]) -> Self:
        if self.family.is_one_run and len(densities) != len(self.densities):
            raise InputError(
                "This scheme draws all its densities in one splitting run, so it takes only more "
                "constraints. Build a new elm.Scheme from the densities that you want."
            )
        family = replace(self.family, is_changed=True)
        return replace(self, densities=densities, constraints=constraints, family=family)

    def counts(self, n: int) -> Array:
        """Share out n draws, with at least one for each density that has a sampler."""
        shares = np.array([density.share * bool(density.sample) for density in self.densities])
        ends = np.round(np.cumsum(shares) * n / shares.sum()).astype(int)
        counts = np.maximum(np.diff(ends, prepend=0), shares > 0)
        while counts.sum() > n and counts.max() > 1:
            counts[counts.argmax()] -= 1
        return counts

    def _summary(self) -> Summary:
        rows = [
            [
                str(d.name),
                f"{n:,}",
                "unknown" if d.log_constant is None else from_log(d.log_constant),
            ]
            for d, n in zip(self.densities, self.counts(self.n))
        ]
        constraints = Table(["further constraint"], [[str(c)] for c in self.constraints])
        title = f"Scheme {self.family.method} for ℓ[{self.target}]"
        return Summary(title, [Table(["density", "draws", "ℓ"], rows), constraints])


def indicator(inside: Array) -> Array:
    """Return the log of an indicator."""
    return np.where(inside, 0.0, -np.inf)


class Shared:
    """A function of the points whose last answer is remembered, for densities that all need it."""

    def __init__(self, function: Callable[[Array], Any]) -> None:
        self._function, self._last = function, threading.local()

    def __call__(self, points: Array) -> Any:
        last = self._last
        if points.flags.writeable or getattr(last, "points", lambda: None)() is not points:
            last.answer = self._function(points)
            last.points = weakref.ref(points)
        return last.answer

    def __reduce__(self) -> tuple[Any, ...]:
        return Shared, (self._function,)
