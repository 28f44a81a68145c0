"""Pictures of estimates."""

import math
from collections.abc import Mapping
from functools import reduce
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from elmcvx.arguments import floats, real, whole
from elmcvx.errors import InputError
from elmcvx.fits.histograms import Histogram
from elmcvx.fits.tail_curves import TailCurve
from elmcvx.inference.estimates import Estimates
from elmcvx.plots.axes import axes, decades, literal
from elmcvx.rare.running.replicate import Study
from elmcvx.rare.running.result import Result


def tail_curve(
    curve: TailCurve, level: float = 0.95, *, label: str = "estimate", ax: Axes | None = None
) -> Axes:
    """Draw a tail curve and its pointwise band. The y axis holds log10 of the probability.

    Parameters
    ----------
    curve : TailCurve
        From a fit's or a result's ``tail_curve``.
    level : float
        The confidence level.
    label : str
        The name in the legend.
    ax : matplotlib Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    Axes
        The axes that were drawn on.
    """
    order, ax = np.argsort(curve.gammas), axes(ax)
    logs = np.array([curve.log_probability, *curve.log_interval(level)])[:, order] / math.log(10)
    is_unknown = np.isinf(curve.rel_error[order])
    middle, low, high = np.where(np.isfinite(logs) & ~is_unknown, logs, np.nan)
    (line,) = ax.plot(curve.gammas[order], middle, label=literal(label))
    if (is_marked := is_unknown & np.isfinite(logs[0])).any():
        at = curve.gammas[order][is_marked], logs[0, is_marked]
        ax.plot(*at, "x", color=line.get_color(), label="error unknown")
    band = f"{100 * level:g}% band"
    ax.fill_between(curve.gammas[order], low, high, color=line.get_color(), alpha=0.25, label=band)
    decades(ax.yaxis)
    ax.set(xlabel="threshold γ", ylabel=curve.quantity)
    ax.legend(fontsize="small")
    return ax


def curve(
    values: ArrayLike,
    estimates: Estimates,
    level: float = 0.95,
    *,
    label: str = "estimate",
    ax: Axes | None = None,
) -> Axes:
    """Draw a vector estimate against its values, with its intervals and its simultaneous band.

    Parameters
    ----------
    values : array
        The place of each entry on the x axis.
    estimates : vector estimate
    level : float
    label : str
    ax : matplotlib axes, optional

    Returns
    -------
    axes
    """
    x = floats(values, "values")
    if not isinstance(estimates, Estimates) or x.shape != (len(estimates),):
        raise InputError("Give a vector estimate, and one value for each of its entries.")
    order, ax = np.argsort(x), axes(ax)
    rows = np.array([estimates.value, *estimates.interval(level), *estimates.band(level)])[:, order]
    middle, low, high, lowest, highest = np.where(np.isfinite(rows), rows, np.nan)
    (line,) = ax.plot(x[order], middle, label=literal(label))
    colour, share = line.get_color(), f"{100 * level:g}%"
    ax.fill_between(x[order], low, high, color=colour, alpha=0.3, label=f"{share} intervals")
    dashes: dict[str, Any] = {"facecolor": "none", "edgecolor": colour, "linestyle": "--"}
    ax.fill_between(x[order], lowest, highest, label=f"{share} band", **dashes)
    ax.legend(fontsize="small")
    return ax


