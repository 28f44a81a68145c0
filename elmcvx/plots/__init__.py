"""Plots. Each function draws on ``ax``, or on a new figure, and returns the axes."""

from elmcvx.errors import MissingExtra

try:
    import matplotlib  # noqa: F401
except ImportError as error:
    raise MissingExtra.of("plots", "matplotlib") from error

from elmcvx.plots.chains import convergence
from elmcvx.plots.likelihood import contours, profile
from elmcvx.plots.results import comparison, curve, histogram, importance, tail_curve
from elmcvx.plots.sample import connectivity, masses, overlap, traces

__all__ = [
    "comparison",
    "connectivity",
    "contours",
    "convergence",
    "curve",
    "histogram",
    "importance",
    "masses",
    "overlap",
    "profile",
    "tail_curve",
    "traces",
]
