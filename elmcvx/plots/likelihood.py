"""Pictures of the objective D."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy.interpolate import RectBivariateSpline
from scipy.special import stdtrit

from elmcvx.arrays import Array, Name
from elmcvx.errors import InputError
from elmcvx.fits.fit import analysis_of
from elmcvx.formulation import objective
from elmcvx.inference.analysis import Analysis
from elmcvx.inference.linearising import Linearisation
from elmcvx.knowledge.forms import SHIFT
from elmcvx.knowledge.tangents import tangent
from elmcvx.knowledge.terms import log_ell
from elmcvx.labels import position
from elmcvx.model import Model, sample_of, solve_quietly
from elmcvx.plots.axes import axes, literal
from elmcvx.sample.tiles import Tiles


def _sampled_row(model: Model, name: Name) -> int:
    row = position(model.names, name)
    if not model.counts[row]:
        raise InputError(
            f"Density {name!r} is unsampled, so D does not depend on it. Pick another."
        )
    return row


def _reach(part: Linearisation, rows: list[int]) -> float:
    """Return a distance in log ℓ over which D rises by a few units, or to its free minimum."""
    here = part.moments.derivatives
    places = np.searchsorted(part.matrix.sampled, rows)
    curvature = np.maximum(np.diag(here.hessian)[places], 1e-300)
    reach = 4 / np.sqrt(part.matrix.n * curvature) + 1.2 * np.abs(here.gradient[places]) / curvature
    return min(float(reach.max()), 10.0)


def _unconstrained(analysis: Analysis, rows: list[int]) -> Array:
    """Return the move in two log ℓ to the least D, with every other constant held."""
    task = analysis.parts[0].task
    z = analysis.z[task.matrix.sampled]
    places, start = np.searchsorted(task.matrix.sampled, rows), z.copy()
    for _ in range(20):
        here = objective.derivatives(Tiles(task.matrix, keep=False), z)
        step, *_ = np.linalg.lstsq(
            here.hessian[np.ix_(places, places)], here.gradient[places], 1e-10
        )
        z[places] -= step / max(np.abs(step).max(), 1.0)
    return (start - z)[places]


def _draw_constraints(
    ax: Axes, analysis: Analysis, xs: Array, heights: Array, slacks: Array
) -> None:
    """Draw each statement's boundary, and shade the side that it rules out."""
    knowledge = analysis.premises.knowledge
    for k, (statement, slack) in enumerate(zip(knowledge.statements, slacks)):
        # With a scale, a row that only fixes the shift of z says nothing about ℓ.
        is_gauge = analysis.has_scale and SHIFT in statement.keys
        if is_gauge or not slack.min() < -1e-9 < 1e-9 < slack.max():
            continue
        colour = f"C{k % 10}"
        label = literal(knowledge.given[statement.owner])
        ax.contour(xs, heights, slack, [0.0], colors=colour, linewidths=2)
        ax.plot([], [], color=colour, linewidth=2, label=label)
        if not statement.equal:
            ax.contourf(xs, heights, slack, [slack.min() - 1, 0.0], colors=colour, alpha=0.15)
            ax.fill([], [], color=colour, alpha=0.15, label="ruled out")


