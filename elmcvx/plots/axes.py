"""What the plots share."""

import math
import re
from typing import Any

from matplotlib import pyplot, ticker
from matplotlib.axes import Axes

from elmcvx.display.numbers import from_log

FEW_DECADES = 2.5
"""An axis no longer than this has too few powers of ten to be read by them alone."""


def axes(ax: Axes | None, size: tuple[float, float] = (5.6, 3.6)) -> Axes:
    return pyplot.subplots(figsize=size, layout="constrained")[1] if ax is None else ax


def literal(name: object) -> str:
    """Return a name that matplotlib will not typeset as mathematics, or hide from a legend.

    A float that prints with all its digits, as 2.3009999999999997 does, is cut to six.
    """
    text = re.sub(r"\d+\.\d{11,}", lambda long: f"{float(long[0]):.6g}", str(name))
    text = text.replace("$", r"\$")
    return " " + text if text.startswith("_") else text


class _RoundValues(ticker.Locator):
    """Ticks at the log10 of round numbers."""

    def __call__(self) -> list[float]:
        assert self.axis is not None
        low, high = sorted(self.axis.get_view_interval())
        if high - low > FEW_DECADES:
            return [*ticker.MaxNLocator(6, integer=True).tick_values(low, high)]
        power = math.floor(low)  # Taken out, so that nothing underflows.
        among = (
            ticker.LogLocator(subs=(1, 2, 5))
            if high - low > 0.7
            else ticker.MaxNLocator(5, steps=[1, 2, 5])
        )
        values = among.tick_values(10 ** (low - power), 10 ** (high - power))
        return [power + math.log10(value) for value in values if value > 0]


def decades(axis: Any) -> None:
    """Label an axis that holds log10 of a probability, which may be below any float."""
    axis.set_major_locator(_RoundValues())
    axis.set_major_formatter(lambda value, _: from_log(value * math.log(10), 3))
