"""A NumPyro fit, in the unconstrained space that NumPyro samples in, with its Jacobians."""

import inspect
import sys
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from elmcvx.arrays import Array
from elmcvx.bayes.frameworks import records
from elmcvx.bayes.posteriors.named import VariableLayout, is_named, variables_of
from elmcvx.bayes.posteriors.sources import Source, discrete, improper, unnormalised
from elmcvx.errors import ElmWarning, InputError

PADDED_BATCH = 256
"""JAX compiles once for each shape, so every batch is padded to this many points."""

BIND = "Bind the arguments and the data that it was run with, as in lambda: model(x, y)."


def is_model(function: Any) -> bool:
    """Say whether a function is a NumPyro model that can be called with no arguments."""
    if "numpyro" not in sys.modules:
        return False
    try:
        inspect.signature(function).bind()
        return any(site["type"] == "sample" for site in _trace(function, {}).values())
    except NotImplementedError:  # As a flat prior raises when it is drawn from.
        return True
    except (TypeError, ValueError, LookupError):
        return False


def _trace(model: Any, values: dict[str, Any]) -> dict[str, Any]:
    from numpyro import handlers

    return dict(handlers.trace(handlers.seed(handlers.substitute(model, values), 0)).get_trace())


def _samples(fit: Any) -> dict[str, Array]:
    """Return each variable's draws with shape (chains, draws, …)."""
    if is_named(fit):
        return variables_of(fit)
    try:
        return {name: np.asarray(own) for name, own in fit.get_samples(group_by_chain=True).items()}
    except (AttributeError, KeyError, TypeError):
        raise InputError("Give a NumPyro MCMC that has been run, or its samples.") from None


