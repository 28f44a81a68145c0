"""From what users give as a distribution to a ``Marginal``."""

import math
from collections.abc import Sequence
from contextlib import suppress
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import stats

from elmcvx.arguments import floats
from elmcvx.arrays import Array
from elmcvx.errors import InputError, quietly
from elmcvx.samplers.laws.closed import CLOSED_FORMS, Law, Normal, Pareto
from elmcvx.samplers.laws.continuous import Continuous
from elmcvx.samplers.laws.discrete import Discrete
from elmcvx.samplers.laws.histogram import HistogramLaw
from elmcvx.samplers.laws.integers import on_integers
from elmcvx.samplers.laws.marginal import Marginal


def as_marginal(given: Any) -> Marginal:
    """Convert a distribution or observations. An ``InputError`` here completes "Marginal 3 …"."""
    if isinstance(given, Marginal):
        return given
    if isinstance(given, stats.rv_continuous | stats.rv_discrete):
        if given.numargs:
            raise InputError(
                f"is not frozen. Give its parameters: stats.{given.name}({given.shapes})."
            )
        given = given()
    if isinstance(given, type):
        raise InputError(f"is the class {given.__name__}. Call it with its parameters.")
    try:
        with np.errstate(all="ignore"), quietly():  # We probe for where SciPy gives out.
            if isinstance(getattr(given, "dist", None), stats.rv_continuous | stats.rv_discrete):
                return _from_frozen(given)
            if all(hasattr(given, method) for method in ("ccdf", "icdf", "logpdf", "support")):
                return _from_newer(given)
    except _Refused:
        raise
    except (
        ArithmeticError,
        LookupError,
        MemoryError,
        RuntimeError,
        TypeError,
        ValueError,
    ) as error:
        raise InputError(
            f"could not be tabulated: {error}. Check its parameters, and that its cdf agrees with "
            "its pdf or pmf and its support. For a deductible or a limit, use elm.layer."
        ) from error
    if hasattr(given, "__array__") or (isinstance(given, Sequence) and not isinstance(given, str)):
        return _from_observations(given)
    raise InputError(
        f"is {given!r}, not a scipy.stats distribution such as stats.lognorm(1), or an array of "
        "observations."
    )


class _Refused(InputError):
    """A complete refusal, which needs no advice on tables added to it."""


def _from_observations(given: Any) -> Marginal:
    try:
        values = floats(given, "it")
    except InputError as error:
        raise InputError(f"is no distribution, and as observations {error}") from error
    if values.ndim == 2 and values.shape[1] == 1:
        values = values[:, 0]
    if values.ndim != 1 or not len(values) or not np.isfinite(values).all():
        raise InputError(
            f"is an array of shape {values.shape}. Observations must be a flat list of finite "
            "numbers; drop any that are missing."
        )
    law = Discrete.listed(*np.unique(values, return_counts=True))
    return Marginal(law, label=f"{len(values):,} observations")


def _checked_support(distribution: Any, label: str) -> tuple[float, float]:
    try:
        low, high = distribution.support()
    except (TypeError, ValueError):
        low = high = math.nan
    if np.ndim(low) or np.ndim(high):
        raise _Refused("has array parameters. Give a list, with one distribution for each input.")
    if not (low <= high and low < math.inf and high > -math.inf):
        raise _Refused(f"is {label}, whose parameters are out of range. See SciPy's page on it.")
    return float(low), float(high)


def _from_frozen(frozen: Any) -> Marginal:
    """Read the law without its location and scale, which would round a lattice or an end."""
    family: Any = frozen.dist
    names = family.shapes.replace(",", " ").split() if family.shapes else []
    # A number after the shapes is easily taken for something else, so the label names it.
    placed = dict(zip(["loc", "scale"], frozen.args[len(names) :])) | frozen.kwds
    written = [*map(str, frozen.args[: len(names)]), *(f"{k}={v}" for k, v in placed.items())]
    name = (
        type(family).__name__ if family.name == "Distribution" else family.name
    )  # SciPy's default.
    label = f"{name}({', '.join(written)})"
    _checked_support(frozen, label)
    given = {"loc": 0.0, "scale": 1.0} | dict(zip([*names, "loc", "scale"], frozen.args))
    given |= frozen.kwds
    shapes, (loc, scale) = [given[name] for name in names], (0.0, 1.0)
    is_scipys = type(family) is type(getattr(stats, family.name, None))
    if hasattr(family, "xk"):
        law: Law = Discrete.listed(np.asarray(family.xk), np.asarray(family.pk, float))
        label = f"a table of {np.count_nonzero(family.pk)} values"
    elif isinstance(family, stats.rv_discrete):
        law = on_integers(family(*shapes), is_scipys)
    elif isinstance(family, stats.rv_histogram):
        law, label = HistogramLaw(*_bins_of(family)), "a histogram"
    elif is_scipys:
        law, loc, scale = standard_form(family.name, tuple(map(float, shapes)))
    else:
        functions = Continuous.of_frozen(family(*shapes), _defines(family, "_pdf", "_logpdf"))
        law = functions.checked(has_cdf=_defines(family, "_cdf", "_sf"))
    outer_loc, outer_scale = float(given["loc"]), float(given["scale"])
    if not math.isfinite(outer_loc + outer_scale * (loc + scale)):
        raise _Refused(f"is {label}, whose location or scale is beyond the range of a float.")
    return Marginal(law, outer_loc + outer_scale * loc, outer_scale * scale, label)


def _defines(family: Any, *methods: str) -> bool:
    """Say whether a subclass has any of these methods of its own, and not SciPy's stand-ins."""
    return any(getattr(type(family), m) is not getattr(stats.rv_continuous, m) for m in methods)


def _bins_of(histogram: Any) -> tuple[Array, Array]:
    """Return the edges, which SciPy keeps under no public name, and the masses between them."""
    edges = np.asarray(vars(histogram)["_hbins"], float)
    return edges, histogram.pdf((edges[1:] + edges[:-1]) / 2) * np.diff(edges)


@lru_cache(maxsize=256)
def standard_form(name: str, shapes: tuple[float, ...]) -> tuple[Law, float, float]:
    """Return the law, location and scale of one of SciPy's continuous families."""
    if name in CLOSED_FORMS:
        return CLOSED_FORMS[name](*shapes)
    return Continuous.of_frozen(getattr(stats, name)(*shapes)).tabulated(), 0.0, 1.0


def _from_newer(given: Any) -> Marginal:
    label = " ".join(str(given).split())
    low, high = _checked_support(given, label)
    if any(kind.__name__ == "DiscreteDistribution" for kind in type(given).__mro__):
        return Marginal(on_integers(given, is_scipys=True), label=label)
    if isinstance(given, stats.Normal):
        return Marginal(Normal(), float(given.mean()), float(given.standard_deviation()), label)
    if isinstance(given, stats.Uniform):
        return Marginal(Pareto(-1.0), low, high - low, label)
    functions = Continuous(given.cdf, given.ccdf, given.logpdf, given.icdf, (low, high))
    with suppress(NotImplementedError):  # Only a cdf that was written out can jump.
        given.cdf(given.median(), method="formula")
        return Marginal(functions.checked(), label=label)
    return Marginal(functions.tabulated(), label=label)
