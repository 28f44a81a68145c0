"""What a family can say of the event at no cost in calls."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from elmcvx.arrays import Array

Tangent = Callable[[Array], tuple[Array, Array]]
"""At a point of normal space, each part's margin, shape (k,), and its gradient, shape (k, d)."""


@dataclass(frozen=True, eq=False)
class Prediction:
    """Weighted ``hits`` in normal space, which parts each ``fails``, and a ``tangent``.

    ``parts`` has each part's chance of failing given the event, unless the draws tell that better.
    """

    hits: Array
    masses: Array
    tangent: Tangent
    fails: Array | None = None
    parts: Array | None = None


@dataclass(frozen=True, eq=False)
class Control:
    """A density of the scheme, whose constant is Σ exp(``log_masses``) over free ``points``.

    Points with different ``replicates`` are independent.
    """

    name: str
    points: Array
    log_masses: Array
    replicates: Array


def by_differences(margins: Callable[[Array], Array]) -> Tangent:
    def tangent(u: Array) -> tuple[Array, Array]:
        moves = 0.01 * np.eye(len(u))
        values = margins(np.vstack([u, u + moves, u - moves])).reshape(1 + 2 * len(u), -1)
        return values[0], np.subtract(*values[1:].reshape(2, len(u), -1)).T / 0.02

    return tangent
