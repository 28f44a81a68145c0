"""Whatever the user holds, as draws in columns and a log-density of those columns."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from elmcvx.arrays import Array
from elmcvx.bayes.named import Layout, is_named, keywords_of, variables_of
from elmcvx.errors import ElmWarning, InputError

FEW_DIVERGENCES = 0.004
"""Sound fits of heavy tails diverge at up to this share of their draws. A funnel's do far more."""


@dataclass(frozen=True, eq=False)
class Source:
    """``layout`` says which variable each column is, if they have names."""

    draws: Any
    log_density: Callable[[Array], Any]
    bounds: Any
    vectorized: bool
    layout: Layout | None = None
    warnings: tuple[ElmWarning, ...] = ()


def plain_source(draws: Any, log_density: Any, bounds: Any, vectorized: bool) -> Source:
    if not callable(log_density):
        raise InputError(f"log_density must be a function of the parameters, not {log_density!r}.")
    if not is_named(draws):
        return Source(draws, log_density, bounds, vectorized)
    layout, columns = Layout.of(variables_of(draws, keywords_of(log_density, draws)))

    def by_keyword(x: Array) -> Any:
        return log_density(**{name: own[()] for name, own in layout.split(x).items()})

    return Source(columns, by_keyword, layout.bounds(bounds), vectorized, layout)


def is_from(library: str, thing: Any) -> bool:
    """Say whether something is of a library's classes, without importing the library."""
    return any(kind.__module__.partition(".")[0] == library for kind in type(thing).__mro__)


def discrete(name: str) -> InputError:
    return InputError(
        f"{name!r} is discrete, so the posterior has no density. Sum it out of the model, as a "
        "mixture's likelihood does, and sample again."
    )


def improper(name: str) -> InputError:
    return InputError(
        f"{name!r} has an improper prior, so the evidence is not defined. Give it a proper "
        "one, and remember that a Bayes factor depends on its width."
    )


def unnormalised(cause: str) -> ElmWarning:
    return ElmWarning(f"The model's density may not be normalised: {cause}", "unnormalised")


def divergent(flags: Any) -> tuple[ElmWarning, ...]:
    """Return a warning if Hamiltonian Monte Carlo diverged, since it then shuns part of the
    mass."""
    message = (
        f"The sampler diverged {int(np.sum(flags))} times, so its draws may miss part of the "
        "posterior, such as a funnel's neck. The evidence is then too low, by more than its "
        "error. Raise target_accept, or write the model in a non-centred form."
    )
    return (ElmWarning(message, "mixing"),) if np.mean(flags) > FEW_DIVERGENCES else ()
