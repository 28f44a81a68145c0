"""A PyMC fit, in the unconstrained space that PyMC samples in, with its Jacobians."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from elmcvx.arrays import Array
from elmcvx.bayes.frameworks import records
from elmcvx.bayes.frameworks.pymc_priors import VariablePrior, judged
from elmcvx.bayes.posteriors.named import VariableLayout, is_named, variables_of
from elmcvx.bayes.posteriors.sources import Source, Unnormalised, discrete, unnormalised
from elmcvx.errors import ElmWarning, InputError, quietly


def pymc_source(fit: Any, model: Any) -> Source:
    for rv in (rv for rv in model.free_RVs if not rv.dtype.startswith("float")):
        raise discrete(rv.name)
    drawn, recorded, diverged = _read(fit, [rv.name for rv in model.free_RVs])
    layout, columns = _unconstrained(model, drawn)
    kinds = {value.name: value.dtype for value in model.value_vars}

    def point_of(x: Array) -> dict[str, Array]:
        return {name: own.astype(kinds[name]) for name, own in layout.split(x).items()}

    first = {rv: drawn[rv.name][0, 0] for rv in model.free_RVs}
    priors = [VariablePrior(model, rv, first, point_of(columns[0, 0])) for rv in model.free_RVs]
    verdicts = [*map(judged, priors)]
    with quietly():
        log_density = model.compile_logp(jacobian=True)
    if changed := _changed_data(fit, model):
        raise InputError(
            f"The model's {changed[0]!r} is not the data that it was sampled with. Undo "
            "pm.set_data, or sample again."
        )
    if recorded is not None:
        flat, some = columns.reshape(recorded.size, -1), records.spaced(recorded.size)
        ours = np.array([log_density(point_of(x)) for x in flat[some]], float)
        records.require_match(ours, recorded.ravel()[some], _likely_cause(fit))
    excess = sum(prior.known_excess for prior in priors)

    def at(x: Array) -> Any:
        found = log_density(point_of(x))
        return -math.inf if math.isnan(found) else found - excess  # As PyMC's own samplers take it.

    # An angle's density repeats along the line, so it is kept to one turn.
    angles = (
        rv for rv, t in model.rvs_to_transforms.items() if getattr(t, "name", "") == "circular"
    )
    return Source(
        draws=columns,
        log_density=at,
        bounds=layout.bounds({model.rvs_to_values[rv].name: (-math.pi, math.pi) for rv in angles}),
        vectorized=False,
        layout=layout,
        warnings=(*_warnings(model), *(v for v in verdicts if isinstance(v, ElmWarning))),
        diverged=diverged,
        unnormalised=tuple(v for v in verdicts if isinstance(v, Unnormalised)),
    )


def _read(fit: Any, names: list[str]) -> tuple[dict[str, Array], Array | None, float]:
    """Return the draws, any record of their log-densities, and the share that diverged."""
    if hasattr(fit, "get_sampler_stats"):  # From return_inferencedata=False.
        drawn = {
            n: np.array(fit.get_values(n, combine=False, squeeze=False))
            for n in names
            if n in fit.varnames
        }
        drawn = variables_of(drawn, names)
        recorded, flags = (
            np.array(fit.get_sampler_stats(name, combine=False, squeeze=False))
            if name in fit.stat_names
            else None
            for name in ("model_logp", "diverging")
        )
        shape = drawn[names[0]].shape[:2]
        recorded = None if recorded is None else recorded.reshape(*shape, -1)[..., -1]
        return drawn, recorded, 0.0 if flags is None else float(flags.mean())
    if not is_named(fit):
        raise InputError("With a PyMC model, draws must be what pm.sample returned.")
    drawn = variables_of(fit, names)
    stats = getattr(fit, "sample_stats", None)
    # Another step method moves its variables after the one that keeps the record.
    is_whole = stats is not None and not {"accept", "nstep_out"} & set(stats.data_vars)
    recorded = records.recorded_in(fit, drawn[names[0]].shape[:2]) if is_whole else None
    return drawn, recorded, float(np.mean(np.asarray(getattr(stats, "diverging", False))))


def _unconstrained(model: Any, drawn: dict[str, Array]) -> tuple[VariableLayout, Array]:
    import pytensor

    # A transform may depend on other variables, as that of Uniform(0, other) does.
    transforms = ((rv, model.rvs_to_transforms[rv]) for rv in model.free_RVs)
    free = [t.forward(rv, *rv.owner.inputs) if t else rv for rv, t in transforms]
    with quietly():
        forward = pytensor.function(
            model.free_RVs, free, on_unused_input="ignore", allow_input_downcast=True
        )
    shape = next(iter(drawn.values())).shape[:2]
    try:
        points = [forward(*(own[at] for own in drawn.values())) for at in np.ndindex(shape)]
    except (TypeError, ValueError) as error:
        raise InputError(f"The draws do not fit this model ({error}). Pass its own.") from error
    return VariableLayout.of(
        {
            model.rvs_to_values[rv].name: np.reshape(own, shape + np.shape(own[0]))
            for rv, own in zip(model.free_RVs, zip(*points))
        }
    )


def _changed_data(fit: Any, model: Any) -> list[str]:
    """Return the names of the data that differ from those stored with the fit.

    Samplers that use no gradient record no log-density, so this is their only check.
    """
    now = {name: own for name, own in model.named_vars.items() if hasattr(own, "get_value")}
    now |= {rv.name: model.rvs_to_values[rv] for rv in model.observed_RVs}
    changed = []
    for group in (getattr(fit, name, None) for name in ("constant_data", "observed_data")):
        for name in sorted(now.keys() & set(group.data_vars if group is not None else ())):
            then, value = np.ravel(group[name]), np.ravel(now[name].eval(mode="FAST_COMPILE"))  # type: ignore[index]
            if then.shape != value.shape or not np.allclose(then, value, atol=0, equal_nan=True):
                changed.append(name)
    return changed


def _likely_cause(fit: Any) -> str:
    if getattr(getattr(fit, "posterior", None), "attrs", {}).get("modeling_interface") == "bambi":
        return (
            "Bambi samples a centred intercept, and stores it uncentred. Build the model with "
            "center_predictors=False, or pass what pm.sample returns for model.backend.model."
        )
    return "Pass the model as it was when it was sampled, before any pm.set_data."


def _warnings(model: Any) -> Iterator[ElmWarning]:
    if names := [potential.name for potential in model.potentials]:
        yield unnormalised(
            f"the Potential {', '.join(names)} may leave out a constant, or reshape the prior. The "
            "evidence is right if it is a whole log-likelihood."
        )
    if names := [rv.name for rv in model.basic_RVs if "Minibatch" in type(rv.owner.op).__name__]:
        yield unnormalised(f"the density of {', '.join(names)} is raised to a power by total_size.")
