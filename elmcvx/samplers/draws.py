"""Draws with their chain labels."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from elmcvx.arguments import floats, unmasked
from elmcvx.arrays import Array
from elmcvx.errors import InputError


@dataclass(frozen=True, eq=False)
class Draws:
    """``points`` has one draw in each row. ``chains`` labels them, unless they are independent."""

    points: Array
    chains: Array | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "points", unmasked(self.points, "A sample"))
        if self.chains is not None:
            object.__setattr__(self, "chains", unmasked(self.chains, "chains"))

    @classmethod
    def of(cls, given: Any) -> "Draws":
        return given if isinstance(given, Draws) else cls(given)

    @classmethod
    def from_steps(cls, steps: Array) -> "Draws":
        """Flatten states of shape (steps, chains, …), one chain after another."""
        length, count = steps.shape[:2]
        points = steps.swapaxes(0, 1).reshape(length * count, *steps.shape[2:])
        return cls(points, np.repeat(np.arange(count), length))

    def __len__(self) -> int:
        return len(self.points)


@dataclass(frozen=True, eq=False)
class Pool:
    """The draws of several densities in a row, with the ``counts`` and ``chains`` of a model."""

    points: Array
    counts: tuple[int, ...]
    chains: Array | None


def pool(samples: Iterable[Any]) -> Pool:
    """Join one ``Draws``, or one array of independent draws, for each density.

    Parameters
    ----------
    samples : list
        The draws of each density, in the order of the model's rows.

    Returns
    -------
    Pool
        Has the ``points``, ``counts`` and ``chains`` that a model needs.
    """
    given = [Draws.of(sample) for sample in samples]
    shapes = {np.shape(draws.points)[1:] for draws in given if len(draws)}
    if len(shapes) != 1:
        raise InputError(f"Pooled draws must share one shape, but these have {sorted(shapes)}.")
    points = np.concatenate([draws.points for draws in given if len(draws)])
    chains = join_labels([draws.chains for draws in given], [len(draws) for draws in given])
    return Pool(points, tuple(map(len, given)), chains)


def join_labels(labels: list[Array | None], sizes: list[int]) -> Array | None:
    """Join chain labels so that no two parts share one. None stands for independent draws."""
    if all(part is None for part in labels):
        return None
    joined, used = [], 0
    for part, size in zip(labels, sizes):
        own = np.arange(size) if part is None else np.asarray(part)
        if own.shape != (size,):
            raise InputError(f"chains has shape {own.shape}; give one label per draw, {(size,)}.")
        if size:
            joined.append(own - own.min() + used)
            used = joined[-1].max() + 1
    return np.concatenate(joined)


def one_each(values: Any, size: int, what: str) -> Array:
    """Return a function's answer, if it is one number, not NaN, for each of ``size`` points."""
    array = floats(values, f"{what}'s answer")
    if array.shape not in ((size,), (size, 1)):
        raise InputError(
            f"{what} returned shape {array.shape} for {size} points. It must be vectorised, and "
            f"return one number for each point: shape {(size,)}."
        )
    if np.isnan(array).any():
        raise InputError(f"{what} returned NaN. Return -inf only where the density is truly zero.")
    return array.reshape(size)
