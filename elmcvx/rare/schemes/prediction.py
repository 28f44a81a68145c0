"""What a family can say of the event at no cost in calls."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from elmcvx.arrays import Array
from elmcvx.samplers.searches.normal_space import DIFFERENCE, gradients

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
        values, steps = margins(u[None]), np.array([[DIFFERENCE], [-DIFFERENCE]])
        # The mean of a forward and a backward difference is the central one.
        slopes = gradients(margins, np.array([u, u]), steps, values.repeat(2, axis=0)).mean(axis=0)
        return values.ravel(), slopes.reshape(len(u), -1).T

    return tangent
