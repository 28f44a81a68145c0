"""Drawing until the plan is met, for any estimator."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from elmcvx.arrays import Array
from elmcvx.errors import ElmError, ElmWarning
from elmcvx.fits.fit import Fit
from elmcvx.inference.estimates import Estimate
from elmcvx.model import Model
from elmcvx.rare.schemes.plan import Plan
from elmcvx.rare.schemes.scheme import Scheme
from elmcvx.rare.schemes.scored import Scored

OVERSHOOT = 1.2
"""Overshoot the projected size, so that a run seldom stops on a lucky error estimate."""
Tick = Callable[[int], Any]


@dataclass(frozen=True, eq=False)
class Reading:
    """The log probability from the draws so far, and for ELM what lies behind it."""

    estimate: Estimate
    warnings: tuple[ElmWarning, ...] = ()
    fit: Fit | None = None
    model: Model | None = None
    scheme: Scheme | None = None
    points: Array | None = None
    observed: Array | None = None

    @property
    def is_doubted(self) -> bool:
        """Whether one of our schemes for a score has failed a check that more calls could pass."""
        is_ours = self.scheme is not None and isinstance(self.scheme.family, Scored)
        return is_ours and any(warning.kind == "weights" for warning in self.warnings)

    @property
    def is_final(self) -> bool:
        """Whether there is no call for a larger attempt."""
        return not self.is_doubted or any(w.kind == "interrupted" for w in self.warnings)

    @property
    def reach(self) -> float:
        """How much higher the log probability may be, if so. As much again may always be unseen."""
        if not (self.scheme and self.is_doubted and self.estimate.value > -math.inf):
            return 0.0
        missed = max(self.scheme.family.log_missed, self.estimate.value)
        return float(np.logaddexp(0, missed - self.estimate.uncut(0.95)[1]))

    def warned(self, message: str, kind: str = "precision") -> "Reading":
        return replace(self, warnings=(*self.warnings, ElmWarning(message, kind)))


class Run(Protocol):
    """A growing sample. ``size`` and ``pilot`` count evaluations; ``default`` is the usual size."""

    pilot: int

    @property
    def size(self) -> int: ...

    @property
    def default(self) -> int: ...

    def extend(self, n: int, room: int, rng: np.random.Generator, tick: Tick) -> None:
        """Make about n more evaluations, and at most ``room``, calling ``tick`` on the way."""

    def read(self) -> Reading: ...


def drive(
    run: Run, plan: Plan, budget: int, rng: np.random.Generator, tick: Tick, expect: Tick
) -> Reading:
    """Draw until the plan is met. After an interrupt, report on the draws already made."""
    try:
        return _until_done(run, plan, budget - run.pilot, rng, tick, expect)
    except KeyboardInterrupt as interrupt:
        if not run.size:
            raise
        try:
            reading = run.read()
        except ElmError:
            raise interrupt from None
        message = f"The run was interrupted, and this result uses its first {run.size:,} draws."
        return reading.warned(message, "interrupted")


def _until_done(
    run: Run, plan: Plan, room: int, rng: np.random.Generator, tick: Tick, expect: Tick
) -> Reading:
    more, goal = plan.first(run.default, room), plan.rel_error
    while True:
        before = run.size
        expect(run.pilot + before + more)
        run.extend(more, room - before if goal else more, rng, tick)
        reading = run.read()
        error = reading.estimate.std_error
        if goal is None or error <= goal:
            return reading
        if reading.is_doubted and reading.scheme and reading.scheme.family.warnings:
            return reading  # No number of draws would mend the pilot's flaw, or close the interval.
        needed = OVERSHOOT * run.size * min(error / goal, 1e9) ** 2
        if run.size in (before, room):
            limit = "memory for this scheme" if room - run.size > run.size else "max_evaluations"
            outlook = (
                f"About {needed:.1e} draws would reach it" if error < math.inf else "No draw hit"
            )
            return reading.warned(
                f"The relative error is {error:.2g}, short of the target {goal:g}, at the limit of "
                f"{limit}. {outlook}; raise max_evaluations, or use a better method."
            )
        more = min(int(np.clip(needed - run.size, run.size / 4, 7 * run.size)), room - run.size)


def batch_sizes(n: int, batch: int) -> list[int]:
    """Cut n into whole batches, with a small remainder added to the last."""
    sizes, rest = [batch] * (n // batch), n % batch
    if sizes and rest < batch / 4:
        return [*sizes[:-1], batch + rest]
    return sizes + [rest] * bool(rest)
