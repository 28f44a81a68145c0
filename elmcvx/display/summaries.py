"""What the tables of a fit, a result and a study contain.

Those classes import this module to show themselves, so it knows them by their attributes only.
"""

from typing import Any

from elmcvx.display.numbers import digits_for, from_log, span
from elmcvx.display.tables import Summary, Table


def summarise_fit(fit: Any) -> Summary:
    title = (
        f"ELM fit: {len(fit.names)} densities, {fit.counts.sum():,} draws; {fit.solver}, "
        f"{fit.status}, KKT residual {fit.kkt_residual:.0e}"
    )
    return Summary(title, [_densities(fit), _constraints(fit)], fit.warnings)


def _densities(fit: Any) -> Table:
    rows, sizes, first = [], fit.effective_sample_size, fit.names[0]
    for name, count in zip(fit.names, fit.counts):
        if fit.has_scale:
            value, error, ends = fit.log_ell[name], fit.rel_error[name], fit.log_interval(name)
        else:
            ratio = fit.log_ratio(name, first)
            value, error, ends = ratio.value, ratio.std_error, ratio.interval()
        digits = digits_for(error)
        shown = [f"{error:.2g}", span(ends, digits)] if error else ["exact", ""]
        rows.append(
            [str(name), f"{count:,}", from_log(value, digits), *shown, f"{sizes[name]:,.0f}"]
        )
    what = "ℓ" if fit.has_scale else f"ℓ / ℓ[{first}]"
    return Table(["density", "draws", what, "rel. error", "95% interval", "effective size"], rows)


def _short(constraint: Any) -> str:
    """CVXPY prints a constraint with every constant in it."""
    text = " ".join(constraint.split()) if isinstance(constraint, str) else str(constraint)
    return f"{text[:35]} … {text[-25:]}" if isinstance(constraint, str) and len(text) > 65 else text


def _constraints(fit: Any) -> Table:
    rows = [
        [
            _short(r.constraint),
            "0" if r.active else f"{r.slack:.3g}",
            f"{round(r.dual, 10) or 0:.3g}",
        ]
        + ["yes" if r.active else "no"]
        for r in fit.constraints
    ]
    return Table(["constraint", "slack", "dual", "active"], rows)


def summarise_result(result: Any, level: float = 0.95) -> Summary:
    digits = digits_for(result.rel_error)
    rows = [
        ["probability", from_log(result.log_probability, digits)],
        [f"{100 * level:g}% interval", span(result.log_interval(level), digits)],
        ["relative error", f"{result.rel_error:.2g}"],
        ["method", result.method],
        ["evaluations", f"{result.evaluations:,}"],
        ["seconds", f"{result.seconds:.3g}"],
    ]
    return Summary(result.question, [Table([], rows)], result.warnings)


def summarise_study(study: Any) -> Summary:
    first = study.results[0]
    rows = [
        ["mean of the runs", from_log(study.log_probability, digits_for(study.rel_error))],
        ["relative error of one run", f"{study.rel_error:.2g}"],
        ["as the runs report it", f"{study.reported_rel_error:.2g}"],
        ["seconds for one run", f"{study.seconds:.3g}"],
        ["RTVP", f"{study.rtvp:.2g}"],
    ]
    title = f"{len(study.results)} runs of {first.method} on {first.question}"
    return Summary(title, [Table([], rows)], study.warnings)


def summarise_scheme(scheme: Any) -> Summary:
    rows = [
        [
            str(d.name),
            f"{count:,}",
            "unknown" if d.log_constant is None else from_log(d.log_constant),
        ]
        for d, count in zip(scheme.densities, scheme._counts(scheme.n))
    ]
    constraints = Table(["further constraint"], [[str(c)] for c in scheme.constraints])
    title = f"Scheme {scheme._origin.method} for ℓ[{scheme.target}]"
    return Summary(title, [Table(["density", "draws", "ℓ"], rows), constraints])
