"""A picture of how an estimate settles along the chains."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from elmcvx.arrays import Array
from elmcvx.errors import ElmError, InputError, quietly
from elmcvx.fits.estimating import expressions_of, extend_for
from elmcvx.fits.fit import analysis_of
from elmcvx.fits.linear import delta_method
from elmcvx.inference.driver import from_premises
from elmcvx.model import Solvable, solve_quietly
from elmcvx.noise.burn_in import runs_of
from elmcvx.plots.axes import axes, literal
from elmcvx.sample.matrix import WeightMatrix

TENTHS = np.arange(1, 11) / 10


def _shares_before(matrix: WeightMatrix, is_reversed: bool) -> Array:
    """Return for each draw the share of its run that comes before it, or else after it."""
    found = np.empty(matrix.n)
    for row in matrix.sampled:
        for places, steps in runs_of(matrix, row):
            before = steps.max() - steps if is_reversed else steps
            found[matrix.columns(row).start + places] = before / (steps.max() + 1)
    return found


def convergence(model: Solvable, term: Any, knowledge: Any = (), *, ax: Axes | None = None) -> Axes:
    """Draw a term's estimate from the first tenth, fifth, … of each chain, and from the last.

    In a settled run the two agree within their 95% intervals. A burn-in parts them at the left.

    Parameters
    ----------
    model : Model, or a network
        Draws with no labels are taken to be in order.
    term : term
        What to estimate.
    knowledge : list of constraints
        As for ``solve``.
    ax : matplotlib Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    Axes
        The axes that were drawn on. A share whose draws give no estimate is left out.
    """
    expressions, is_vector = expressions_of(term)
    if is_vector:
        raise InputError("convergence draws one term. Pick an entry of the vector.")
    analysis = extend_for(analysis_of(solve_quietly(model, knowledge)), expressions)
    (whole,), samples = delta_method(analysis, expressions)[0], analysis.premises.samples
    ax = axes(ax)
    for is_reversed, label in enumerate(["from the start", "from the end"]):
        shares = [_shares_before(part.matrix, bool(is_reversed)) for part in samples.parts]
        table = np.full((len(TENTHS), 3), np.nan)
        table[-1] = whole.value, *whole.interval()
        for row, share in zip(table, TENTHS[:-1]):
            parts = tuple(part.keeping(own < share) for part, own in zip(samples.parts, shares))
            premises = replace(analysis.premises, samples=replace(samples, parts=parts))
            with suppress(ElmError), quietly():
                (found,) = delta_method(from_premises(premises, "newton"), expressions)[0]
                row[:] = found.value, *found.interval()
        (line,) = ax.plot(TENTHS, table[:, 0], "o-", label=label)
        ax.fill_between(TENTHS, *table.T[1:], color=line.get_color(), alpha=0.15, linewidth=0)
    ax.set(xlabel="share of each chain", ylabel=literal(term), title="Convergence")
    ax.legend(fontsize="small")
    return ax
