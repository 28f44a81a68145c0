"""The protocol of a family of schemes, which is all that the driver knows of one.

The class says whether the family applies, and runs its pilot. An instance stays with the scheme
that the pilot made. It says how draws are batched and labelled, and what the points mean.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol

import numpy as np

from elmcvx.arrays import Array
from elmcvx.diagnostics.dominance import HeavyTail
from elmcvx.diagnostics.serial import UnlabelledChains
from elmcvx.errors import ElmWarning, InputError
from elmcvx.inference.estimates import Estimate
from elmcvx.rare.events.event import Exceeds
from elmcvx.rare.schemes.plan import Request
from elmcvx.rare.schemes.prediction import Control, Prediction
from elmcvx.samplers.draws import Draws, Pool, pool

Labels = dict[str, Array | None]
"""The arguments that tell a ``Model`` how its columns depend on each other."""


class Shares(Protocol):
    """What a family needs of a scheme: its densities, and how draws are shared among them."""

    @property
    def densities(self) -> Sequence[Any]: ...

    def counts(self, n: int) -> Array: ...


@dataclass(frozen=True, eq=False)
class Family:
    """The defaults, which are also those of a scheme that a user builds from nothing.

    Attributes
    ----------
    spent, warnings : the pilot's evaluations, and its warnings.
    log_missed : if a check fails, a bound on the log probability that the draws may have missed.
    is_changed : whether the user has added to the scheme, or dropped from it.
    method, label : the name by which it is asked for, and that by which a summary shows it.
    needs : what ``applies`` asks of an event, for the log.
    moot : the kinds and classes of a fit's warnings that say nothing of an unchanged scheme. They
        stay on the fit, and are left off the result.
    least : the fewest draws that a batch can have.
    is_one_run : whether its densities are drawn together, so that none can be added or dropped.
    """

    event: Exceeds | None = None
    spent: int = 0
    warnings: tuple[ElmWarning, ...] = ()
    log_missed: float = -np.inf
    is_changed: bool = False
    method: ClassVar[str] = "custom"
    label: ClassVar[str | None] = None
    needs: ClassVar[str] = "nothing"
    most_inputs: ClassVar[int] = 10_000
    moot: ClassVar[tuple[str | type[ElmWarning], ...]] = ()
    least: ClassVar[Any] = 1
    is_one_run: ClassVar[bool] = False

    @classmethod
    def applies(cls, request: Request) -> bool:
        return True

    @classmethod
    def pilot(cls, request: Request) -> Any:
        """Return a ``Scheme``, or raise ``Unsuited`` to leave the event to the next family."""
        raise NotImplementedError

    @property
    def batch(self) -> int:
        """The most draws to make at once."""
        return 1 << 18

    def draw(self, scheme: Shares, n: int, rng: np.random.Generator) -> Pool:
        """Return one batch: n draws, shared among the densities."""
        samples = []
        for density, count in zip(scheme.densities, scheme.counts(n).tolist()):
            samples.append(Draws.of(density.sample(count, rng) if density.sample else []))
            if np.shape(samples[-1].points)[:1] != (count,):
                raise InputError(
                    f"The sampler of {density.name!r} returned shape {samples[-1].points.shape} "
                    f"for {count} draws. Return one draw in each row."
                )
        return pool(samples)

    def labels(self, labels: Array | None, batches: int) -> Labels:
        """Say what the samplers' labels mean."""
        return {"chains": labels}

    def judged(
        self, estimate: Estimate, n: int, points: Array | None, observed: Array | None
    ) -> tuple[Estimate, tuple[ElmWarning, ...]]:
        """Return the estimate with any error that n draws are too few to show, and own warnings."""
        return estimate, self.warnings

    def observe(self, points: Array) -> Array | None:
        """Return the little of each draw that ``at_levels`` needs, shape (k, n)."""
        return None

    def at_levels(self, observed: Array, gammas: Array) -> Array:
        """Return the target's log-weights at other thresholds, shape (len(gammas), n)."""
        raise NotImplementedError

    def excess(self, observed: Array, level: float) -> Array:
        """Return each draw's mean excess of the score over a level, given that it reaches it."""
        raise NotImplementedError

    def inputs(self, points: Array, event: Exceeds, rng: np.random.Generator) -> Array:
        """Map points at which the target is positive to the event's inputs, shape (n, d)."""
        return points.reshape(len(points), -1)

    def predicted(self) -> Prediction | None:
        """Return what the family knows of the event's shape at no cost, for design points."""
        return None

    def control(self) -> Control | None:
        """Return a predicted target whose constant costs no calls under any law of the inputs."""
        return None


def too_small(flaw: str | None, remedy: str = "Raise max_evaluations.") -> tuple[ElmWarning, ...]:
    """Return the warning for a pilot's flaw, if it has one."""
    message = f"The estimate may be too low, so its interval is opened upwards: {flaw}. {remedy}"
    return (ElmWarning(message, "weights"),) if flaw else ()


def not_moot(family: Family, found: tuple[ElmWarning, ...]) -> tuple[ElmWarning, ...]:
    """Return those of a fit's warnings that bear on this family's draws."""
    moot = () if family.is_changed else family.moot
    classes = tuple(kind for kind in moot if isinstance(kind, type))
    return tuple(w for w in found if w.kind not in moot and not isinstance(w, classes))


@dataclass(frozen=True, eq=False)
class Normalised(Family):
    """A family whose constants are 1 by construction, and whose draws are Sobol nets.

    Until a user changes the scheme its weights are bounded by a defensive density, and there is
    nothing to test. Nor do the tests suit nets.
    """

    moot: ClassVar[tuple[str | type[ElmWarning], ...]] = (
        "contradiction",
        "mismatch",
        HeavyTail,
        UnlabelledChains,
    )


@dataclass(frozen=True, eq=False)
class Custom(Family):
    """A user's own scheme, whose points are the inputs unless ``to_inputs`` maps them there."""

    to_inputs: Callable[[Array], Array] | None = None

    def inputs(self, points: Array, event: Exceeds, rng: np.random.Generator) -> Array:
        x = super().inputs(Draws.of((self.to_inputs or np.asarray)(points)).points, event, rng)
        # A few calls are enough to tell that points are in some other space.
        some = x[:: -(-len(x) // 8)].astype(float)
        if x.shape != (len(points), event.d) or np.any(event.scores(some) < event.level):
            raise InputError(
                "The points of this scheme are not inputs at which the event holds. Pass "
                f"Scheme(..., to_inputs=) a function that maps them to shape (n, {event.d})."
            )
        return x
