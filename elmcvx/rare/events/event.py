"""An event: a score of random inputs, at or beyond a threshold."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from elmcvx.arguments import floats, one_of, real, whole
from elmcvx.arrays import Array
from elmcvx.errors import InputError
from elmcvx.rare.events.calls import ON_FAILURE, Caller
from elmcvx.rare.events.columns import Columns
from elmcvx.rare.events.failures import scattered_failures
from elmcvx.rare.events.inputs import Inputs
from elmcvx.tasks import cannot_pickle

FAILED = 1e300
"""What a failed call scores, with the sign that ``on_failure`` gives it."""
HUGE = 1e150
"""A larger score, or a failed call, says only on which side of γ it is."""


@dataclass(frozen=True, eq=False, repr=False, init=False)
class Exceeds:
    """The event score(X) ≥ gamma.

    Parameters
    ----------
    score : callable
        Maps points of shape (n, d) to values of shape (n,). Named inputs come as keywords instead.
    marginals : list or dict of ``scipy.stats`` distributions
        Continuous or discrete. A plain number is a constant.
    gamma : float
        It may be left out of an event that is only given to ``quantile``.
    correlation : array, shape (d, d), optional
        The correlation matrix of a Gaussian copula. By default the inputs are independent.
    dof : float, optional
        Makes the copula Student's, with these degrees of freedom.
    vectorized : bool
        If False, the score takes one point at a time.
    on_failure : {"raise", "event", "safe"}
        What it means if the score raises an exception or returns NaN.
    pieces : int
        The most pieces that a batch of points is cut into, and so the most workers that help. Lower
        it for a vectorised score whose every call is slow, however few its points.
    """

    score: Callable[..., ArrayLike]
    marginals: tuple[Any, ...]
    gamma: Any
    on_failure: str
    pieces: int
    columns: Columns
    inputs: Inputs
    caller: Caller
    sign: ClassVar[float] = 1.0
    """Inside the package every event is ``sign · score ≥ level``."""
    is_costly: ClassVar[bool] = True
    """Whether calls to the score are what a run costs, so that each is counted and kept."""
    methods: ClassVar[tuple[str, ...] | None] = None
    """The only methods that apply, if not all may try."""

    def __init__(
        self,
        score: Callable[..., ArrayLike],
        marginals: Iterable[Any] | Mapping[str, Any],
        gamma: float | None = None,
        correlation: ArrayLike | None = None,
        *,
        dof: float | None = None,
        vectorized: bool = True,
        on_failure: str = "raise",
        pieces: int = 64,
    ) -> None:
        if not callable(score):
            raise InputError(f"score must be a function from shape (n, d) to (n,), not {score!r}.")
        columns = Columns.of(marginals)
        names = columns.names if self.is_costly else None
        if names:
            columns.check_keywords(score)
        may_fail = one_of(on_failure, ON_FAILURE, "on_failure") != "raise"
        vars(self).update(
            score=score,
            marginals=columns.given,
            gamma=None if gamma is None else real(gamma, "gamma"),
            on_failure=on_failure,
            pieces=whole(pieces, "pieces"),
            columns=columns,
            inputs=Inputs.of(columns, correlation, dof),
            caller=Caller(score, names, bool(vectorized), may_fail),
        )

    @property
    def d(self) -> int:
        """The number of random inputs."""
        return self.inputs.d

    @property
    def correlation(self) -> Array | None:
        return self.inputs.correlation

    @property
    def level(self) -> float:
        return float(self.level_of(self.gamma))

    def level_of(self, gammas: Any) -> Any:
        """Return the levels that stand for some thresholds."""
        return self.sign * gammas

    def gamma_of(self, level: float) -> float:
        """Undo ``level_of``."""
        return float(self.sign * level - self.sign * self.level_of(0.0))

    def short_of(self, level: float) -> str:
        """Say in the user's terms that a signed score is short of the event."""
        side = "below" if self.sign > 0 else "above"
        reached = (
            "the rank of a failed call" if level == -FAILED else f"{self.gamma_of(level):.10g}"
        )
        return f"{reached}, {side} gamma = {self.gamma:.10g}"

    def value_of(self, level: float) -> float:
        """Return the score whose signed value is ``level``."""
        return self.sign * level

    def at_level(self, level: float) -> Self:
        return self.at(self.gamma_of(level))

    def at(self, gamma: float | None) -> Self:
        """Return the same event at another threshold."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self), gamma=gamma)
        vars(twin).pop("depth", None)
        return twin

    def log_pdf(self, points: ArrayLike) -> Array:
        """Return the log of the inputs' joint density at points of shape (n, d)."""
        x = floats(points, "points")
        if x.ndim != 2 or x.shape[1] not in (self.d, len(self.marginals)):
            raise InputError(f"points has shape {x.shape}; give one row each, (n, {self.d}).")
        return self.inputs.log_pdf(self.columns.random_part(x))

    def whole(self, x: Array) -> Array:
        """Return draws of the random inputs as the user sees them, with the constants."""
        return self.columns.complete(x)

    def signed(self, values: Array) -> Array:
        """Return the score's own values as they are compared with ``level``."""
        if not self.caller.may_fail:
            return self.sign * values
        return np.where(
            np.isnan(values), FAILED if self.on_failure == "event" else -FAILED, self.sign * values
        )

    def scores(self, x: Array) -> Array:
        """Return the signed score at points of the random inputs, uncounted."""
        return self.signed(self.caller(self.columns.complete(x)))

    @property
    def exact(self) -> float | None:
        """The log probability, where no sampling is needed for it."""
        return 0.0 if self.level == -math.inf else None

    def exact_draws(self, n: int, rng: np.random.Generator) -> Array:
        """Draw the inputs given an event whose probability is ``exact``."""
        return self.inputs.from_normal(rng.standard_normal((n, self.inputs.size)))

    def is_same(self, other: "Exceeds") -> bool:
        mine, theirs = (
            (e.level, e.sign, e.score, e.inputs.marginals, e.inputs.dof) for e in (self, other)
        )
        arrays = ((e.correlation, np.nan_to_num(e.columns.constants)) for e in (self, other))
        return mine == theirs and all(
            np.array_equal(np.asarray(a), np.asarray(b)) for a, b in zip(*arrays)
        )

    def doubt(self, depth: float, scored: tuple[Array, Array] | None) -> str | None:
        """Say so if a probability of exp(−depth) rests on inputs that are not to be trusted."""
        if scored is None:
            return None
        if self.on_failure == "event" and (has_failed := np.isnan(scored[1])).any():
            normal = self.inputs.to_normal(self.columns.random_part(scored[0]))
            if doubt := scattered_failures(normal, has_failed, -depth):
                return doubt
        # The later hits of any method roughly follow the inputs' law given the event.
        hits = self.columns.random_part(scored[0][self.signed(scored[1]) >= self.level])
        return self.inputs.untrusted(hits[len(hits) // 2 :], depth, self.columns.labels)

    @property
    def tail_index(self) -> float | None:
        """The ξ of a tail that falls as γ^(−1/ξ), where it is known."""
        return None

    @property
    def _quantity(self) -> str:
        return "score(X)"

    def __getstate__(self) -> dict[str, Any]:
        # Some of SciPy's distributions do not pickle. Our own reading of each one always does.
        distinct = {id(given): given for given in self.marginals}
        lost = {key for key, given in distinct.items() if cannot_pickle(given)}
        ours = dict(zip(self.columns.random.tolist(), self.inputs.marginals))
        given = tuple(ours[k] if id(m) in lost else m for k, m in enumerate(self.marginals))
        return vars(self) | {"marginals": given, "columns": replace(self.columns, given=given)}

    def _listed(self) -> str:
        groups, names = self.inputs.groups, self.columns.labels
        laws = [f"{len(where)} × " * (len(where) > 1) + law.label for law, where in groups[:4]]
        if self.columns.names:
            laws = [*map(str, names[:6])]
        more = len(names) > 6 if self.columns.names else len(groups) > 4
        tie = "" if self.correlation is None else ", correlated"
        tie += "" if self.inputs.dof is None else f", Student copula with {self.inputs.dof:g} dof"
        return ", ".join(laws + ["…"] * more) + tie

    def __repr__(self) -> str:
        gamma = "γ" if self.gamma is None else f"{self.gamma:g}"
        return f"P({self._quantity} {'≥' if self.sign > 0 else '≤'} {gamma}) for {self._listed()}"


class Below(Exceeds):
    """The event score(X) ≤ gamma. The arguments are those of ``Exceeds``."""

    sign = -1.0


def checked_event(event: Any, needs_gamma: bool = True) -> Exceeds:
    if not isinstance(event, Exceeds):
        raise InputError(f"event must be an elm.SumExceeds or an elm.Exceeds, not {event!r}.")
    if needs_gamma and event.gamma is None:
        raise InputError(
            f"{event} has no gamma. Give it one, or ask elm.quantile(event, probability)."
        )
    return event
