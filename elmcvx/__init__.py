"""Normalising constants and rare-event probabilities by Empirical Likelihood Maximization.

``estimate`` answers a question about a rare event. ``Model`` is the convex problem beneath it, for
draws and constraints of your own. The modules ``samplers``, ``plots`` and ``testing`` are public
too; the last two need the extras of the same names.
"""

from importlib import import_module
from types import ModuleType

from elmcvx import samplers
from elmcvx.baselines.importance import Proposal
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
from elmcvx.events.bounds import bounds
from elmcvx.events.event import Exceeds, SumExceeds
from elmcvx.events.variational import lower_bound
from elmcvx.formulation.constraints import homogeneous
from elmcvx.formulation.terms import ell, log_ell
from elmcvx.inference.fit import Fit
from elmcvx.model import Model
from elmcvx.running.estimate import estimate
from elmcvx.running.methods import build_scheme
from elmcvx.running.replicate import Study, replicate
from elmcvx.running.result import Result
from elmcvx.schemes.scheme import Density, Scheme

__version__ = "0.1.0"

__all__ = [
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
    "bounds",
    "build_scheme",
    "ell",
    "estimate",
    "homogeneous",
    "log_ell",
    "lower_bound",
    "replicate",
    "samplers",
]


def __getattr__(name: str) -> ModuleType:
    if name in ("plots", "testing"):
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
