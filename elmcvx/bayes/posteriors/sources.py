"""Whatever the user holds, as draws in columns and a log-density of those columns."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from elmcvx.arrays import Array
from elmcvx.bayes.posteriors.named import VariableLayout, is_named, keywords_of, variables_of
from elmcvx.errors import ElmWarning, InputError


@dataclass(frozen=True, eq=False)
class Source:
    """``layout`` says which variable each column is, if they have names.

    A framework's fit also says at what share of the draws its sampler ``diverged``, and which
    priors are ``unnormalised``.
    """

    draws: Any
    log_density: Callable[[Array], Any]
    bounds: Any
    vectorized: bool
    layout: VariableLayout | None = None
    warnings: tuple[ElmWarning, ...] = ()
    diverged: float = 0.0
    unnormalised: tuple["Unnormalised", ...] = ()


@dataclass(frozen=True, eq=False)
class Unnormalised:
    """A prior whose constant is to be measured from its own draws, if they follow its density."""

    source: Source
    otherwise: ElmWarning | InputError


def plain_source(draws: Any, log_density: Any, bounds: Any, vectorized: bool) -> Source:
    if not callable(log_density):
        raise InputError(f"log_density must be a function of the parameters, not {log_density!r}.")
    if not is_named(draws):
        return Source(draws, log_density, bounds, vectorized)
    layout, columns = VariableLayout.of(variables_of(draws, keywords_of(log_density, draws)))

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
