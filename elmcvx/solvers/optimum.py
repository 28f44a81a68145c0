"""What every solver hands on."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from elmcvx.arrays import Array
from elmcvx.formulation.cone_programs import Contact
from elmcvx.formulation.convex import Convex
from elmcvx.formulation.system import Tangents

TOLERABLE = 1e-4
"""An answer from cones may be this far from the optimum, in log ℓ, though it is seldom 1e-6."""

IDLE = 1e-8
"""An interior-point method leaves a slack constraint a small multiplier. Below this it has none."""


@dataclass(frozen=True, eq=False)
class Optimum:
    """A solver's answer.

    Attributes
    ----------
    accuracy : the distance from the true optimum that this answer is allowed.
    contact : how x meets the user's cones, with the multipliers for D/n.
    """

    convex: Convex
    x: Array
    solver: str
    iterations: int
    accuracy: float
    contact: Contact | None = None

    @property
    def force(self) -> Array | None:
        """If the user's cones press on x, their outward normal times their multiplier."""
        contact = self.contact
        return contact.force if contact and np.abs(contact.force).max() > IDLE else None

    @cached_property
    def planes(self) -> Tangents:
        """The constraints, with whatever is curved replaced by the plane that touches it at x."""
        return self.convex.touching(self.x, self.force)
