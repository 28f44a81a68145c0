"""What a reliability engineer asks of a run, in the user's names and units."""

from dataclasses import dataclass

import numpy as np

from elmcvx.arrays import Array
from elmcvx.display.tables import Table
from elmcvx.errors import InputError
from elmcvx.rare.events.event import Exceeds
from elmcvx.rare.events.sums import is_independent_sum
from elmcvx.rare.running.design import Design, by_differences, by_regression
from elmcvx.rare.running.given import Given
from elmcvx.rare.running.run import Reading
from elmcvx.rare.schemes.scored import Scored
from elmcvx.sample.names import ByName

DRAWS, MOST_ROWS, MOST_COLUMNS = 2_000, 8, 3
"""The draws that stand for a sum, and the inputs and design points that a summary shows."""


@dataclass(frozen=True, eq=False)
class Reliability:
    """``points`` has one design point in each row, with the constants, the weightiest first."""

    event: Exceeds
    points: Array
    importance: ByName

    @classmethod
    def of(cls, event: Exceeds, reading: Reading, method: str) -> "Reliability":
        design, inputs = _design(event, reading, method), event.inputs
        slopes = np.square(inputs.own_slopes(design.normals))
        shares = design.shares @ (slopes / np.maximum(slopes.sum(axis=1, keepdims=True), 1e-300))
        shares += design.rest[: event.d]
        shares = shares / shares.sum() if shares.any() else np.full(event.d, 1 / event.d)
        points = event.whole(inputs.from_normal(design.points))
        return cls(event, points, ByName(event.columns.labels, shares))

    @property
    def design_points(self) -> Array | list[dict[str, float]]:
        names = self.event.columns.names
        return [dict(zip(names, x)) for x in self.points.tolist()] if names else self.points.copy()

    def table(self) -> Table:
        names, shares = zip(*self.importance.items())
        at = self.event.columns.random_part(self.points[:MOST_COLUMNS])
        order = np.argsort(-np.round(shares, 3), kind="stable")
        rows = [
            [str(names[k]), f"{shares[k]:.3f}", *(f"{x:.4g}" for x in at[:, k])]
            for k in order[:MOST_ROWS]
        ]
        if len(rest := order[MOST_ROWS:]):
            rows.append(
                [f"{len(rest)} more", f"{np.take(shares, rest).sum():.3f}", *[""] * len(at)]
            )
        heads = (
            [f"design point {k + 1}" for k in range(len(at))] if len(at) > 1 else ["design point"]
        )
        return Table(["input", "importance", *heads], rows)


def _design(event: Exceeds, reading: Reading, method: str) -> Design:
    family, inputs = reading.scheme and reading.scheme.family, event.inputs
    given = Given.of(event, reading, method)
    if family and (predicted := family.predicted()):
        hits, masses, margin = predicted
        return Design.of(hits, masses, by_differences(margin))
    if isinstance(family, Scored) and reading.observed is not None and reading.points is not None:
        points, masses = reading.points[:, : inputs.size], np.exp(given.log_masses)
        tangent = by_regression(points, reading.observed[0] - event.level)
        return Design.of(points[masses > 0], masses[masses > 0], tangent)
    if not is_independent_sum(event):
        raise InputError(
            "Design points need a fixed list of inputs, and a run of method='auto' on them."
        )
    hits = inputs.to_normal(event.columns.random_part(given.draws(DRAWS, np.random.default_rng(0))))
    tangent = by_differences(lambda u: event.scores(inputs.from_normal(u)) - event.level)
    return Design.of(hits, np.ones(DRAWS), tangent)
