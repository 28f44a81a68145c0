"""The empirical likelihood, maximised over the masses at the draws subject to any knowledge.

Put the mass p_j on draw j. Then ℓ_t = Σ_j p_j w_tj, each mean is a ratio of two such sums, and the
log-likelihood is Σ_j log p_j − Σ_t n_t log ℓ_t (Vardi, 1985; Owen, 2001). To second order in a
change p_j → p_j (1 + e_j) that is a quadratic, and y is linear in e. Maximising it subject to the
knowledge is then stage 7's problem again. So each Newton step is one call of ``nearest``, which
takes equations, bounds, cones and measurements alike.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from elmcvx.arrays import Array
from elmcvx.errors import ConstraintError, SolverError
from elmcvx.inference.analysis import Analysis
from elmcvx.inference.belief import Belief
from elmcvx.inference.conditioning import Conditioning, relaxed
from elmcvx.inference.joining import joined
from elmcvx.inference.linearising import Linearisation
from elmcvx.inference.nearest import nearest_as_it_is
from elmcvx.inference.premises import Premises
from elmcvx.knowledge.statements import Role, Statement
from elmcvx.noise.features import features
from elmcvx.noise.noise import Noise, added
from elmcvx.tolerances import CONIC, NEGLIGIBLE

MOST_PROFILE_STEPS, MOST_UNSETTLED = 300, 20
"""The search also ends after 20 steps whose own answers miss a curved equation. That happens where
no masses meet it, as for a variance that the range of the draws cannot hold."""

MOST_FALL, VANISHED = 0.7, 1e-12
"""One step lowers no mass by more than 70%. A mass that falls to 1e-12 of its start is on its way
to 0, which means that no positive masses meet the statements."""


@dataclass(frozen=True, eq=False)
class Expansion:
    """One sample's log-likelihood, to second order about some masses.

    The change in the masses is e = ``newton`` + g @ ``ways``, which costs ½‖g‖² of log-likelihood.
    ``belief`` has the y that g = 0 gives, and its response to g.
    """

    log_likelihood: float
    newton: Array
    ways: Array
    belief: Belief

    @classmethod
    @np.errstate(under="ignore")
    def of(cls, part: Linearisation, phi: Array, masses: Array) -> "Expansion":
        """``phi`` has the features at the anchor, and ``masses`` are relative to the anchor's."""
        matrix, s = part.matrix, len(part.matrix.names)
        counts, own = matrix.counts[matrix.sampled], matrix.mean_rows
        totals = np.maximum(phi[:s] @ masses, 1e-300)
        # Row k of the slopes is ∂y_k/∂e: a density's own masses, or those times h − μ.
        slopes = phi * masses / totals[np.append(np.arange(s), own), None]
        means = slopes[s:].sum(axis=1)
        slopes[s:] -= means[:, None] * slopes[own]
        y = part.anchor.copy()
        y[:s], y[s : matrix.size] = np.log(totals / matrix.n) - part.moments.z, means
        # The curvature is I − AᵀA, where row t of A is √n_t times density t's masses. Dividing A by
        # the root of the pooled masses, which are 1 at the maximum, keeps the curvature positive.
        pooled = counts @ slopes[matrix.sampled]
        tied = np.sqrt(counts)[:, None] * slopes[matrix.sampled] / np.sqrt(pooled)
        overlaps, turns = np.linalg.eigh(tied @ tied.T)
        is_flat, axes = overlaps > 1 - NEGLIGIBLE, turns.T @ tied
        gains = np.where(is_flat, -1.0, 1 / np.where(is_flat, 1.0, 1 - overlaps))

        def inverse_curvature(rows: Array) -> Array:
            return rows + (rows @ axes.T * gains) @ axes

        pulls, newton = inverse_curvature(slopes), inverse_curvature(1 - pooled)
        scales = np.sqrt(np.einsum("ij,ij->i", slopes, slopes)) + 1e-300
        variances, mixes = np.linalg.eigh(pulls @ slopes.T / scales / scales[:, None])
        varies = variances > NEGLIGIBLE
        ways = (mixes[:, varies] / np.sqrt(variances[varies])).T @ (pulls / scales[:, None])
        y[: matrix.size] += slopes @ newton
        response = np.pad(slopes @ ways.T, ((0, len(y) - matrix.size), (0, 0)))
        belief = Belief(
            y=y,
            response=response,
            noise=Noise(np.eye(len(ways))),
            outside=np.zeros((len(y), 0)),
            loose=part.followed(part.task.flat),
            sizes=np.linalg.norm(response, axis=1),
        )
        log_likelihood = np.log(masses).sum() - counts @ np.log(totals[matrix.sampled])
        return cls(float(log_likelihood), newton=newton, ways=ways, belief=belief)


