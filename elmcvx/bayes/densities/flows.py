"""Normalised densities that resemble the posterior: mixtures of normals, each seen through layers.

The layers are fitted to the draws. A last linear one is fitted to the log-density itself, by
regression, which has none of the draws' sampling noise and so gains most when chains mix slowly.
"""

import math
from dataclasses import dataclass, replace
from typing import Protocol, Self

import numpy as np
from scipy.special import ndtri

from elmcvx.arrays import Array
from elmcvx.samplers.draws import Draws
from elmcvx.samplers.proposals import sobol
from elmcvx.samplers.proposals.normals import Whitening
from elmcvx.weights import log_sum


class FlowLayer(Protocol):
    @classmethod
    def fitted(cls, points: Array, sample_size: float) -> Self: ...

    def forward(self, points: Array) -> tuple[Array, Array | float]: ...

    def backward(self, points: Array) -> Array: ...


Recipe = tuple[type[FlowLayer], ...]

POINTS_PER_TERM = 3
"""The least number of known log-densities for each coefficient of a regression."""


@dataclass(frozen=True, eq=False)
class Flow:
    """The density that ``layers`` turn into the standard normal."""

    layers: tuple[FlowLayer, ...]

    @classmethod
    def fitted(
        cls,
        points: Array,
        autocorrelation_time: float,
        recipe: Recipe,
        done: dict[Recipe, FlowLayer] | None = None,
    ) -> "Flow":
        """``done`` keeps the layers that were fitted to these points, since recipes begin alike."""
        layers, done = [], {} if done is None else done
        for k, kind in enumerate(recipe, 1):
            if recipe[:k] not in done:
                done[recipe[:k]] = kind.fitted(points, len(points) / autocorrelation_time)
            layers.append(done[recipe[:k]])
            points = layers[-1].forward(points)[0]
        return cls(tuple(layers))

    def forward(self, points: Array) -> tuple[Array, Array]:
        """Return the normal points, and the log-density."""
        logs = np.full(len(points), -points.shape[1] * math.log(2 * math.pi) / 2)
        for layer in self.layers:
            points, jacobian = layer.forward(points)
            logs += jacobian
        return points, logs - np.square(points).sum(axis=1) / 2

    def backward(self, points: Array) -> Array:
        for layer in reversed(self.layers):
            points = layer.backward(points)
        return points

    def then(self, mean: Array, whiten: Array) -> "Flow":
        return Flow((*self.layers, Whitening(mean, whiten)))

    def regressed(self, points: Array, log_density: Array) -> tuple["Flow", int]:
        """Return the flow times the exponential of a quadratic, and how many terms that took."""
        (z, logs), d = self.forward(points), points.shape[1]
        rows, columns = np.triu_indices(d)
        if POINTS_PER_TERM * (len(rows) + d) > len(z):
            rows = columns = np.arange(d)
        if POINTS_PER_TERM * (len(rows) + d) > len(z):
            return self, 0
        terms = np.hstack([z, z[:, rows] * z[:, columns]])
        gaps = log_density - logs
        gaps = np.clip(gaps, *np.quantile(gaps, [0.002, 0.998])) if gaps.std() > 0.3 else gaps
        terms, gaps = terms - terms.mean(axis=0), gaps - gaps.mean()
        squares = terms.T @ terms
        squares.flat[:: len(squares) + 1] += 1e-12 * squares.trace()
        slopes = np.linalg.solve(squares, gaps @ terms)
        # James and Stein: shrink by the share of the fit that noise alone would give.
        noise = np.var(gaps - terms @ slopes) * len(slopes) / (len(z) - len(slopes))
        slopes *= max(1 - noise / max(np.var(terms @ slopes), 1e-300), 0.0)
        precision = np.eye(d)
        np.subtract.at(
            precision, (np.append(rows, columns), np.append(columns, rows)), np.tile(slopes[d:], 2)
        )
        sizes, ways = np.linalg.eigh(precision)
        sizes = np.clip(sizes, 0.1, 10.0)
        mean = ways / sizes @ ways.T @ slopes[:d]
        return self.then(mean, whiten=ways * np.sqrt(sizes) @ ways.T), len(slopes)


@dataclass(frozen=True, eq=False)
class Reference:
    flows: tuple[Flow, ...]
    shares: Array

    def log_parts(self, points: Array) -> Array:
        with np.errstate(all="ignore"):
            logs = np.array([flow.forward(points)[1] for flow in self.flows])
        return np.where(np.isnan(logs), -np.inf, logs) + np.log(self.shares)[:, None]

    def log_density(self, points: Array) -> Array:
        return log_sum(self.log_parts(points))

    def sample(self, n: int, d: int, rng: np.random.Generator) -> Draws:
        u, nets = sobol.replicated(d + 1, n, rng)
        points = ndtri(u[1:].T)
        picks = np.searchsorted(np.cumsum(self.shares)[:-1], u[0])
        for k, flow in enumerate(self.flows):
            points[picks == k] = flow.backward(points[picks == k])
        return Draws(points, nets)

    def widened(self, d: int) -> "Reference":
        """Return the density with its radius about one of its standard deviations further out."""
        shrink = np.eye(d) / (1 + 0.8 / math.sqrt(d))
        return replace(self, flows=tuple(flow.then(np.zeros(d), shrink) for flow in self.flows))

    def regressed(self, points: Array, log_density: Array) -> tuple["Reference", float]:
        """Refit each part to its share of the log-density. Also return the variance left."""
        found, terms = self, 0
        for _ in range(1 if len(self.flows) == 1 else 2):
            parts, flows, masses, terms = found.log_parts(points), [], [], 0
            targets = parts - log_sum(parts) + log_density
            for k, flow in enumerate(found.flows):
                mine = parts.argmax(axis=0) == k
                flow, count = flow.regressed(points[mine], targets[k, mine])
                gaps = targets[k, mine] - flow.forward(points[mine])[1]
                flows.append(flow)
                masses.append(np.median(gaps) if mine.any() else -np.inf)
                terms += count
            shares = np.exp(np.maximum(np.subtract(masses, max(masses)), -8.0))
            found = Reference(tuple(flows), shares / shares.sum())
        gaps = log_density - found.log_density(points)
        return found, float(gaps.var() * len(points) ** 2 / max(len(points) - terms, 1) ** 2)
