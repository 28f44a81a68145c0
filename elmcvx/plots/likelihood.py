"""Pictures of the objective D."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from elmcvx.arrays import Array, Name
from elmcvx.errors import ConstraintError, InputError
from elmcvx.formulation import objective
from elmcvx.formulation.names import position
from elmcvx.formulation.terms import log_ell
from elmcvx.inference.analysis import Analysis
from elmcvx.model import Model
from elmcvx.plots.axes import axes, literal


def _sampled_row(model: Model, name: Name) -> int:
    row = position(model.names, name)
    if not model.counts[row]:
        raise InputError(
            f"Density {name!r} is unsampled, so D does not depend on it. Pick another."
        )
    return row


def _reach(analysis: Analysis, rows: list[int]) -> float:
    """Return a distance in log ℓ over which D rises by a few units, or to its free minimum."""
    here, places = analysis.moments.derivatives, np.searchsorted(analysis.matrix.sampled, rows)
    curvature = np.maximum(np.diag(here.hessian)[places], 1e-300)
    reach = (
        4 / np.sqrt(analysis.matrix.n * curvature) + 1.2 * np.abs(here.gradient[places]) / curvature
    )
    return min(float(reach.max()), 10.0)


def contours(
    model: Model,
    knowledge: Any = (),
    names: tuple[Name, Name] | None = None,
    *,
    width: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw D over two log ℓ, with the linear constraints and the optimum.

    The other constants stay at their optimum. ``names`` defaults to the last two sampled
    densities, and ``width`` is how far to look each way.
    """
    sampled = model.matrix.sampled
    rows = [_sampled_row(model, name) for name in names] if names else sampled[-2:].tolist()
    if len(set(rows)) != 2 or len(rows) != 2:
        raise InputError("Contours need two different sampled densities.")
    analysis, ax = model.solve_quietly(knowledge).analysis, axes(ax, (5.6, 4.4))
    steps = np.linspace(-1, 1, 31) * (width or _reach(analysis, rows))
    ys = np.tile(analysis.y, (len(steps), len(steps), 1))
    ys[..., rows] -= np.stack(np.meshgrid(steps, steps), axis=-1)
    xs, heights = (analysis.log_ell[row] + steps for row in rows)

    def height(y: Array) -> float:
        return model.matrix.n * objective.value(model.matrix, y[sampled])

    values = np.apply_along_axis(height, -1, ys)
    values -= values.min()
    levels = values.max() * np.linspace(0.08, 1, 8) ** 2
    ax.clabel(
        ax.contour(xs, heights, values, levels, colors="0.55", linewidths=0.8),
        fmt="%.2g",
        fontsize=7,
    )
    program = analysis.optimum.task.program
    stated = program.stated
    for k, (row, bound, equal, owner) in enumerate(
        zip(*vars(stated.only(stated.owners >= 0)).values())
    ):
        slack, colour = bound - ys @ row, f"C{k % 10}"
        # With a scale, a row that only fixes the shift of z says nothing about ℓ.
        if not slack.min() < -1e-9 < 1e-9 < slack.max() or (
            analysis.has_scale and abs(row.sum()) > 1e-9
        ):
            continue
        ax.contour(xs, heights, slack, [0.0], colors=colour, linewidths=2)
        ax.plot([], [], color=colour, linewidth=2, label=literal(program.given[owner]))
        if not equal:
            ax.contourf(xs, heights, slack, [slack.min() - 1, 0.0], colors=colour, alpha=0.15)
    ax.plot(*analysis.log_ell[rows], "k*", markersize=12, label="optimum")
    note = "" if analysis.has_scale else " + constant"
    xlabel, ylabel = (f"log ℓ[{literal(model.names[row])}]{note}" for row in rows)
    ax.set(xlabel=xlabel, ylabel=ylabel, title="D above its least value")
    ax.locator_params(nbins=6)
    ax.legend(fontsize="small", loc="upper left")
    return ax


def profile(
    model: Model, knowledge: Any, name: Name, *, width: float | None = None, ax: Axes | None = None
) -> Axes:
    """Draw the least D for each value of one log ℓ, as far as the constraints allow.

    The band is the fit's 95% interval. It need not match the curve, which ignores chains and takes
    the number of draws from each density as random.
    """
    row, fit = _sampled_row(model, name), model.solve_quietly(knowledge)
    centre, interval = fit.log_ell[name], fit.log_interval(name)
    if fit.rel_error[name] == 0:
        raise InputError(f"The constraints fix ℓ[{name}], so it has no profile. Pick another.")
    reach = width or max(_reach(fit.analysis, [row]), 0.8 * min(interval[1] - interval[0], 12))
    limits = fit.log_estimate(name).limits
    values = np.linspace(max(centre - reach, limits[0]), min(centre + reach, limits[1]), 31)
    rises = np.full(len(values), np.nan)
    for k, value in enumerate(values):
        try:
            rises[k] = (
                model.solve_quietly([knowledge, log_ell(name) == value]).objective - fit.objective
            )
        except ConstraintError:
            continue
    ax = axes(ax)
    ax.axvspan(*interval, alpha=0.15, label="95% interval")
    ax.plot(values, rises * model.counts.sum(), label="profile")
    ax.plot(centre, 0.0, "k*", markersize=12, label="estimate")
    ax.set(xlabel=f"log ℓ[{literal(name)}]", ylabel="D above its minimum")
    ax.locator_params(nbins=6)
    ax.legend(fontsize="small")
    return ax
