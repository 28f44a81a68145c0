"""An event's score as the pilots see it: signed, folded, and in standard normal space."""

import json
import re
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np

from elmcvx.arrays import Array, Name
from elmcvx.calls.caller import Answer
from elmcvx.calls.evaluator import Evaluator
from elmcvx.calls.store import Store, as_stored
from elmcvx.errors import InputError, SamplingError
from elmcvx.rare.events.earlier import Earlier, changed, store_of
from elmcvx.rare.events.event import FAILED, HUGE, Exceeds
from elmcvx.rare.events.failures import from_neighbours
from elmcvx.rare.events.ledger import Ledger

SATURATED = 6.0
"""Beyond this in every normal coordinate, distinct points can round to the same x."""

MOST_BLIND = 50
"""The run stops if this number of calls fail before any has shown a system's parts."""


class Scorer:
    """An event's signed score, at points of standard normal space.

    Attributes
    ----------
    evaluator : makes and counts the calls.
    units : if a pilot has set them, those in which a system's parts are compared.
    ledger : the calls in normal space, with any that were paid for earlier.
    """

    def __init__(self, event: Exceeds, executor: Executor | None = None, store: Any = None) -> None:
        self.event = event
        self.evaluator = Evaluator(event.caller, event.pieces, executor=executor)
        if store is not None:
            self.evaluator.store, self.evaluator.verify = store_of(event, store), self._verify
        self.units: Array | None = None
        self.earlier: Earlier | None = None
        self.ledger = Ledger(event.inputs.size)
        self._saturated: dict[bytes, Array] = {}

    @property
    def calls(self) -> int:
        return self.evaluator.calls

    def aim_at(self, level: float) -> None:
        """Move the threshold, as a quantile's search does. The calls so far still count."""
        self.event = self.event.at_level(level)

    def start_from(self, earlier: Earlier) -> bool:
        """Enter earlier calls in the ledger, once a few new ones show that the score is theirs.

        Say whether any were at points that these inputs can take.
        """
        if self.event.system:
            parts = self._own_names(earlier.answer.parts, earlier.usable(self.event)[0])
            earlier = replace(earlier, answer=replace(earlier.answer, parts=parts))
        self.event = self.event.with_parts(earlier.answer.parts)
        points, u, values = earlier.usable(self.event)
        if not len(points):
            return False
        if change := changed(self.event, points, values, self._values):
            raise InputError(f"The calls in start= came from another score: {change}.")
        self.ledger.add(u, self.event.signed_parts(values), is_earlier=True)
        self.earlier = Earlier(points, Answer(values, self.event.parts), self.event.columns.names)
        return True

    def _own_names(self, parts: tuple[Name, ...] | None, points: Array) -> tuple[Name, ...] | None:
        """Return stored parts under the score's own names, at the cost of a call if need be.

        A store keeps a name that JSON lacks, such as an Enum's, as its text.
        """
        if not parts or not re.search(r"[.(<]", json.dumps(parts, default=str)):
            return parts
        own = self.event.parts or (len(points) and self.evaluator.afresh(points[-1:]).parts) or ()
        by_spelling = {as_stored(name): name for name in own}
        return tuple(by_spelling.get(name, name) for name in parts)

    def __call__(self, u: Array) -> Array:
        """Score points in standard normal space. A skipped call borrows a neighbour's score."""
        if not len(u):
            return np.zeros(0)
        scores = self.folded(self.parts(u))
        if self.event.on_failure == "skip" and (is_lost := np.isnan(scores)).any():
            known, values = self.ledger.latest()
            scores[is_lost] = from_neighbours(u[is_lost], known, self.folded(values), -FAILED)
        return scores

    def folded(self, signed: Array) -> Array:
        """Return the one score of each row of signed parts, with the parts in like units."""
        event = self.event
        if self.units is None or event.system is None:
            return event.folded(signed)
        with np.errstate(over="ignore"):
            margins = event.system.fold((signed - event.levels) / self.units)
        # Rounding hides the last digits, which are all that a part's own unit can change.
        rounded = margins.clip(-1e30, 1e30).astype(np.float32).astype(float)
        is_sane = ~(np.abs(plain := event.folded(signed)) >= HUGE)
        return np.where(is_sane, event.level + (abs(event.level) or 1.0) * rounded, plain)

    def parts(self, u: Array) -> Array:
        """Return each part's signed score at points in normal space, shape (n, k)."""
        x = self.event.inputs.from_normal(u)
        far = np.flatnonzero(np.abs(u[:, 0]) > SATURATED)
        new = np.ones(len(x), bool)
        keys = {k: x[k].tobytes() for k in far[np.abs(u[far]).min(axis=1) > SATURATED].tolist()}
        firsts = {key: k for k, key in keys.items() if key not in self._saturated}
        new[list(keys)], new[list(firsts.values())] = False, True
        signed = fresh = self._signed(x[new] if keys else x)
        if keys:
            signed = np.empty((len(x), fresh.shape[1]))
            signed[new] = fresh
            self._saturated.update((key, signed[k]) for key, k in firsts.items())
            signed[list(keys)] = [self._saturated[key] for key in keys.values()]
        if self.event.is_costly and self.event.parts:
            self.ledger.add(u, signed)
        if self.event.system or self.event.on_failure == "skip":
            self.ledger.note(u, self.event.folded(signed), signed >= self.event.levels)
        return signed

    def at(self, x: Array) -> Array:
        """Score points of the random inputs, in their own units. A skipped call gives NaN."""
        signed = self._signed(x)
        return self.event.folded(signed)

    def _signed(self, x: Array) -> Array:
        if not len(x):
            return np.zeros((0, len(self.event.parts or [0])))
        if not self.event.is_costly:  # A sum is quicker than any message.
            self.evaluator.calls += len(x)
            return self.event.scores(x)[:, None]
        values = self._values(self.event.columns.complete(x))
        if not self.event.parts and self.calls >= MOST_BLIND:
            raise SamplingError(
                f"All {self.calls} calls to the score failed. Pass on_failure='raise' to see why."
            )
        return self.event.signed_parts(values)

    def _values(self, points: Array) -> Array:
        """Return what the score itself gives at whole points."""
        answer = self.evaluator(points)
        self.event = self.event.with_parts(answer.parts)
        return answer.ordered(self.event.parts)

    def _verify(self, store: Store) -> None:
        def again(points: Array) -> Array:
            return self.evaluator.afresh(points).ordered(self.event.parts)

        store.parts = self._own_names(store.parts, store.calls[0])
        points, answer = store.calls
        self.event = self.event.with_parts(answer.parts)
        if change := changed(self.event, points, answer.ordered(self.event.parts), again):
            store.refuse(f"was made with another score: {change}")

    @property
    def scored(self) -> tuple[Array, Array]:
        """The points scored so far, and the score's own values; NaN where it failed."""
        points, answer = self.evaluator.kept(len(self.event.marginals))
        values = answer.ordered(self.event.parts)
        return points, values if self.event.system else values[:, 0]

    def release(self) -> None:
        """Let go of the run that this scorer served."""
        if self.evaluator.store:
            self.evaluator.store.close()
        self.evaluator = Evaluator(self.event.caller, self.event.pieces)
        self.earlier, self.ledger, self._saturated = None, Ledger(self.event.inputs.size), {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Scorer, (self.event,), {"units": self.units}