def numpyro_source(fit: Any, model: Any) -> Source:
    import jax
    from numpyro.infer.util import potential_energy, unconstrain_fn

    samples = _samples(fit)
    first, last = ({name: own[k, k] for name, own in samples.items()} for k in (0, -1))
    try:
        trace = _trace(model, first)
    except TypeError as error:
        raise InputError(
            f"The model could not be called with no arguments ({error}). {BIND}"
        ) from error
    for name, site in trace.items():
        if site["type"] == "plate" and len(site["value"]) < site["args"][0]:
            raise InputError(
                f"The plate {name!r} takes a subsample, so the model's density is random. Pass the "
                "same draws with a model that uses all the data."
            )
    sites = {name: site for name, site in trace.items() if site["type"] == "sample"}
    latent = [name for name, site in sites.items() if not site["is_observed"]]
    for name in (name for name in latent if sites[name]["fn"].support.is_discrete):
        raise discrete(name)
    if missing := [name for name in latent if name not in samples]:
        raise InputError(f"The fit has no draws of {missing}. {BIND}")
    angles = [
        n
        for n in latent
        if f"{n.removesuffix('_unwrapped')}_factor" in sites and n.endswith("_unwrapped")
    ]
    # With obs_mask=, NumPyro samples a whole "_unobserved" site, of which it uses only the gaps.
    imputed = [n for n in latent if n.removesuffix("_unobserved") + "_observed" in sites]
    for name in (n for n in latent if _is_flat(sites[n]["fn"]) and n not in angles + imputed):
        moved = _trace(model, first | {name: last[name]})
        # Its prior may be given at an observed site, whose value then follows the variable's.
        if all(np.array_equal(sites[n]["value"], moved[n]["value"]) for n in sites.keys() - latent):
            raise improper(name)
    shape = np.shape(samples[latent[0]])[:2]
    flat = {name: np.reshape(samples[name], (-1, *samples[name].shape[2:])) for name in latent}
    free = jax.vmap(partial(unconstrain_fn, model, (), {}))(flat)
    # CircularReparam lets an angle run along the whole line, so it is brought back to one turn.
    free |= {name: (free[name] + np.pi) % (2 * np.pi) - np.pi for name in angles}
    layout, columns = VariableLayout.of(
        {
            name: np.asarray(free[name], float).reshape(shape + free[name].shape[1:])
            for name in latent
        }
    )
    # In single precision a draw can round to the end of its range, which is infinitely far out.
    finite = np.ma.masked_invalid(columns)
    columns = columns.clip(finite.min(axis=(0, 1)).filled(0), finite.max(axis=(0, 1)).filled(0))

    def energy(x: Array) -> Any:
        return potential_energy(model, (), {}, layout.split(x))

    energies = jax.jit(jax.vmap(energy))

    def at(x: Array) -> Array:
        padded = np.resize(x, (-(-len(x) // PADDED_BATCH), PADDED_BATCH, x.shape[1]))
        found = -np.concatenate([np.asarray(energies(some)) for some in padded])[: len(x)]
        return np.where(found < np.inf, found, -np.inf)  # As NumPyro's own samplers take a NaN.

    _require_its_own(fit, layout, columns, at)
    is_used = np.ones(columns.shape[2], bool)
    for own in (layout.columns[name] for name in imputed):
        is_used[own] = np.any(
            [jax.grad(energy)(columns[k, k])[np.array(own)] for k in (0, -1)], axis=0
        )

    def at_used(x: Array) -> Array:
        whole = np.zeros((len(x), len(is_used)))
        whole[:, is_used] = x
        return at(whole)

    shown = VariableLayout(
        layout.shapes | {n: (is_used[layout.columns[n]].sum(),) for n in imputed}
    )
    stats = (
        fit.get_extra_fields()
        if hasattr(fit, "get_extra_fields")
        else getattr(fit, "sample_stats", {})
    )
    factors = {f"{name.removesuffix('_unwrapped')}_factor" for name in angles}
    return Source(
        draws=columns[..., is_used],
        log_density=at_used,
        bounds=shown.bounds(dict.fromkeys(angles, (-np.pi, np.pi))),
        vectorized=True,
        layout=shown,
        warnings=tuple(_warnings({n: site for n, site in sites.items() if n not in factors})),
        diverged=float(np.mean(np.asarray(stats.get("diverging", False)))),
    )


def _require_its_own(
    fit: Any, layout: VariableLayout, columns: Array, at: Callable[[Array], Array]
) -> None:
    """Compare the model with the sampler's record. Each chain's last state always has one."""
    state = getattr(fit, "last_state", None)
    if (energies := getattr(state, "potential_energy", None)) is not None:
        z, chains = state.z, np.size(energies)  # type: ignore[union-attr]
        sizes = {name: chains * len(own) for name, own in layout.columns.items()}
        if {name: np.size(own) for name, own in z.items()} != sizes:
            raise InputError(f"The model's variables are not the ones that were sampled. {BIND}")
        points = np.hstack([np.reshape(z[name], (chains, -1)) for name in sizes])
        records.require_match(at(points), -np.ravel(energies), BIND)
    elif (recorded := records.recorded_in(fit, columns.shape[:2])) is not None:
        some = records.spaced(recorded.size)
        records.require_match(
            at(columns.reshape(recorded.size, -1)[some]), recorded.ravel()[some], BIND
        )


def _layers(law: Any) -> Iterator[Any]:
    """Yield a distribution, and each that it wraps."""
    while law is not None:
        yield law
        law = getattr(law, "base_dist", None)


def _is_flat(law: Any) -> bool:
    """Say whether a prior adds nothing to the density, or a mask hides some of it."""
    for layer in _layers(law):
        if (kind := type(layer).__name__) == "ImproperUniform":
            return True
        if kind == "MaskedDistribution":
            point = layer.support.feasible_like(np.zeros(layer.shape()))
            if np.any(layer.log_prob(point) != layer.base_dist.log_prob(point)):
                return True
    return False


def _warnings(sites: dict[str, Any]) -> Iterator[ElmWarning]:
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
