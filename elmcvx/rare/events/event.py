"""An event: a score of random inputs, at or beyond a threshold."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from elmcvx.arguments import floats, one_of, real, whole
from elmcvx.arrays import Array, Name
from elmcvx.calls.caller import Caller
from elmcvx.errors import InputError
from elmcvx.rare.events.failures import scattered_failures, telling_failures
from elmcvx.rare.events.inputs import Inputs
from elmcvx.rare.events.systems import FailureRule
from elmcvx.samplers.laws.columns import Columns, check_keywords
from elmcvx.tasks import cannot_pickle

ON_FAILURE = ("raise", "event", "safe", "skip")
FAR_TAILS = (
    "Far tails are explored, so define it on the whole support, or say what a failure means with "
    "on_failure='event', 'safe' or 'skip'."
)

FAILED = 1e300
"""What a failed call scores, with the sign that ``on_failure`` gives it."""
HUGE = 1e150
"""A larger score, or a failed call, says only on which side of γ it is."""


@dataclass(frozen=True, eq=False, repr=False)
class _Fields:
    """What an event holds, once its arguments are checked."""

    score: Callable[..., ArrayLike]
    marginals: tuple[Any, ...]
    gamma: Any
    on_failure: str
    pieces: int
    columns: Columns
    inputs: Inputs
    caller: Caller
    system: FailureRule | None


class Exceeds(_Fields):
    """The event score(X) ≥ gamma.

    Parameters
    ----------
    score : callable
        Maps points of shape (n, d) to values of shape (n,). Named inputs come as keywords instead.
        With ``system`` it gives shape (n, k), or a dict by part.
    marginals : list or dict of SciPy distributions
        Continuous or discrete. A plain number is a constant.
    gamma : float
        It may be left out of an event that is only given to ``quantile``. A system may have one
        for each part, in a list or a dict.
    correlation : array, shape (d, d), optional
        The correlation matrix of a Gaussian copula. By default the inputs are independent.
    dof : float, optional
        Makes the copula Student's, with these degrees of freedom.
    vectorized : bool
        If False, the score takes one point at a time.
    system : "any", "all", int or list of cut sets, optional
        Which parts must reach gamma for the event to hold. A number k means at least k, and
        ``[[0, 1], [2]]`` means parts 0 and 1 together, or part 2.
    on_failure : {"raise", "event", "safe", "skip"}
        What it means if the score raises an exception or returns NaN. The last says that such
        failures have nothing to do with the event.
    pieces : int
        The most pieces that a batch of points is cut into, and so the most workers that help. Lower
        it for a vectorised score whose every call is slow, however few its points.
    """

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
        gamma: Any = None,
        correlation: ArrayLike | None = None,
        *,
        dof: float | None = None,
        vectorized: bool = True,
        on_failure: str = "raise",
        pieces: int = 64,
        system: Any = None,
    ) -> None:
        if not callable(score):
            raise InputError(f"score must be a function from shape (n, d) to (n,), not {score!r}.")
        columns = Columns.of(marginals)
        keywords = None
        if columns.names and self.is_costly:
            check_keywords(score, columns.names)
            keywords = {name: k for k, name in enumerate(columns.names)}
        may_fail = one_of(on_failure, ON_FAILURE, "on_failure") != "raise"
        rule = None if system is None else FailureRule.of(system, gamma)
        if not (gamma is None or (rule and rule.gammas)):
            gamma = real(gamma, "gamma")
        super().__init__(
            score=score,
            marginals=columns.given,
            gamma=gamma,
            system=rule,
            on_failure=on_failure,
            pieces=whole(pieces, "pieces"),
            columns=columns,
            inputs=Inputs.of(columns, correlation, dof),
            caller=Caller(
                score,
                keywords,
                bool(vectorized),
                may_fail,
                has_parts=rule is not None,
                nan_remedy=FAR_TAILS,
            ),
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
        return 0.0 if self.has_gammas else float(self.level_of(self.gamma))

    @property
    def has_gammas(self) -> bool:
        """Whether each part has its own threshold. The folded score is then a margin over them."""
        return bool(self.system and self.system.gammas)

    @property
    def parts(self) -> tuple[Name, ...] | None:
        """The names of the parts, once a call has shown them. A single score is the one part 0."""
        return self.system.names if self.system else (0,)

    @property
    def levels(self) -> Array:
        """Each part's own level."""
        if self.system and self.parts and self.system.thresholds is not None:
            return self.level_of(self.system.thresholds)
        return np.full(len(self.parts or [0]), math.inf if self.gamma is None else self.level)

    def with_parts(self, names: tuple[Name, ...] | None) -> Self:
        if self.parts or not (names and self.system):
            return self
        return self._changed(system=self.system.named(names))

    def level_of(self, gammas: Any) -> Any:
        """Return the levels that stand for some thresholds."""
        return self.sign * gammas

    def gamma_of(self, level: float) -> float:
        """Undo ``level_of``."""
        return float(self.sign * level - self.sign * self.level_of(0.0))

    def short_of(self, level: float) -> str:
        """Say in the user's terms that a signed score is short of the event."""
        if self.system:
            return f"points at which it is not yet so that {self.system} fails"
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
        return self._changed(gamma=gamma, system=self.system and replace(self.system, gammas=None))

    def _changed(self, **changes: Any) -> Self:
        held = {field.name: getattr(self, field.name) for field in fields(self)}
        _Fields.__init__(twin := object.__new__(type(self)), **(held | changes))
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

    def signed_parts(self, values: Array) -> Array:
        """Return the parts' own values, shape (n, k), as they are compared with ``levels``."""
        signed = self.sign * values
        if not self.caller.may_fail or not (is_lost := np.isnan(values)).any():
            return signed
        if self.on_failure == "safe":  # The parts that did answer can still make the event.
            return np.where(is_lost, -FAILED, signed)
        signed[is_lost.any(axis=1)] = FAILED if self.on_failure == "event" else np.nan
        return signed

    def folded(self, signed: Array) -> Array:
        """Return the one score of each row of signed parts, which is compared with ``level``."""
        if not (self.system and self.parts):
            return signed[:, 0].copy()
        return self.system.fold(signed - self.levels if self.has_gammas else signed)

    def signed(self, values: Array) -> Array:
        """Return the score's own values as they are compared with ``level``."""
        return self.folded(self.signed_parts(values if values.ndim == 2 else values[:, None]))

    def scores(self, x: Array) -> Array:
        """Return the signed score at points of the random inputs, uncounted."""
        answer = self.caller(self.columns.complete(x))
        event = self.with_parts(answer.parts)
        return event.signed(answer.ordered(event.parts))

    @property
    def exact(self) -> float | None:
        """The log probability, where no sampling is needed for it."""
        return 0.0 if self.level == -math.inf else None

    def exact_draws(self, n: int, rng: np.random.Generator) -> Array:
        """Draw the inputs given an event whose probability is ``exact``."""
        return self.inputs.from_normal(rng.standard_normal((n, self.inputs.size)))

    def is_same(self, other: "Exceeds") -> bool:
        mine, theirs = (
            (e.level, e.sign, e.score, e.inputs.marginals, e.inputs.dof, e._rule)
            for e in (self, other)
        )
        arrays = ((e.correlation, np.nan_to_num(e.columns.constants)) for e in (self, other))
        return mine == theirs and all(
            np.array_equal(np.asarray(a), np.asarray(b)) for a, b in zip(*arrays)
        )

    @property
    def _rule(self) -> FailureRule | None:
        return self.system and replace(self.system, names=None)

    def doubt(self, depth: float, scored: tuple[Array, Array] | None) -> str | None:
        """Say so if a probability of exp(−depth) rests on inputs that are not to be trusted."""
        if scored is None:
            return None
        has_failed = np.isnan(scored[1] if scored[1].ndim == 1 else scored[1].max(axis=1))
        if self.on_failure in ("event", "skip") and has_failed.any():
            normal = self.inputs.to_normal(self.columns.random_part(scored[0]))
            if self.on_failure == "event":
                doubt = scattered_failures(normal, has_failed, -depth)
            else:
                doubt = telling_failures(normal, self.signed(scored[1]))
            if doubt:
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
        return f"{self.system} of score(X)" if self.system else "score(X)"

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
        gamma = "its γ" if self.has_gammas else "γ" if self.gamma is None else f"{self.gamma:g}"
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
