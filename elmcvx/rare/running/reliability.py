"""What a reliability engineer asks of a run, in the user's names and units."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from elmcvx.arrays import Array, Name
from elmcvx.display.tables import Table
from elmcvx.errors import InputError
from elmcvx.rare.events.event import Exceeds
from elmcvx.rare.events.ledger import unpacked
from elmcvx.rare.events.sums import is_independent_sum
from elmcvx.rare.running.design import DesignPoints, by_regression
from elmcvx.rare.running.given import Given
from elmcvx.rare.running.run import Reading
from elmcvx.rare.schemes.prediction import Prediction, by_differences
from elmcvx.rare.schemes.scored import Scored
from elmcvx.sample.names import ByName

DRAWS, MOST_INPUTS_SHOWN, MOST_COLUMNS = 2_000, 8, 3
"""The draws that stand for a sum, and the inputs and design points that a summary shows."""

STEADY = 0.03
"""An importance that moves by more, when half of the hits are left out, is mostly noise."""


@dataclass(frozen=True, eq=False)
class Reliability:
    """``points`` has one design point in each row, with the constants, the weightiest first.

    For a system, ``parts`` has whose each one is, with that part's chance given the event.
    The importances are ``steady`` if half of the hits give nearly the same ones.
    """

    event: Exceeds
    points: Array
    importance: ByName
    parts: dict[Name, float] | None
    is_steady: bool

    @classmethod
    def of(
        cls, event: Exceeds, reading: Reading, method: str, scored: tuple[Array, Array] | None
    ) -> "Reliability":
        known = _known(event, reading, method, scored)
        parts, is_steady = None, not any(w.kind == "weights" for w in reading.warnings)
        if event.system:
            chances = [*part_shares(event, reading, method).items()]
            design = DesignPoints.by_part(known, event.system, np.array([p for _, p in chances]))
            parts = dict(chances[k] for k in np.ravel(design.parts))  # type: ignore[arg-type]
        else:
            design = DesignPoints.of(known.hits, known.masses, known.tangent)
        shares = _importances(event, design)
        if is_steady and not event.system and len(design.points) > 1:
            half = DesignPoints.of(known.hits[::2], known.masses[::2], known.tangent)
            is_steady = np.abs(_importances(event, half) - shares).max() < STEADY
        points = event.whole(event.inputs.from_normal(design.points))
        return cls(event, points, ByName(event.columns.labels, shares), parts, is_steady)

    @property
    def design_points(self) -> Any:
        names = self.event.columns.names
        found = [dict(zip(names, x)) for x in self.points.tolist()] if names else self.points.copy()
        return dict(zip(self.parts, found)) if self.parts else found

    def table(self) -> Table:
        names, shares = zip(*self.importance.items())
        at = self.event.columns.random_part(self.points[:MOST_COLUMNS])
        order = np.argsort(-np.round(shares, 3), kind="stable")
        rows = [
            [str(names[k]), f"{shares[k]:.3f}", *(f"{x:.4g}" for x in at[:, k])]
            for k in order[:MOST_INPUTS_SHOWN]
        ]
        if len(rest := order[MOST_INPUTS_SHOWN:]):
            rows.append(
                [f"{len(rest)} more", f"{np.take(shares, rest).sum():.3f}", *[""] * len(at)]
            )
        heads = (
            [f"design point {k + 1}" for k in range(len(at))] if len(at) > 1 else ["design point"]
        )
        if self.parts:
            shown = [*self.parts.items()][:MOST_COLUMNS]
            heads = [f"where {name} fails ({chance:.0%})" for name, chance in shown]
        if not self.is_steady:
            return Table(["input", *heads], [[name, *values] for name, _, *values in rows])
        return Table(["input", "importance", *heads], rows)


def _importances(event: Exceeds, design: DesignPoints) -> Array:
    """Return each input's α², averaged over the design points by their shares."""
    slopes = np.square(event.inputs.own_slopes(design.normals))
    shares = design.shares @ (slopes / np.maximum(slopes.sum(axis=1, keepdims=True), 1e-300))
    shares += design.rest[: event.d]
    return shares / shares.sum() if shares.any() else np.full(event.d, 1 / event.d)


def part_shares(event: Exceeds, reading: Reading, method: str) -> ByName:
    """Return each part's chance of failing, given the event."""
    if not (event.system and event.parts):
        raise InputError("Only a system has parts. Have the score return them, and pass system=.")
    if reading.scheme is None or reading.fit is None or reading.observed is None:
        raise InputError(
            f"This {method!r} result kept no draws to tell the parts by. Use estimate(event), with "
            "at most a million calls."
        )
    if (known := reading.scheme.family.predicted()) and known.parts is not None:
        return ByName(event.parts, known.parts)
    masses = reading.fit.masses(reading.scheme.target)
    found = masses[masses > 0] @ unpacked(reading.observed[1:, masses > 0], len(event.parts))
    return ByName(event.parts, np.minimum(found, 1.0))


def _known(
    event: Exceeds, reading: Reading, method: str, scored: tuple[Array, Array] | None
) -> Prediction:
    """Return weighted hits and a tangent, by the best means that cost no calls."""
    family = reading.scheme and reading.scheme.family
    inputs = event.inputs
    if family and reading.estimate.value > -np.inf and (predicted := family.predicted()):
        return predicted
    given, observed = Given.of(event, reading, method), reading.observed
    if isinstance(family, Scored) and observed is not None and reading.points is not None:
        points = reading.points[:, : inputs.size]
        masses = np.exp(given.log_masses)
        known, margins, fails = points, observed[:1].T - event.level, None
        if event.system and event.parts and scored:
            known = inputs.unmapped(event.columns.random_part(scored[0]))
            margins = event.signed_parts(scored[1]) - event.levels
            fails = unpacked(observed[1:, masses > 0], len(event.parts))
        if fails is not None or not event.system:
            tangent = by_regression(known, margins)
            return Prediction(points[masses > 0], masses[masses > 0], tangent, fails)
    if not is_independent_sum(event):
        raise InputError(
            "DesignPoints points need a fixed list of inputs, and a run of method='auto' on them."
        )
    hits = inputs.to_normal(event.columns.random_part(given.draws(DRAWS, np.random.default_rng(0))))
    tangent = by_differences(lambda u: event.scores(inputs.from_normal(u)) - event.level)
    return Prediction(hits, np.ones(DRAWS), tangent)