@dataclass(frozen=True, eq=False)
class Maximum:
    """The greatest log-likelihood, less half of the measurements' squared residuals.

    ``belief`` has the y there, with the error that it would have if the draws were independent.
    """

    log_likelihood: float
    masses: list[Array]
    belief: Belief
    ways: list[Array]


@dataclass(frozen=True, eq=False)
class Likelihood:
    """An analysis's draws, with their features at its anchors."""

    analysis: Analysis
    phis: tuple[Array, ...]

    @classmethod
    def of(cls, analysis: Analysis) -> "Likelihood":
        phis = (features(part.matrix, part.moments.z, slice(None)) for part in analysis.parts)
        return cls(analysis, tuple(phis))

    def _premises(self, claims: tuple[Statement, ...]) -> Premises:
        premises = self.analysis.premises
        every = (replace(s, role=Role.WEIGHED) for s in (*premises.knowledge.statements, *claims))
        return replace(premises, knowledge=replace(premises.knowledge, statements=tuple(every)))

    def maximum(
        self, claims: tuple[Statement, ...] = (), start: Maximum | None = None
    ) -> Maximum | None:
        """Maximise under the knowledge and some claims, or return None if no masses meet them."""
        premises, parts = self._premises(claims), self.analysis.parts
        masses = start.masses if start else [np.ones(part.matrix.n) for part in parts]
        tolerance = 1e-7 if premises.cones else 1e-13
        length, last, unsettled = 1.0, None, 0
        for _ in range(MOST_PROFILE_STEPS):
            here = [*map(Expansion.of, parts, self.phis, masses)]
            prior, used = here[0].belief, []
            if premises.samples.is_network:
                cycles = joined([own.belief for own in here], premises.places, len(self.analysis.y))
                prior, used = cycles.belief, [cycles.varying]
            try:
                first = Conditioning.of(prior, premises.equations).solved(premises.knowledge, 0.0)
                found = nearest_as_it_is(prior, premises, first)
            except ConstraintError:
                return None
            if len(first.broken) or len(found.held.broken):
                return None
            aim = found.held.belief.y
            unsettled += premises.exact.at(aim).violation(aim) > math.sqrt(CONIC)
            if unsettled > MOST_UNSETTLED:
                break
            # Each whitened residual r that was met moved the noise by −r times its own slopes.
            used += found.held.belief.used
            g = -sum((r.values @ r.slopes for r in used), np.zeros(sum(len(h.ways) for h in here)))
            errors = sum(
                (r.values @ r.outside for r in found.held.belief.used),
                np.zeros(found.held.belief.outside.shape[1]),
            )
            shares = np.split(g, np.cumsum([len(own.ways) for own in here])[:-1])
            changes = [own.newton + share @ own.ways for own, share in zip(here, shares)]
            step = np.concatenate(changes)
            if step @ step < tolerance:
                return Maximum(
                    log_likelihood=sum(own.log_likelihood for own in here)
                    - float(errors @ errors) / 2,
                    masses=masses,
                    belief=replace(found.conditioned.belief, y=found.y),
                    ways=[own.ways for own in here],
                )
            length = relaxed(length, last, step) if last is not None else 1.0
            length, last = min(length, MOST_FALL / max(-step.min(), 1e-300)), step
            masses = [own * (1 + length * change) for own, change in zip(masses, changes)]
            masses = [own / own.mean() for own in masses]
            if min(own.min() for own in masses) < VANISHED:
                return None
        raise SolverError(
            "The empirical likelihood's maximum was not found. The claim may be far from what the "
            "draws allow; use the default method."
        )

    def covariance(self, top: Maximum, slopes: Array, outside: Array) -> tuple[Array, Array]:
        """Return the sandwich covariance of ``slopes @ g + outside @ ε``, and each entry's dof.

        For independent draws g is a standard normal. Otherwise each row's influence is written in
        the features, whose noise was measured with the chains.
        """
        if all(part.matrix.is_independent for part in self.analysis.parts):
            return slopes @ slopes.T + outside @ outside.T, np.full(len(slopes), math.inf)
        covariance = outside @ outside.T
        pieces = [(covariance.diagonal().copy(), np.full(len(slopes), math.inf))]
        shares = np.split(slopes, np.cumsum([*map(len, top.ways)])[:-1], axis=1)
        for part, phi, ways, share in zip(self.analysis.parts, self.phis, top.ways, shares):
            rows = part.matrix.n * np.linalg.lstsq(phi.T, (share @ ways).T, rcond=NEGLIGIBLE)[0].T
            covariance += part.moments.noise.times(rows) @ rows.T
            pieces.append(part.moments.noise.along(rows))
        return covariance, added(*map(np.array, zip(*pieces)))[1]
