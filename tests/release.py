"""The public objects whose names and parameters ``released/`` records, for each release."""

import inspect

import numpy as np
from scipy import stats

import elmcvx as elm


def objects():
    event = elm.SumExceeds([stats.weibull_min(0.8)] * 3, 30)
    result = elm.estimate(event, "B", n=2_000)
    fit, x = result.fit, np.random.default_rng(0).normal(size=(400, 1))
    return {
        "elm": elm,
        "samplers": elm.samplers,
        "plots": elm.plots,
        "testing": elm.testing,
        "event": event,
        "result": result,
        "fit": fit,
        "model": result.model,
        "scheme": result.scheme,
        "density": result.scheme["target"],
        "constraint": elm.homogeneous(),
        "report": fit.constraints[0],
        "estimate": fit.log_ratio("target", "lower"),
        "bootstrap": fit.bootstrap(2),
        "curve": result.tail_curve([30]),
        "study": elm.replicate(event, "B", 2, n=2_000),
        "bracket": elm.bounds(event, 64),
        "lower_bound": elm.lower_bound(event),
        "pool": elm.samplers.pool([np.zeros(3)]),
        "draws": elm.samplers.Draws(np.zeros(3)),
        "case": elm.testing.Case.of(result.model),
        "evidence": elm.evidence(x, lambda x: -(x[:, 0] ** 2) / 2),
        "quantile": elm.quantile(elm.SumExceeds([stats.expon()]), 0.01),
        "verdict": fit.test([elm.ell("target") == 1e-6]),
        "below": elm.Below(np.sum, [stats.norm()], 0, vectorized=False),
        "network": elm.Model.join([result.model]),
        "vector": fit.estimate(elm.log_ell(["target", "lower"])),
        "histogram": fit.histogram(result.points[:, 0], [0, 1, np.inf], "target"),
        "compound": elm.CompoundExceeds(stats.poisson(2), stats.expon(), 9),
        "integral": elm.integrate(lambda x: -(x[:, 0] ** 2), [stats.norm()], max_evaluations=5_000),
        "reports": fit.constraints,
    }


def parameters(value):
    """Write each public parameter as a signature would; a * marks one that is keyword-only."""
    try:
        found = inspect.signature(value).parameters.values()
    except (TypeError, ValueError):
        return []
    written = []
    for p in found:
        plain = isinstance(p.default, int | float | str | tuple | None)
        default = "" if p.default is p.empty else f"={p.default!r}" if plain else "=…"
        if not p.name.startswith("_") and p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD):
            written.append("*" * (p.kind is p.KEYWORD_ONLY) + p.name + default)
    return written
