"""Whether a PyMC model's priors are proper, and whether their densities have their constants."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from importlib.metadata import version
from typing import Any

import numpy as np
from scipy.special import gammaln

from elmcvx.arrays import Array
from elmcvx.bayes.frameworks import priors
from elmcvx.bayes.posteriors.chains import MOST_PARAMETERS
from elmcvx.bayes.posteriors.sources import Source, Unnormalised, improper, unnormalised
from elmcvx.errors import ElmWarning, InputError, quietly

PRIOR_SAMPLE = 2_000
"""A prior is drawn from this often, or ten times for each of its entries if that is more."""


@dataclass(frozen=True, eq=False)
class VariablePrior:
    """One variable's prior in the unconstrained space, with the others held at one posterior draw.

    That draw is ``values`` in the model's own units, by variable, and ``point`` in that space.
    """

    model: Any
    rv: Any
    values: dict[Any, Array]
    point: dict[str, Array]

    @property
    def is_plain(self) -> bool:
        """Whether it is one of the library's own laws of one number, which can be drawn from."""
        from pytensor.tensor.random.op import RandomVariable

        op = self.rv.owner.op
        is_own = type(op).__module__.startswith(("pymc.distributions.continuous", "pytensor."))
        if not (is_own and isinstance(op, RandomVariable) and op.ndim_supp == 0):
            return False
        return len(op.dist_params(self.rv.owner)) > 0  # A law with no parameter is flat.

    @cached_property
    def parents(self) -> list[Any]:
        from pytensor.graph import ancestors

        above = set(ancestors(self.rv.owner.inputs))
        return [rv for rv in self.model.free_RVs if rv in above]

    @property
    def start(self) -> Array:
        return self.point[self.model.rvs_to_values[self.rv].name]

    @cached_property
    def _terms(self) -> Any:
        (terms,) = self.model.logp(vars=[self.rv], jacobian=True, sum=False)
        inputs = self.model.value_vars
        return self.model.compile_fn(
            terms, inputs=inputs, on_unused_input="ignore", mode="FAST_COMPILE"
        )

    def terms(self, x: Array) -> Array:
        """Return the log-density's independent terms, in a row for each row of x."""
        name, start = self.model.rvs_to_values[self.rv].name, self.start
        with quietly(), np.errstate(all="ignore"):
            points = (
                self.point | {name: row.reshape(start.shape).astype(start.dtype)} for row in x
            )
            found = np.array([np.ravel(self._terms(point)) for point in points], float)
        return np.where(np.isnan(found), -np.inf, found)

    def log_density(self, x: Array) -> Array:
        return self.terms(x).sum(axis=1) - self.known_excess

    def draws(self) -> Array | None:
        """Return the prior's own draws, or None if it cannot be drawn from."""
        import pymc
        from pytensor.graph import graph_replace

        rv, transform = self.rv, self.model.rvs_to_transforms[self.rv]
        free = transform.forward(rv, *rv.owner.inputs) if transform else rv
        held = {p: p.type.make_constant(self.values[p].astype(p.dtype)) for p in self.parents}
        count = max(PRIOR_SAMPLE, 10 * self.start.size)
        try:
            with quietly(), np.errstate(all="ignore"):
                free = graph_replace(free, held, strict=False) if held else free
                drawn = pymc.draw(free, count, random_seed=0, mode="FAST_COMPILE")
                found = drawn.reshape(count, -1)
        except (NotImplementedError, ValueError):
            return None
        return found[np.isfinite(found).all(axis=1)]

    @cached_property
    def known_excess(self) -> float:
        """What PyMC 5 adds by mistake: it multiplies an LKJ density by what should divide it."""
        import pymc

        kind = type(self.rv.owner.op).__name__
        if "LKJ" not in kind or (probe := pymc.LKJCorr.dist(n=2, eta=2)).ndim > 1:
            return 0.0
        if pymc.logp(probe, np.zeros(1)).eval() < 0:  # It should be log 3/4.
            return 0.0
        n, eta = (float(own.eval()) for own in self.rv.owner.inputs[-2 - ("Cov" in kind) :][:2])
        k = np.arange(1, n)
        logs = k * np.log(np.pi) / 2 + gammaln(eta + (n - 1 - k) / 2) - gammaln(eta + (n - 1) / 2)
        return float(2 * logs.sum() * math.prod(self.values[self.rv].shape[:-1]))


