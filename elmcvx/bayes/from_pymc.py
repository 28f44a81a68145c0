"""A PyMC fit, in the unconstrained space that PyMC samples in, with its Jacobians."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.special import gammaln

from elmcvx.arrays import Array
from elmcvx.bayes.named import Layout, is_named, variables_of
from elmcvx.bayes.sources import Source, discrete, improper, unnormalised
from elmcvx.errors import ElmWarning, InputError, quietly

IMPROPER = ("FlatRV", "HalfFlatRV", "ICARRV")


def pymc_source(fit: Any, model: Any) -> Source:
    import pytensor

    if not is_named(fit):
        raise InputError("With a PyMC model, draws must be what pm.sample returned.")
    for rv in model.free_RVs:
        if not rv.dtype.startswith("float"):
            raise discrete(rv.name)
        if type(rv.owner.op).__name__ in IMPROPER:
            raise improper(rv.name)
    drawn = variables_of(fit, [rv.name for rv in model.free_RVs])
    transforms = [model.rvs_to_transforms[rv] for rv in model.free_RVs]
    # A transform may depend on other variables, as that of Uniform(0, other) does.
    free = [
        t.forward(rv, *rv.owner.inputs) if t else rv for rv, t in zip(model.free_RVs, transforms)
    ]
    with quietly():
        forward = pytensor.function(
            model.free_RVs, free, on_unused_input="ignore", allow_input_downcast=True
        )
        log_density = model.compile_logp(jacobian=True)
    shape = next(iter(drawn.values())).shape[:2]
    values = model.rvs_to_values
    try:
        points = [forward(*(own[at] for own in drawn.values())) for at in np.ndindex(shape)]
    except (TypeError, ValueError) as error:
        raise InputError(f"The draws do not fit this model ({error}). Pass its own.") from error
    layout, columns = Layout.of(
        {
            values[rv].name: np.reshape(own, shape + np.shape(own[0]))
            for rv, own in zip(model.free_RVs, zip(*points))
        }
    )
    excess = _lkj_excess(model, drawn)
    kinds = {values[rv].name: values[rv].dtype for rv in model.free_RVs}

    def at(x: Array) -> float:
        found = float(
            log_density({name: own.astype(kinds[name]) for name, own in layout.split(x).items()})
        )
        return -math.inf if math.isnan(found) else found - excess  # As PyMC's own samplers take it.

    # An angle's density repeats along the line, so it is kept to one turn.
    angles = (
        rv for rv, t in zip(model.free_RVs, transforms) if getattr(t, "name", "") == "circular"
    )
    bounds = layout.bounds({values[rv].name: (-math.pi, math.pi) for rv in angles})
    flags = np.asarray(getattr(getattr(fit, "sample_stats", None), "diverging", False))
    return Source(
        draws=columns,
        log_density=at,
        bounds=bounds,
        vectorized=False,
        layout=layout,
        warnings=tuple(_doubts(model, drawn)),
        is_compiled=True,
        diverged=float(flags.mean()),
    )


def _lkj_excess(model: Any, drawn: dict[str, Array]) -> float:
    """Return what PyMC 5 adds by mistake: it multiplies an LKJ density by what should divide it.

    The mistake is looked for, not assumed, since later versions have mended it.
    """
    import pymc

    priors = [rv for rv in model.free_RVs if "LKJ" in type(rv.owner.op).__name__]
    if not priors or (probe := pymc.LKJCorr.dist(n=2, eta=2)).ndim > 1:
        return 0.0
    if pymc.logp(probe, np.zeros(1)).eval() < 0:  # It should be log 3/4.
        return 0.0
    total = 0.0
    for rv in priors:
        has_scales = "Cov" in type(rv.owner.op).__name__
        n, eta = (float(own.eval()) for own in rv.owner.inputs[-2 - has_scales :][:2])
        k = np.arange(1, n)
        logs = k * np.log(np.pi) / 2 + gammaln(eta + (n - 1 - k) / 2) - gammaln(eta + (n - 1) / 2)
        total += 2 * logs.sum() * math.prod(drawn[rv.name].shape[2:-1])
    return float(total)


def _doubts(model: Any, drawn: dict[str, Array]) -> Iterator[ElmWarning]:
    if names := [potential.name for potential in model.potentials]:
        yield unnormalised(
            f"the Potential {', '.join(names)} may leave out a constant, or reshape the prior. The "
            "evidence is right if it is a whole log-likelihood."
        )
    for rv in model.free_RVs:
        if not (transform := model.rvs_to_transforms[rv]):
            continue
        steps = [step.name for step in getattr(transform, "transform_list", [transform])]
        if "ordered" in steps:
            count = drawn[rv.name].shape[-1]
            rows = math.prod(drawn[rv.name].shape[2:-1])
            yield unnormalised(
                f"the ordered transform of {rv.name!r} leaves out the chance that its prior is in "
                f"order. If the {count} entries are exchangeable, add "
                f"{rows * math.lgamma(count + 1):.4f}, which is log "
                f"{count}!{f' × {rows}' * (rows > 1)}, to the log evidence."
            )
        elif _cuts_the_prior(model, rv, transform):
            yield unnormalised(
                f"the transform of {rv.name!r} rules out part of its prior, and the rest is not "
                "scaled up. Use pm.Truncated."
            )


def _cuts_the_prior(model: Any, rv: Any, transform: Any) -> bool:
    """Say whether a transform fails to give back some of the prior's own draws."""
    import pymc

    if getattr(transform, "name", "") not in (
        "log",
        "log_exp_m1",
        "logodds",
        "interval",
        "chain",
        "sumto1",
        "simplex",
        "zerosum",
    ):
        return False
    back = transform.backward(transform.forward(rv, *rv.owner.inputs), *rv.owner.inputs)
    try:
        with quietly(), np.errstate(all="ignore"):
            given, found = pymc.draw([rv, back], 200, random_seed=0, mode="FAST_COMPILE")
    except (NotImplementedError, ValueError):
        return False
    return bool(
        np.mean(~np.isclose(given, found, rtol=1e-3, atol=1e-3) & np.isfinite(given)) > 0.01
    )
