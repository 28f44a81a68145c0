"""What the plots share."""

import math
from typing import Any

from matplotlib import pyplot, ticker
from matplotlib.axes import Axes

from elmcvx.display.numbers import from_log


def axes(ax: Axes | None, size: tuple[float, float] = (5.6, 3.6)) -> Axes:
    return pyplot.subplots(figsize=size, layout="constrained")[1] if ax is None else ax


def literal(name: object) -> str:
    """Return a name that matplotlib will not typeset as mathematics, or hide from a legend."""
    text = str(name).replace("$", r"\$")
    return " " + text if text.startswith("_") else text


def decades(axis: Any) -> None:
    """Label an axis that holds log10 of a probability, which may be below any float."""
    axis.set_major_locator(ticker.MaxNLocator(6, integer=True))
    axis.set_major_formatter(lambda value, _: from_log(value * math.log(10), 3))
