"""The protocol of a family of schemes, which is all that the driver knows of one.

The class says whether the family applies, and runs its pilot. An instance stays with the scheme
that the pilot made. It says how draws are batched and labelled, and what the points mean.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Protocol, Self

import numpy as np

from elmcvx.arrays import Array, block_for
from elmcvx.diagnostics.dominance import HeavyTail
from elmcvx.diagnostics.serial import UnlabelledChains
from elmcvx.errors import ElmWarning, InputError
from elmcvx.rare.events.event import Exceeds
from elmcvx.rare.schemes.plan import Plan, Request
from elmcvx.samplers.draws import Draws, Pool, pool
from elmcvx.samplers.splitting import Score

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

    ``spent`` counts the pilot's evaluations, and ``warnings`` holds its doubts.
    """

    event: Exceeds | None = None
    spent: int = 0
    warnings: tuple[ElmWarning, ...] = ()
    method: ClassVar[str] = "custom"
    most_inputs: ClassVar[int] = 10_000

    @classmethod
    def applies(cls, event: Exceeds, plan: Plan) -> bool:
        return True

    @classmethod
    def pilot(cls, request: Request) -> Any:
        """Return a ``Scheme``, or raise ``Unsuited`` to leave the event to the next family."""
        raise NotImplementedError

    @property
    def batch(self) -> int:
        """The most draws to make at once."""
        return 1 << 18

    def least(self, scheme: Shares) -> int:
        """Return the fewest draws that a batch can have."""
        return int(scheme.counts(1).sum())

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

    def block(self, points: Array) -> int:
        """Return how many points to weigh at once."""
        return block_for(points.size // len(points))

    def labels(self, labels: Array | None, batches: int) -> Labels:
        """Say what the samplers' labels mean."""
        return {"chains": labels}

    def credible(self, found: tuple[ElmWarning, ...]) -> tuple[ElmWarning, ...]:
        """Return those of a fit's warnings that apply to these draws."""
        return found

    def doubts(
        self, error: float, points: Array | None, observed: Array | None
    ) -> tuple[ElmWarning, ...]:
        """Return the family's own warnings, for a run of this relative error and these draws."""
        return self.warnings

    def unseen(self, n: int) -> float:
        """Return a relative variance that n draws are too few to show, to add to their own."""
        return 0.0

    def changed(self, same_densities: bool) -> Self:
        """Return the family of a scheme that the user has added to or dropped from."""
        return self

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

    def predicted(self) -> tuple[Array, Array, Score] | None:
        """Return hits in normal space, their masses and a free margin, if the family has them."""
        return None


@dataclass(frozen=True, eq=False)
class Normalised(Family):
    """A family whose constants are 1 by construction, and whose draws are Sobol nets.

    Until a user changes the scheme its weights are bounded by a defensive density, and there is
    nothing to test. Nor do the tests suit nets.
    """

    is_changed: bool = False

    def credible(self, found: tuple[ElmWarning, ...]) -> tuple[ElmWarning, ...]:
        tests = ("contradiction", "mismatch")
        real = (
            w
            for w in found
            if w.kind not in tests and not isinstance(w, HeavyTail | UnlabelledChains)
        )
        return found if self.is_changed else tuple(real)

    def changed(self, same_densities: bool) -> Self:
        return replace(self, is_changed=True)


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
