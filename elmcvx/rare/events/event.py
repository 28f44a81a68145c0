"""The two kinds of event."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from elmcvx.arguments import floats, real
from elmcvx.arrays import Array
from elmcvx.errors import InputError
from elmcvx.rare.events.calls import checked_scores
from elmcvx.rare.events.inputs import Inputs
from elmcvx.tasks import cannot_pickle


@dataclass(frozen=True, eq=False, repr=False, init=False)
class Exceeds:
    """The event score(X) ≥ gamma.

    Parameters
    ----------
    score : callable
        Maps points of shape (n, d) to values of shape (n,). For a left tail, negate it and gamma.
    marginals : list of d continuous ``scipy.stats`` distributions
    gamma : float
    correlation : array, shape (d, d), optional
        The correlation matrix of a Gaussian copula. By default the inputs are independent.
    """

    score: Callable[[Array], ArrayLike]
    marginals: tuple[Any, ...]
    gamma: float
    inputs: Inputs
    is_costly: ClassVar[bool] = True
    """Whether calls to the score are what a run costs, so that each is counted and kept."""

    def __init__(
        self,
        score: Callable[[Array], ArrayLike],
        marginals: Iterable[Any],
        gamma: float,
        correlation: ArrayLike | None = None,
    ) -> None:
        if not callable(score):
            raise InputError(f"score must be a function from shape (n, d) to (n,), not {score!r}.")
        given: Any = marginals
        if isinstance(marginals, Iterable) and not isinstance(marginals, str):
            given = tuple(marginals)
        inputs = Inputs.of(given, correlation)
        vars(self).update(score=score, marginals=given, gamma=real(gamma, "gamma"), inputs=inputs)

    @property
    def d(self) -> int:
        """The number of inputs."""
        return self.inputs.d

    @property
    def correlation(self) -> Array | None:
        return self.inputs.correlation

    def log_pdf(self, points: ArrayLike) -> Array:
        """Return the log of the inputs' joint density at points of shape (n, d)."""
        x = floats(points, "points")
        if x.ndim != 2 or x.shape[1] != self.d:
            raise InputError(f"points has shape {x.shape}; give one row each, (n, {self.d}).")
        return self.inputs.log_pdf(x)

    @property
    def exact(self) -> float | None:
        """The log probability, where no sampling is needed for it."""
        return 0.0 if self.gamma == -math.inf else None

    def exact_draws(self, n: int, rng: np.random.Generator) -> Array:
        """Draw the inputs given an event whose probability is ``exact``."""
        return self.inputs.from_normal(rng.standard_normal((n, self.d)))

    def holds(self, points: Array) -> Array:
        """Say at which points the event happens."""
        return checked_scores(self.score, points) >= self.gamma

    def is_same(self, other: "Exceeds") -> bool:
        mine, theirs = ((e.gamma, e.score, e.inputs.marginals) for e in (self, other))
        return mine == theirs and np.array_equal(
            np.asarray(self.correlation), np.asarray(other.correlation)
        )

    def doubt(self, depth: float, scored: tuple[Array, Array] | None) -> str | None:
        """Say so if a probability of exp(−depth) rests on inputs that are not to be trusted."""
        if scored is None:
            return None
        # The later hits of any method roughly follow the inputs' law given the event.
        hits = scored[0][scored[1] >= self.gamma]
        return self.inputs.untrusted(hits[len(hits) // 2 :], depth)

    @property
    def _quantity(self) -> str:
        return "score(X)"

    def __getstate__(self) -> dict[str, Any]:
        # Some of SciPy's distributions do not pickle. Our own reading of each one always does.
        distinct = {id(given): given for given in self.marginals}
        lost = {key for key, given in distinct.items() if cannot_pickle(given)}
        pairs = zip(self.marginals, self.inputs.marginals)
        return vars(self) | {"marginals": tuple(b if id(a) in lost else a for a, b in pairs)}

    def __repr__(self) -> str:
        groups = self.inputs.groups
        laws = [f"{len(where)} × " * (len(where) > 1) + law.label for law, where in groups[:4]]
        listed = ", ".join(laws + ["…"] * (len(groups) > 4))
        tie = "" if self.correlation is None else ", correlated"
        return f"P({self._quantity} ≥ {self.gamma:g}) for {listed}{tie}"


def row_sums(points: Array) -> Array:
    with np.errstate(over="ignore"):
        return points @ np.ones(points.shape[1])


class SumExceeds(Exceeds):
    """The event X_1 + … + X_d ≥ gamma. The arguments are those of ``Exceeds``."""

    is_costly = False

    def __init__(
        self, marginals: Iterable[Any], gamma: float, correlation: ArrayLike | None = None
    ) -> None:
        super().__init__(row_sums, marginals, gamma, correlation)

    @property
    def _quantity(self) -> str:
        return ("X1", "X1 + X2", f"X1 + … + X{self.d}")[min(self.d, 3) - 1]

    @property
    def exact(self) -> float | None:
        marginals = self.inputs.marginals
        if self.gamma <= sum(marginal.low for marginal in marginals):
            return 0.0
        if self.gamma >= sum(marginal.high for marginal in marginals):
            return -math.inf
        return -float(marginals[0].hazard(self.gamma)) if self.d == 1 else None

    def exact_draws(self, n: int, rng: np.random.Generator) -> Array:
        if self.d > 1:
            return super().exact_draws(n, rng)
        hazards = self.inputs.hazard(np.array([self.gamma])) + rng.standard_exponential((n, 1))
        return np.maximum(self.inputs.quantile(hazards), self.gamma)

    def doubt(self, depth: float, scored: tuple[Array, Array] | None = None) -> str | None:
        medians = self.inputs.quantile(np.full(self.d, math.log(2)))
        for marginal, where in self.inputs.groups:
            # A term need go no further than makes up the sum alone, and a little beyond.
            alone = float(marginal.hazard(self.gamma - medians.sum() + medians[where[0]]))
            if marginal.law.reach < min(depth, alone) + 5 * (self.d > 1):
                return (
                    f"SciPy cannot compute the tail of {marginal.label} below exp(-"
                    f"{marginal.law.reach:.0f}), so it was extrapolated. The error bar omits that."
                )
        return None

    @cached_property
    def depth(self) -> float:
        """An upper bound on −log P for independent inputs: one is large, or all are alike."""
        inputs, levels = self.inputs, np.geomspace(1e-3, 1e9, 600)
        with np.errstate(over="ignore"):
            totals = sum(len(where) * law.quantile(levels) for law, where in inputs.groups)
        alike = self.d * levels[np.asarray(totals) >= self.gamma].min(initial=math.inf)
        floors = np.array([0.0 if law.low > -math.inf else 0.5 for law in inputs.marginals])
        lows = inputs.quantile(floors)
        alone = inputs.hazard(self.gamma - lows.sum() + lows).min() + floors.sum()
        return float(min(alike, alone))


def checked_event(event: Any) -> Exceeds:
    if not isinstance(event, Exceeds):
        raise InputError(f"event must be an elm.SumExceeds or an elm.Exceeds, not {event!r}.")
    return event


def is_independent_sum(event: Exceeds) -> bool:
    return isinstance(event, SumExceeds) and event.correlation is None


def independent_sum(event: Any, user: str, bounded_below: bool = False) -> SumExceeds:
    """Return ``event`` if ``user``, which names a method, can take it."""
    if not is_independent_sum(checked_event(event)):
        raise InputError(
            f"{user} needs a SumExceeds of independent inputs. For this event, use "
            "estimate(event, method='auto')."
        )
    for k, marginal in enumerate(event.inputs.marginals):
        if bounded_below and marginal.low == -math.inf:
            raise InputError(
                f"{user} needs positive marginals, or ones bounded below, and marginal {k} is "
                f"{marginal.label}. Use method='auto'."
            )
    return event
