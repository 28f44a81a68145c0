"""The type aliases, and the sizes of arrays of points, that the whole package shares."""

from collections.abc import Hashable
from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Name: TypeAlias = Hashable
"""What a density is called: usually a string, or its row number."""
Seed: TypeAlias = Any
"""Anything that ``numpy.random.default_rng`` takes."""

MOST_KEPT = 1 << 23
"""Entries of points, drawn or scored, that a result keeps for the user."""


def most_points(d: int) -> int:
    """Return how many points of d coordinates fit in 128 MB, of which a step needs a few copies."""
    return max((1 << 24) // max(d, 1), 16)


def block_for(d: int) -> int:
    """Return how many points of d coordinates to work on at once, to stay in cache."""
    return min(max((1 << 15) // max(d, 1), 2_048), most_points(d))
