"""A NumPyro fit, in the unconstrained space that NumPyro samples in, with its Jacobians."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from elmcvx.arrays import Array
from elmcvx.bayes.named import Layout, variables_of
from elmcvx.bayes.sources import Source, discrete, improper, unnormalised
from elmcvx.errors import ElmWarning, InputError

AT_ONCE = 256
"""JAX compiles once for each shape, so every batch is padded to this many points."""


def numpyro_source(mcmc: Any, model: Any) -> Source:
    import jax
    from numpyro import handlers
    from numpyro.infer.util import potential_energy, unconstrain_fn

    try:
        samples = mcmc.get_samples(group_by_chain=True)
    except (KeyError, TypeError):
        raise InputError("The MCMC has no draws yet. Call its run() first.") from None
    first = {name: own[0, 0] for name, own in samples.items()}
    try:
        trace = handlers.trace(handlers.seed(handlers.substitute(model, first), 0)).get_trace()
    except TypeError as error:
        raise InputError(
            f"The model could not be called with no arguments ({error}). Bind its data, as in "
            "lambda: model(x, y)."
        ) from error
    sites = {name: site for name, site in trace.items() if site["type"] == "sample"}
    latent = [name for name, site in sites.items() if not site["is_observed"]]
    for name in latent:
        _require_proper(name, sites[name]["fn"])
    if missing := [name for name in latent if name not in samples]:
        raise InputError(
            f"The fit has no draws of {missing}. Bind the same data that it was run with, the "
            "observations included."
        )
    drawn = variables_of({name: np.asarray(samples[name]) for name in latent})
    shape = np.shape(samples[latent[0]])[:2]
    flat = {
        name: np.reshape(own, (-1, *np.shape(samples[name])[2:])) for name, own in drawn.items()
    }
    free = jax.vmap(partial(unconstrain_fn, model, (), {}))(flat)
    layout, columns = Layout.of(
        {
            name: np.asarray(free[name], float).reshape(shape + free[name].shape[1:])
            for name in latent
        }
    )
    # In single precision a draw can round to the end of its range, which is infinitely far out.
    finite = np.ma.masked_invalid(columns)
    columns = columns.clip(finite.min(axis=(0, 1)).filled(0), finite.max(axis=(0, 1)).filled(0))
    energies = jax.jit(jax.vmap(lambda x: potential_energy(model, (), {}, layout.split(x))))

    def at(x: Array) -> Array:
        padded = np.resize(x, (-(-len(x) // AT_ONCE), AT_ONCE, x.shape[1]))
        found = -np.concatenate([np.asarray(energies(some), float) for some in padded])[: len(x)]
        return np.where(found < np.inf, found, -np.inf)  # As NumPyro's own samplers take a NaN.

    flags = np.asarray(mcmc.get_extra_fields().get("diverging", False))
    return Source(
        draws=columns,
        log_density=at,
        bounds=None,
        vectorized=True,
        layout=layout,
        warnings=tuple(_doubts(sites)),
        is_compiled=True,
        diverged=float(flags.mean()),
    )


def _layers(law: Any) -> Iterator[Any]:
    """Yield a distribution, and each that it wraps."""
    while law is not None:
        yield law
        law = getattr(law, "base_dist", None)


def _require_proper(name: str, law: Any) -> None:
    if law.support.is_discrete:
        raise discrete(name)
    for layer in _layers(law):
        kind = type(layer).__name__
        # A masked prior adds nothing to the density, so it is flat.
        is_masked = kind == "MaskedDistribution" and not np.all(
            np.exp(layer.log_prob(layer.support.feasible_like(np.zeros(layer.shape())))) != 1
        )
        if kind == "ImproperUniform" or is_masked:
            raise improper(name)


def _doubts(sites: dict[str, Any]) -> Iterator[ElmWarning]:
    factors = [
        name
        for name, site in sites.items()
        if any(type(law).__name__ == "Unit" for law in _layers(site["fn"]))
    ]
    if factors:
        yield unnormalised(
            f"the factor {', '.join(factors)} may leave out a constant, or reshape the prior. The "
            "evidence is right if it is a whole log-likelihood."
        )
    if scaled := [
        n for n, site in sites.items() if site["scale"] is not None and np.any(site["scale"] != 1)
    ]:
        yield unnormalised(
            f"the density of {', '.join(scaled)} is raised to a power, by a scale or a subsample."
        )
