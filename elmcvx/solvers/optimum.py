"""What every solver hands on."""

from dataclasses import dataclass, field

from elmcvx.arrays import Array
from elmcvx.formulation.compiled import Outcome
from elmcvx.formulation.system import Tangents

TOLERABLE = 1e-4
"""An answer from cones may be this far from the optimum, in log ℓ, though it is seldom 1e-6."""


@dataclass(frozen=True, eq=False)
class Optimum:
    """A solver's answer.

    Attributes
    ----------
    force : if the user's cones press on x, their outward normal times their multiplier.
    planes : the constraints, with whatever is curved replaced by the plane that touches it at x.
    outcomes : what became of each of those cones, by its (owner, entry).
    accuracy : the distance from the true optimum that this answer is allowed.
    """

    x: Array
    solver: str
    iterations: int
    planes: Tangents
    accuracy: float
    force: Array | None = None
    outcomes: dict[tuple[int, int], Outcome] = field(default_factory=dict)
