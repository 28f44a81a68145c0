"""The type aliases that the whole package shares."""

from collections.abc import Hashable
from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Name: TypeAlias = Hashable
"""What a density is called: usually a string, or its row number."""
Seed: TypeAlias = Any
"""Anything that ``numpy.random.default_rng`` takes."""