def judged(prior: VariablePrior) -> ElmWarning | Unnormalised | None:
    """Refuse an improper prior, and say what to do about one that lacks its constant.

    That is to give a warning, or to measure the constant.
    """
    name = prior.rv.name
    if cut := next(_cuts(prior), None):
        return cut
    if prior.is_plain:
        return None
    if (draws := prior.draws()) is None:
        return _without_draws(prior)
    can_test = prior.start.size <= MOST_PARAMETERS and len(draws) > 2 * priors.CALLS
    if not (
        can_test and priors.is_unnormalised(prior.log_density, draws, np.random.default_rng(0))
    ):
        return None
    complaint: Any = unnormalised(f"the prior of {name!r} does not integrate to 1.")
    if prior.parents:  # The constant may then depend on them.
        return complaint
    if "LKJ" in type(prior.rv.owner.op).__name__:
        complaint = InputError(
            f"The LKJ density that PyMC {version('pymc')} gives {name!r} is not that of its own "
            "draws, so the evidence would be wrong. Use PyMC 6.4 or later."
        )
    return Unnormalised(Source(draws[None], prior.log_density, None, vectorized=True), complaint)


def _without_draws(prior: VariablePrior) -> ElmWarning | None:
    name, start = prior.rv.name, np.ravel(prior.start).astype(float)
    if priors.is_flat(prior.log_density, start) or "ICAR" in type(prior.rv.owner.op).__name__:
        raise improper(name)
    if prior.terms(start[None]).size != start.size:
        return unnormalised(f"the prior of {name!r} cannot be drawn from, so it was not checked.")

    def first_term(x: Array) -> Array:
        return prior.terms(np.hstack([x, np.tile(start[1:], (len(x), 1))]))[:, 0]

    if (
        abs(constant := priors.log_constant_on_line(first_term, start[0]))
        > priors.LEAST_LOG_CONSTANT
    ):
        return unnormalised(f"the log of the integral of the prior of {name!r} is {constant:.3g}.")
    return None


def _cuts(prior: VariablePrior) -> Iterator[ElmWarning]:
    """Warn of a transform that rules out part of the prior."""
    rv, shape = prior.rv, prior.values[prior.rv].shape
    if not (transform := prior.model.rvs_to_transforms[rv]):
        return
    if "ordered" in [step.name for step in getattr(transform, "transform_list", [transform])]:
        count, rows = shape[-1], math.prod(shape[:-1])
        yield unnormalised(
            f"the ordered transform of {rv.name!r} leaves out the chance that its prior is in "
            f"order. If the {count} entries are exchangeable, add "
            f"{rows * math.lgamma(count + 1):.4f}, which is log "
            f"{count}!{f' × {rows}' * (rows > 1)}, to the log evidence."
        )
    elif _loses_draws(rv, transform):
        yield unnormalised(
            f"the transform of {rv.name!r} rules out part of its prior, and the rest is not "
            "scaled up. Use pm.Truncated."
        )


def _loses_draws(rv: Any, transform: Any) -> bool:
    """Say whether a transform fails to give back some of the prior's own draws."""
    import pymc

    if getattr(transform, "name", "") not in (
        "log",
        "log_exp_m1",
        "logodds",
        "interval",
        "chain",
        "sumto1",
        "simplex",
        "zerosum",
    ):
        return False
    back = transform.backward(transform.forward(rv, *rv.owner.inputs), *rv.owner.inputs)
    try:
        with quietly(), np.errstate(all="ignore"):
            given, found = pymc.draw([rv, back], 200, random_seed=0, mode="FAST_COMPILE")
    except (NotImplementedError, ValueError):
        return False
    return bool(
        np.mean(~np.isclose(given, found, rtol=1e-3, atol=1e-3) & np.isfinite(given)) > 0.01
    )