def contours(
    model: Model,
    knowledge: Any = (),
    names: tuple[Name, Name] | None = None,
    *,
    width: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw D over two log ℓ, with the constraints, the optimum and where D is least.

    The other constants stay at their optimum. ``names`` defaults to the last two sampled
    densities, and ``width`` is how far to look each way.

    Parameters
    ----------
    model : Model
        The weight matrix.
    knowledge : list of constraints
        What ``model.solve`` would be given.
    names : pair of names, optional
        The densities on the two axes.
    width : float, optional
        The reach on each side of the optimum, in log ℓ.
    ax : matplotlib Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    Axes
        The axes that were drawn on.
    """
    sampled = sample_of(model).matrix.sampled
    rows = [_sampled_row(model, name) for name in names] if names else sampled[-2:].tolist()
    if len(set(rows)) != 2 or len(rows) != 2:
        raise InputError("Contours need two different sampled densities.")
    analysis = analysis_of(solve_quietly(model, knowledge))
    ax = axes(ax, (5.6, 4.4))
    free = _unconstrained(analysis, rows)
    reach = width or max(_reach(analysis.parts[0], rows), 1.2 * min(np.abs(free).max(), 10.0))
    steps = np.linspace(-1, 1, 25) * reach

    matrix = analysis.parts[0].matrix
    statements = analysis.premises.knowledge.statements

    def surfaces(y: Array) -> list[float]:
        """D, and then each statement's slack."""
        point = analysis.coordinates.point(y)
        z = (matrix.log_shares - y[: len(matrix.names)])[sampled]
        slacks = (-tangent(statement.residual, point).value for statement in statements)
        return [matrix.n * objective.value(matrix, z), *slacks]

    ys = np.tile(analysis.y, (len(steps), len(steps), 1))
    ys[..., rows] += np.stack(np.meshgrid(steps, steps), axis=-1)
    # All are smooth, so splines through a coarse grid draw them well for few passes over the draws.
    coarse = np.nan_to_num(np.apply_along_axis(surfaces, -1, ys)).transpose(2, 0, 1)
    fine = np.linspace(-1, 1, 161) * reach
    values, *slacks = (RectBivariateSpline(steps, steps, own)(fine, fine) for own in coarse)
    values -= values.min()
    xs, heights = (analysis.log_ell[row] + fine for row in rows)
    levels = values.max() * np.linspace(0.08, 1, 8) ** 2
    lines = ax.contour(xs, heights, values, levels, colors="0.55", linewidths=0.8)
    ax.clabel(lines, fmt=lambda level: f"{float(f'{level:.2g}'):g}", fontsize=7)
    _draw_constraints(ax, analysis, xs, heights, np.array(slacks))
    if np.abs(free).max() > reach / 50:
        ax.plot(*(analysis.log_ell[rows] + free), "ko", fillstyle="none", label="least D")
    ax.plot(*analysis.log_ell[rows], "k*", markersize=12, label="optimum")
    note = "" if analysis.has_scale else " + constant"
    xlabel, ylabel = (f"log ℓ[{literal(model.names[row])}]{note}" for row in rows)
    ax.set(xlabel=xlabel, ylabel=ylabel, title="D above its least value")
    ax.locator_params(nbins=6)
    ax.legend(fontsize="small", loc="upper center", bbox_to_anchor=(0.5, -0.14), ncols=2)
    return ax


def profile(
    model: Model, knowledge: Any, name: Name, *, width: float | None = None, ax: Axes | None = None
) -> Axes:
    """Draw the evidence against each value of one log ℓ, as far as the constraints allow.

    The height is the empirical likelihood ratio, scaled by the sandwich if the draws are dependent,
    so that it is chi-squared with one degree of freedom at the truth. The dashed line is the 5%
    level, and the band the interval that it gives.

    Parameters
    ----------
    model : Model
        The weight matrix.
    knowledge : list of constraints
        What ``model.solve`` would be given.
    name : name
        The density whose log ℓ is on the horizontal axis.
    width : float, optional
        The reach on each side of the optimum, in log ℓ.
    ax : matplotlib Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    Axes
        The axes that were drawn on.
    """
    _sampled_row(model, name)
    fit = solve_quietly(model, knowledge)
    if fit.rel_error[name] == 0:
        raise InputError(f"The constraints fix ℓ[{name}], so it has no profile. Pick another.")
    found = fit.estimate(log_ell(name), method="likelihood")
    centre, interval, limits = found.value, found.interval(), found.limits
    reach = width or 1.6 * min(found.std_error, 3.0) * 1.96
    values = np.linspace(max(centre - reach, limits[0]), min(centre + reach, limits[1]), 31)
    heights = np.nan_to_num([*map(found.statistic, values)], posinf=np.nan)
    ax = axes(ax)
    ax.axvspan(*interval, alpha=0.15, label="95% interval")
    ax.plot(values, heights, label="profile")
    level = stdtrit(min(found.dof, 1e9), 0.975) ** 2
    ax.axhline(level, color="0.4", linestyle="--", linewidth=0.8, label="5% level")
    ax.plot(centre, 0.0, "k*", markersize=12, label="estimate")
    ax.set(xlabel=f"log ℓ[{literal(name)}]", ylabel="calibrated likelihood ratio, χ²")
    ax.locator_params(nbins=6)
    ax.legend(fontsize="small")
    return ax