def histogram(
    found: Histogram, level: float = 0.95, *, label: str = "estimate", ax: Axes | None = None
) -> Axes:
    """Draw −log(probability / bin size), with its least value at 0: a free-energy profile.

    One axis has each bin's interval. Two give a map, on which empty bins are blank.

    Parameters
    ----------
    found : Histogram
        From ``fit.histogram``.
    level : float
        The confidence level.
    label : str
        The name in the legend.
    ax : matplotlib Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    Axes
        The axes that were drawn on.
    """
    edges = found.edges if isinstance(found.edges, tuple) else (found.edges,)
    ax = axes(ax)
    if not all(np.isfinite(own).all() for own in edges):
        raise InputError("A bin with no end cannot be drawn. Give fit.histogram finite edges.")
    log_sizes = reduce(np.add.outer, [np.log(np.diff(own)) for own in edges])
    energies = log_sizes - np.array([found.log_probability, *found.log_interval(level)])
    energies[:, np.isinf(found.log_probability)] = np.nan
    middle, high, low = energies - np.fmin.reduce(energies[0], axis=None)
    if len(edges) == 2:
        mesh = ax.pcolormesh(edges[0], edges[1], middle.T)
        ax.figure.colorbar(mesh, ax=ax, label="−log density")
        ax.set(xlabel="first value", ylabel="second value")
        return ax
    centres = (edges[0][1:] + edges[0][:-1]) / 2
    bars = np.abs([middle - low, high - middle])
    name = f"{literal(label)}, with {100 * level:g}% intervals"
    ax.errorbar(centres, middle, bars, marker=".", capsize=2, label=name)
    ax.set(xlabel="value", ylabel="−log density")
    ax.legend(fontsize="small")
    return ax


def comparison(
    estimates: Mapping[str, Result | Study],
    truth: float | None = None,
    *,
    log_truth: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw estimates over the truth: a result with its 95% interval, a study as a dot per run.

    Parameters
    ----------
    estimates : dict
        A result or a study for each label.
    truth, log_truth : float, optional
        The true probability, or its log.
    ax : matplotlib Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    Axes
        The axes that were drawn on.
    """
    if (truth is None) == (log_truth is None) or (
        truth is not None and not real(truth, "truth") > 0
    ):
        raise InputError("Give the true probability as a positive truth, or as log_truth.")
    centre = real(log_truth, "log_truth") if truth is None else math.log(truth)
    ax = axes(ax, (5.6, 1.1 + 0.42 * len(estimates)))

    def ratios(logs: list[float]) -> list[float]:
        return [math.exp(min(value - centre, 50.0)) for value in logs]

    for row, found in enumerate(estimates.values()):
        if isinstance(found, Study):
            spread = np.linspace(-0.25, 0.25, len(found.results))
            dots = ratios([result.log_probability for result in found.results])
            ax.plot(dots, row + spread, ".", color=f"C{row}", alpha=0.7)
        else:
            ax.plot(ratios([*found.log_interval()]), [row, row], color=f"C{row}")
            ax.plot(ratios([found.log_probability]), row, "o", color=f"C{row}")
    ax.axvline(1.0, color="black", linewidth=0.8, zorder=0)
    ax.set_yticks(range(len(estimates)), [literal(name) for name in estimates])
    ax.set(xlabel="estimate / truth", ylim=(len(estimates) - 0.5, -0.5))
    if ax.get_xlim()[1] > 5:  # One wild run would squeeze the rest into a line.
        ax.set_xscale("symlog", linthresh=2, linscale=3)
        ticks = [t for t in (0, 0.5, 1, 1.5, 2, 10, 100, 1e4) if t < ax.get_xlim()[1]]
        ax.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
        ax.set_xlim(left=-0.05)
    return ax


def importance(result: Result, *, most: int = 12, ax: Axes | None = None) -> Axes:
    """Draw the ``most`` important inputs, each with its value at the weightiest design point.

    Parameters
    ----------
    result : Result
        A run on a black box.
    most : int
        The most inputs to show.
    ax : matplotlib Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    Axes
        The axes that were drawn on.
    """
    shares = result.importance
    points = result.design_points  # A system's are in a dict by part.
    first: Any = next(iter(points.values() if isinstance(points, dict) else points))
    names = sorted(shares, key=lambda name: -shares[name])[: whole(most, "most")]
    ax = axes(ax, (5.6, 1.2 + 0.32 * len(names)))
    labels = [literal(name if isinstance(name, str) else f"input {name}") for name in names]
    bars = ax.barh(labels, [shares[name] for name in names])
    ax.bar_label(bars, [f"at {first[name]:.4g}" for name in names], padding=4, fontsize="small")
    title = f"Reliability index {result.reliability_index:.3g}; values at the design point"
    ax.set(xlabel="importance α²", title=title, ylim=(len(names) - 0.5, -0.5))
    ax.margins(x=0.25)
    return ax
