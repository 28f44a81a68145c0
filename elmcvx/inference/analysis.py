"""All that the stages found: the numbers behind a fit."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from elmcvx.arrays import Array, Name
from elmcvx.formulation.cone_programs import Contact
from elmcvx.formulation.coordinates import Coordinates
from elmcvx.formulation.region import Region
from elmcvx.inference.belief import Belief
from elmcvx.inference.conditioning import Conditioned
from elmcvx.inference.intervals import Spread
from elmcvx.inference.linearising import Parts, by_part, unseen_in
from elmcvx.inference.nearest import Nearest
from elmcvx.inference.premises import Premises
from elmcvx.knowledge.forms import SHIFT
from elmcvx.knowledge.tangents import Point
from elmcvx.tolerances import CONIC, DISTINCT


@dataclass(frozen=True, eq=False)
class Checks:
    """The knowledge held against the draws at the convex problem's optimum, for the warnings.

    Attributes
    ----------
    parts, unaided : each sample there, and the estimate that only the solved equalities have aided.
    of_equations, cycles : the residuals that the knowledge left, and those of a network's ties.
    """

    parts: Parts
    unaided: Belief
    of_equations: tuple[Conditioned, ...]
    cycles: Conditioned | None


@dataclass(frozen=True, eq=False)
class Analysis:
    """The answer ``y``, and how it was reached.

    Attributes
    ----------
    parts : each sample's masses and moments.
    prior : what stage 7 started from.
    belief : the estimate without the inequalities, with its error.
    nearest : stage 7's solution, or None if the answer is the convex problem's own.
    """

    premises: Premises
    parts: Parts
    checks: Checks
    prior: Belief
    belief: Belief
    y: Array
    nearest: Nearest | None

    @property
    def is_weighed(self) -> bool:
        """Whether the answer is stage 7's, and not the convex problem's own."""
        return self.nearest is not None

    @property
    def coordinates(self) -> Coordinates:
        return self.premises.coordinates

    @property
    def names(self) -> tuple[Name, ...]:
        return self.coordinates.names

    @cached_property
    def unseen(self) -> Array:
        """Which entries of y are densities that are zero at every draw."""
        return unseen_in(self.premises, self.parts)

    @cached_property
    def log_ell(self) -> Array:
        """log ℓ, up to one additive constant unless ``has_scale``."""
        return np.where(self.unseen, -np.inf, self.y)[: len(self.names)]

    @cached_property
    def point(self) -> Point:
        """Every unknown, in the user's units."""
        found = self.coordinates.point(self.y.clip(*self.premises.ranges))
        return {**found, **dict(zip(self.names, self.log_ell.tolist()))}

    @cached_property
    def has_scale(self) -> bool:
        sampled = np.flatnonzero(self.premises.samples.counts)
        return not np.any(np.abs(self.belief.loose[sampled]) > DISTINCT)

    @property
    def z(self) -> Array:
        """log λ − log ℓ + c. If nothing has fixed c, it is that for which λ · z = 0."""
        samples, c = self.premises.samples, self.coordinates.places[SHIFT]
        z = samples.log_shares - self.y[: len(self.names)]
        is_ours = any(len(gauge.terms) > 1 for gauge in self.premises.knowledge.gauges)
        return z + (-samples.counts @ z / samples.counts.sum() if is_ours else self.y[c])

    def by_part(self, slopes: Array) -> list[Array]:
        """Cut slopes on the features into each part's own."""
        return by_part(self.parts, slopes)

    @property
    def contact(self) -> Contact | None:
        """How the answer meets the cones, with the multipliers of an objective divided by n."""
        if self.nearest and self.nearest.contact:
            return self.nearest.contact.per(float(self.premises.samples.counts.sum()))
        return self.parts[0].certificate.optimum.contact

    @property
    def force(self) -> Array | None:
        """The outward normal of the cones, if they press on the answer."""
        if self.nearest:
            force = self.nearest.force
            return None if force is None else force / np.linalg.norm(force)
        if (force := self.parts[0].certificate.optimum.force) is None:
            return None
        found = np.zeros(len(self.y))
        found[self.parts[0].kept] = force / np.linalg.norm(force)
        return found

    @property
    def active(self) -> Array:
        """The rows of the inequalities that the answer lies on."""
        planes = self.region.planes
        rows = planes.rows[~planes.equal & (planes.slack(self.y) <= CONIC)]
        return rows if self.force is None else np.vstack([rows, self.force])

    @cached_property
    def region(self) -> Region:
        return self.premises.region(self.y)

    @cached_property
    def spread(self) -> Spread:
        """The errors and intervals, with the inequalities taken into account."""
        curvature = None if self.is_weighed else self.parts[0]
        return Spread(
            belief=self.belief,
            region=self.region,
            unseen=self.unseen,
            ranges=self.premises.ranges,
            curvature=curvature,
        )
