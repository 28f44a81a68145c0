"""How much to draw."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from elmcvx.arguments import fraction, whole
from elmcvx.rare.events.event import Exceeds
from elmcvx.rare.events.scoring import Scorer

LEAST_EVALUATIONS = 100
MOST_FOR_SUMS, MOST_FOR_SCORES = 10**8, 10**7
"""The default of max_evaluations when only rel_error is given."""
LOOSE_WORK, LEAST_SCALE = 30, 5_000
"""A loose target plans on this / rel_error² calls, but on enough to find separate regions."""

GROWTHS = (1, 4, 16)
"""The sizes of the attempts that a run with no budget makes, relative to the first."""

CALLS_PER_INPUT = 4
"""The calls for each input that it takes to learn a curved score."""
FEW_INPUTS = 200
"""The most inputs with which a curved score can be learnt."""


@dataclass(frozen=True)
class Plan:
    """The checked ``n``, ``rel_error`` and ``max_evaluations`` of a run.

    A later attempt plans on ``growth`` times the calls of the first.
    """

    n: int | None
    rel_error: float | None
    max_evaluations: int | None
    growth: int = 1

    @classmethod
    def of(cls, n: Any, rel_error: Any, max_evaluations: Any) -> "Plan":
        return cls(
            None if n is None else whole(n, "n", 10),
            None if rel_error is None else fraction(rel_error, "rel_error"),
            None
            if max_evaluations is None
            else whole(max_evaluations, "max_evaluations", LEAST_EVALUATIONS),
        )

    def budget(self, event: Exceeds) -> int:
        """Return the most evaluations that the run may make."""
        most = MOST_FOR_SCORES if event.is_costly else MOST_FOR_SUMS
        return self.max_evaluations or max(most, 3 * (self.n or 0))

    def scale(self, event: Exceeds) -> int:
        """Return the size of run that a pilot on the score should plan for."""
        usual = 30_000 if event.is_costly else 100_000
        if self.n is not None:
            usual = min(max(3 * self.n // 2, 10_000), 200_000)
        elif self.rel_error is None and self.max_evaluations:
            usual = 200_000
        elif self.rel_error and event.is_costly:
            usual = min(max(int(LOOSE_WORK / self.rel_error**2), LEAST_SCALE), usual)
        return min(self.growth * usual, self.budget(event))

    def attempts(self, event: Exceeds) -> list["Plan"]:
        """Return the plans to try in turn until a run passes its checks: one, if a size was set."""
        is_free = event.is_costly and self.n is None and self.max_evaluations is None
        return [replace(self, growth=growth) for growth in GROWTHS] if is_free else [self]

    def first(self, default: int, room: int) -> int:
        """Return the size of the first sample, given the evaluations that the pilot left."""
        spend_all = self.max_evaluations and self.rel_error is None
        return min(self.n or (room if spend_all else default), room)


@dataclass(frozen=True, eq=False)
class Request:
    """What a pilot is given. The scorer counts the calls of any earlier pilot that gave up."""

    scorer: Scorer
    plan: Plan
    rng: np.random.Generator
    has_fallback: bool = False

    @property
    def event(self) -> Exceeds:
        return self.scorer.event

    @property
    def budget(self) -> int:
        return self.plan.budget(self.event)

    @property
    def scale(self) -> int:
        return min(self.plan.scale(self.event), self.budget)

    def inputs_learnt_by(self, calls: int) -> int:
        return (calls + self.scorer.ledger.earlier) // CALLS_PER_INPUT

    @property
    def few_inputs(self) -> int:
        """The most inputs for which this run could learn a curved score."""
        return min(self.inputs_learnt_by(self.budget), FEW_INPUTS)

    def draws_left(self, usual: int) -> int:
        """Return the size of the pooled sample, in a run that would otherwise plan on ``usual``."""
        wanted = max(usual - self.scorer.calls, usual // 3)
        if self.plan.rel_error:  # More are drawn if the target is missed.
            wanted = min(wanted, max(int(self.plan.rel_error**-2), LEAST_EVALUATIONS))
        return max(min(self.plan.n or wanted, self.budget - self.scorer.calls), 1)
