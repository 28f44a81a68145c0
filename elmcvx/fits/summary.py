"""A fit as tables for people, and as JSON.

Each function reads the fit's public attributes, and takes its ``estimates``: those of log ℓ, or
without a scale those of its ratio to the first density's. The ``unknowns`` are those of the weights
and the means.
"""

from typing import Any

import numpy as np

from elmcvx.arrays import Name
from elmcvx.display.frames import frame
from elmcvx.display.numbers import digits_for, from_log, span
from elmcvx.display.tables import Summary, Table
from elmcvx.inference.estimates import Estimate
from elmcvx.knowledge.constraints import Measured
from elmcvx.knowledge.tangents import exp

MOST_ROWS = 8
"""How many rows of a vector constraint are shown."""


def summarise(
    fit: Any, estimates: dict[Name, Estimate], unknowns: dict[str, Estimate], level: float
) -> Summary:
    title = (
        f"ELM fit: {len(fit.names)} densities, {fit.counts.sum():,} draws; {fit.solver}, "
        f"{fit.status}, KKT residual {fit.kkt_residual:.0e}"
    )
    tables = [_densities(fit, estimates, level), _constraints(fit), _unknowns(unknowns, level)]
    return Summary(title, tables, fit.warnings)


def _unknowns(unknowns: dict[str, Estimate], level: float) -> Table:
    rows = [
        [symbol, str(found), "[{:.6g}, {:.6g}]".format(*found.interval(level))]
        for symbol, found in unknowns.items()
    ]
    return Table(["unknown", "estimate", f"{100 * level:g}% interval"], rows)


def _densities(fit: Any, estimates: dict[Name, Estimate], level: float) -> Table:
    rows, sizes = [], fit.effective_sample_size
    for (name, found), count in zip(estimates.items(), fit.counts):
        digits = digits_for(error := found.std_error)
        shown = [f"{error:.2g}", span(found.interval(level), digits)] if error else ["exact", ""]
        rows.append(
            [str(name), f"{count:,}", from_log(found.value, digits), *shown, f"{sizes[name]:,.0f}"]
        )
    what = "ℓ" if fit.has_scale else f"ℓ / ℓ[{fit.names[0]}]"
    interval = f"{100 * level:g}% interval"
    return Table(["density", "draws", what, "rel. error", interval, "effective size"], rows)


def _short(constraint: object) -> str:
    """CVXPY prints a constraint with every constant in it."""
    text = " ".join(constraint.split()) if isinstance(constraint, str) else str(constraint)
    return f"{text[:35]} … {text[-25:]}" if isinstance(constraint, str) and len(text) > 65 else text


def _constraints(fit: Any) -> Table:
    rows = []
    for report in fit.constraints:
        is_exact = not isinstance(report.constraint, Measured)
        cells = [
            ["0" if is_exact else f"{slack:.3g}", f"{dual + 0.0:.3g}", "yes"]
            if active
            else [f"{slack:.3g}", "0", "no"]
            for slack, dual, active in report.by_row
        ]
        if len(cells) == 1:
            rows.append([_short(report.constraint), *cells[0]])
            continue
        rows.append(
            [
                _short(report.constraint),
                "",
                "",
                f"{np.count_nonzero(report.active)} of {len(cells)}",
            ]
        )
        rows += [[f"  row {k}", *row] for k, row in enumerate(cells[:MOST_ROWS])]
    return Table(["constraint", "slack", "dual", "active"], rows)


def details(
    fit: Any, estimates: dict[Name, Estimate], unknowns: dict[str, Estimate], level: float
) -> dict[str, Any]:
    ends = {name: found.interval(level) for name, found in estimates.items()}
    reported = ("constraint", "label", "slack", "dual", "active")
    return {
        "relative_to": None if fit.has_scale else fit.names[0],
        "ell": {name: exp(found.value) for name, found in estimates.items()},
        "log_ell": {name: found.value for name, found in estimates.items()},
        "rel_error": {name: found.std_error for name, found in estimates.items()},
        "interval": {name: [*map(exp, pair)] for name, pair in ends.items()},
        "log_interval": ends,
        "constraints": [{key: getattr(r, key) for key in reported} for r in fit.constraints],
        "unknowns": {
            symbol: {
                "value": own.value,
                "std_error": own.std_error,
                "interval": own.interval(level),
            }
            for symbol, own in unknowns.items()
        },
    }


def as_frame(fit: Any, estimates: dict[Name, Estimate], level: float) -> Any:
    logs = [found.value for found in estimates.values()]
    low, high = zip(*(found.interval(level) for found in estimates.values()))
    columns = {
        "draws": fit.counts,
        "ell": [*map(exp, logs)],
        "log_ell": logs,
        "rel_error": [found.std_error for found in estimates.values()],
        "low": [*map(exp, low)],
        "high": [*map(exp, high)],
        "effective_sample_size": [*fit.effective_sample_size.values()],
    }
    return frame(columns, fit.names, "density")
