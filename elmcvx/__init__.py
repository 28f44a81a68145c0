"""Normalising constants and rare-event probabilities by Empirical Likelihood Maximization.

``estimate`` answers a question about a rare event. ``Model`` is the convex problem beneath it, for
draws and constraints of your own. The modules ``samplers``, ``plots`` and ``testing`` are public
too; the last two need the extras of the same names. ``textbook`` is the method on one screen.
"""

from importlib import import_module
from types import ModuleType

from elmcvx import samplers
from elmcvx.bayes.integrals.integrate import integrate
from elmcvx.bayes.posteriors.evidence import evidence
from elmcvx.errors import (
    ConnectivityError,
    ConstraintError,
    ElmError,
    ElmWarning,
    InputError,
    Interrupted,
    SamplingError,
    SolverError,
)
from elmcvx.fits.fit import Fit
from elmcvx.knowledge.constraints import homogeneous
from elmcvx.knowledge.families import along
from elmcvx.knowledge.terms import ell, log_ell, mean, measured, variance
from elmcvx.model import Model
from elmcvx.rare.baselines.importance import Proposal
from elmcvx.rare.events.bounds import bounds
from elmcvx.rare.events.copulas import copula_correlation
from elmcvx.rare.events.event import Below, Exceeds
from elmcvx.rare.events.sums import CompoundExceeds, SumExceeds
from elmcvx.rare.running.estimate import estimate
from elmcvx.rare.running.methods import build_scheme
from elmcvx.rare.running.quantile import quantile
from elmcvx.rare.running.replicate import Study, replicate
from elmcvx.rare.running.result import Result
from elmcvx.rare.schemes.scheme import Density, Scheme
from elmcvx.rare.thesis.variational import lower_bound
from elmcvx.samplers.laws.layers import layer
from elmcvx.samplers.sequences.priors import transformed

__version__ = "1.1.0"

__all__ = [
    "Below",
    "CompoundExceeds",
    "ConnectivityError",
    "ConstraintError",
    "Density",
    "ElmError",
    "ElmWarning",
    "Exceeds",
    "Fit",
    "InputError",
    "Interrupted",
    "Model",
    "Proposal",
    "Result",
    "SamplingError",
    "Scheme",
    "SolverError",
    "Study",
    "SumExceeds",
    "along",
    "bounds",
    "build_scheme",
    "copula_correlation",
    "ell",
    "estimate",
    "evidence",
    "homogeneous",
    "integrate",
    "layer",
    "log_ell",
    "lower_bound",
    "mean",
    "measured",
    "quantile",
    "replicate",
    "samplers",
    "transformed",
    "variance",
]


def __getattr__(name: str) -> ModuleType:
    if name in ("plots", "testing", "textbook"):
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
