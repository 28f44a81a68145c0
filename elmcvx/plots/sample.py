"""Pictures of the pooled sample."""

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from elmcvx.arguments import whole
from elmcvx.arrays import Name
from elmcvx.errors import InputError
from elmcvx.fits.densities import holder
from elmcvx.fits.fit import Fit, analysis_of
from elmcvx.labels import position
from elmcvx.model import Model, sample_of
from elmcvx.plots.axes import axes, literal
from elmcvx.sample.observed import per_draw

MOST_LABELS = 12
MOST_STEMS = 300


def overlap(fit: Fit, *, ax: Axes | None = None) -> Axes:
    """Draw the chance that a draw from each density would be attributed to each sampled one.

    Parameters
    ----------
    fit : Fit
        A solved model.
    ax : matplotlib Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    Axes
        The axes that were drawn on.
    """
    sampled, ax = np.flatnonzero(fit.counts), axes(ax, (5.0, 4.0))
    values = fit.overlap[:, sampled]
    names = np.array([literal(name) for name in fit.names])
    image = ax.imshow(values, cmap="Blues", vmin=0, vmax=1)
    if len(names) <= MOST_LABELS:
        for (row, column), value in np.ndenumerate(values):
            colour = "white" if value > 0.55 else "black"
            ax.text(
                column, row, f"{value:.2f}", ha="center", va="center", color=colour, size="small"
            )
    else:
        ax.figure.colorbar(image, ax=ax)
    every = -(-len(names) // MOST_LABELS)
    ax.set_xticks(range(0, len(sampled), every), names[sampled][::every], rotation=30, ha="right")
    ax.set_yticks(range(0, len(names), every), names[::every])
    ax.set(xlabel="attributed to", ylabel="drawn from", title="Overlap")
    return ax


def connectivity(model: Model, *, ax: Axes | None = None) -> Axes:
    """Draw Vardi's graph: an arrow from a to b if some draw of a has positive weight under b.

    It needs no solve, so it can show why one was refused.

    Parameters
    ----------
    model : Model
        The weight matrix.
    ax : matplotlib Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    Axes
        The axes that were drawn on.
    """
    graph, ax = sample_of(model).graph, axes(ax, (4.2, 3.6))
    angles = np.pi - 2 * np.pi * np.arange(len(graph.names)) / len(graph.names)
    box = {"boxstyle": "round,pad=0.4", "facecolor": "white", "edgecolor": "C0"}
    places = list(zip(np.cos(angles), np.sin(angles)))
    nodes = [
        ax.text(x, y, literal(name), ha="center", va="center", bbox=box, zorder=1)
        for name, (x, y) in zip(graph.names, places)
    ]
    for a, b in np.argwhere(graph.arrows & ~np.eye(len(places), dtype=bool)):
        style = {"arrowstyle": "-|>", "connectionstyle": "arc3,rad=0.12", "color": "0.35"}
        style |= {"patchA": nodes[a].get_bbox_patch(), "patchB": nodes[b].get_bbox_patch()}
        ax.annotate("", places[b], places[a], arrowprops=style, zorder=2)
    ax.set(xlim=(-1.5, 1.5), ylim=(-1.25, 1.25), title="Whose draws reach whom")
    ax.set_axis_off()
    return ax


def traces(
    model: Model, values: ArrayLike, density: Name, *, chains: int = 4, ax: Axes | None = None
) -> Axes:
    """Draw ``values``, one for each of the model's columns, along some of a density's chains.

    Parameters
    ----------
    model : Model
        The weight matrix.
    values : array of shape (n,)
        A number for each of the model's columns.
    density : name
        The density whose draws are shown.
    chains : int
        The most chains to show.
    ax : matplotlib Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    Axes
        The axes that were drawn on.
    """
    matrix = sample_of(model).matrix
    columns = matrix.columns(position(model.names, density))
    own = per_draw(matrix, values, "values")[columns]
    if not own.size:
        raise InputError(f"Density {density!r} is unsampled, so it has no chains. Pick another.")
    labels = np.zeros(len(own)) if matrix.chains is None else matrix.chains[columns]
    found, lengths = np.unique(labels, return_counts=True)
    if lengths.max() == 1:  # Independent draws read best as one sequence.
        labels = np.zeros(len(own))
        found = np.zeros(1)
        lengths = lengths[:1]
    ax = axes(ax, (5.6, 2.8))
    # Chains with one start share a label, and would be drawn as one. The usual length is a chain's.
    usual = np.lexsort((-lengths, -np.bincount(lengths)[lengths]))
    count = whole(chains, "chains")
    step = max(np.count_nonzero(lengths == lengths[usual[0]]) // count, 1)
    for label in found[usual[::step][:count]]:
        ax.plot(own[labels == label], linewidth=0.8)
    ax.set(xlabel="step", title=f"Chains of {literal(density)}")
    return ax


def masses(fit: Fit, values: ArrayLike, density: Name, *, ax: Axes | None = None) -> Axes:
    """Draw each draw's mass under a density against ``values``, coloured by who drew it.

    Parameters
    ----------
    fit : Fit
        A solved model.
    values : array of shape (n,)
        A number for each of the model's columns.
    density : name
        The density whose masses are shown.
    ax : matplotlib Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    Axes
        The axes that were drawn on.
    """
    analysis = analysis_of(fit)
    matrix = analysis.parts[holder(analysis, density)].matrix
    heights = fit.masses(density)
    ax = axes(ax)
    places = per_draw(matrix, values, "values")
    heights = matrix.grouped(heights)
    for k, row in enumerate(matrix.sampled):
        x = places[matrix.columns(row)]
        y = heights[matrix.columns(row)]
        colour = f"C{k % 10}"
        if matrix.n <= MOST_STEMS:
            ax.vlines(x, 0, y, color=colour, linewidth=0.8)
        ax.plot(x, y, ".", color=colour, label=f"drawn from {literal(matrix.names[row])}")
    ax.set(xlabel="value", ylabel="mass", title=f"Masses under {literal(density)}", ylim=(0, None))
    if len(matrix.sampled) <= MOST_LABELS:
        ax.legend(fontsize="small")
    return ax
