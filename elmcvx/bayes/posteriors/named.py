"""Draws of named variables, laid side by side as columns."""

import inspect
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from elmcvx.arguments import floats
from elmcvx.arrays import Array
from elmcvx.bayes.posteriors.chains import LEAST_POSTERIOR_DRAWS
from elmcvx.errors import InputError
from elmcvx.labels import suggestion


def is_named(draws: Any) -> bool:
    return isinstance(draws, Mapping) or hasattr(draws, "posterior") or hasattr(draws, "data_vars")


def variables_of(draws: Any, wanted: list[str] | None = None) -> dict[str, Array]:
    """Return a dict's, Dataset's or DataTree's variables, each of shape (chains, draws, …)."""
    held = draws.posterior if hasattr(draws, "posterior") else draws
    held = held.data_vars if hasattr(held, "data_vars") else held
    for name in (name for name in wanted or () if name not in held):
        raise InputError(f"The draws have no variable {name!r}. {suggestion(name, list(held))}")
    arrays = {}
    for name in wanted or held:
        own = held[name]
        if {"chain", "draw"} <= set(dims := getattr(own, "dims", ())):
            own = own.transpose("chain", "draw", ...)
        elif axis := {"draw", "sample"} & set(dims):
            own = own.transpose(axis.pop(), ...)
        arrays[name] = floats(own, f"Variable {name!r}")
    shapes = {name: array.shape for name, array in arrays.items()}
    if len({shape[:1] for shape in shapes.values()}) != 1 or () in shapes.values():
        raise InputError(
            f"The variables have the shapes {shapes}. Give each as (draws, …), or each as (chains, "
            "draws, …)."
        )
    # The second axis is the draws' if all agree on it, and the first is too short to be.
    first, *_ = shapes.values()
    width = sum(math.prod(shape[1:]) for shape in shapes.values())
    has_chains = len(first) > 1 and all(shape[:2] == first[:2] for shape in shapes.values())
    if has_chains and first[0] < max(LEAST_POSTERIOR_DRAWS, 5 * width):
        return arrays
    return {name: array[None] for name, array in arrays.items()}


def keywords_of(function: Callable[..., Any], draws: Any) -> list[str] | None:
    """Return the variables that a function takes, or None if it takes any. The rest are derived."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return None
    if any(p.kind is p.VAR_KEYWORD for p in parameters):
        return None
    held = draws.posterior if hasattr(draws, "posterior") else draws
    return [p.name for p in parameters if p.default is p.empty or p.name in held] or None


@dataclass(frozen=True)
class VariableLayout:
    """Each variable's own shape, in the order of the columns."""

    shapes: dict[str, tuple[int, ...]]

    @classmethod
    def of(cls, variables: dict[str, Array]) -> tuple["VariableLayout", Array]:
        """Return the layout, and the draws with shape (chains, draws, columns)."""
        columns = [own.reshape(*own.shape[:2], -1) for own in variables.values()]
        shapes = {name: own.shape[2:] for name, own in variables.items()}
        return cls(shapes), np.concatenate(columns, axis=2)

    @property
    def columns(self) -> dict[str, range]:
        ends = np.cumsum([0, *map(math.prod, self.shapes.values())]).tolist()
        return {name: range(low, high) for name, low, high in zip(self.shapes, ends, ends[1:])}

    def split(self, x: Any) -> dict[str, Any]:
        """Return the variables at one point, or at each row of points."""
        return {
            name: x[..., own.start : own.stop].reshape(x.shape[:-1] + self.shapes[name])
            for name, own in self.columns.items()
        }

    def bounds(self, given: Any) -> Any:
        """Turn a dict of (low, high) by name into a pair for each column."""
        if not isinstance(given, Mapping):
            return given
        for name in (name for name in given if name not in self.shapes):
            raise InputError(
                f"bounds names {name!r}, which is no variable. "
                f"{suggestion(name, list(self.shapes))}"
            )
        found: list[Any] = []
        for name, shape in self.shapes.items():
            try:
                low, high = given.get(name) or (None, None)
                found += zip(
                    *(np.broadcast_to(np.array(end, object), shape).flat for end in (low, high))
                )
            except (TypeError, ValueError):
                raise InputError(
                    f"The bounds of {name!r} must be (low, high), each a number or of shape "
                    f"{shape}."
                ) from None
        return found

    def __str__(self) -> str:
        spans = (
            f"{own[0]}–{own[-1]}" if len(own) > 1 else own.start for own in self.columns.values()
        )
        return ", ".join(f"{name} {span}" for name, span in zip(self.shapes, spans))
