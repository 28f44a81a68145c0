"""Everything that the error bars need from the draws.

For independent draws Ω needs no labels. The features' mean under density k is G_k / m_k, where G is
their Gram matrix and m their mean, so n Ω = G − Σ_k G_k G_kᵀ / m_k. That is the same in any column
order. Dependent draws have their scatter measured, in ``dependence``.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from elmcvx.arrays import Array
from elmcvx.formulation.objective import Derivatives, rounding_in
from elmcvx.noise.crossings import unseen_crossings
from elmcvx.noise.dependence import Dependence, dependence
from elmcvx.noise.features import bin_features, near_features
from elmcvx.noise.noise import Noise
from elmcvx.noise.ties import unseen_draws, unseen_events
from elmcvx.sample.matrix import WeightMatrix


@dataclass(frozen=True, eq=False)
class Products:
    """Means over all n draws of the features φ, each times the draw's factor q if it has one.

    Attributes
    ----------
    z : where they were measured, for every density.
    mean, gram : the means of qφ, and of q²φφᵀ.
    across, plain : the means of qφφᵀ in the sampled densities' columns, and of their φ.
    fourth : the mean of (qφ)⁴ for each unsampled density.
    derivatives : those of D/n, with each draw's term weighted by q.
    scatter : n Ω, if the draws are independent.
    """

    z: Array
    mean: Array
    gram: Array
    across: Array
    plain: Array
    fourth: Array
    derivatives: Derivatives
    scatter: Array

    @staticmethod
    @np.errstate(under="ignore")
    def of(matrix: WeightMatrix, z: Array, here: Derivatives | None) -> "Products":
        """Without factors, D's gradient m − λ and Hessian diag(m) − G have the sampled moments."""
        if matrix.factors is not None or here is None:
            return _with_factors(matrix, z)
        rows = matrix.sampled
        shares = np.maximum(matrix.counts[rows] / matrix.n + here.gradient, 1e-300)
        mean, gram, fourth = shares, -here.hessian, np.zeros(0)
        gram.flat[:: len(rows) + 1] += shares
        scaled = here.hessian / np.sqrt(shares)
        scatter = here.hessian - scaled @ scaled.T
        if matrix.size > len(rows):
            mean, gram, fourth, scatter = _with_the_rest(
                matrix, z, here.hessian, shares, gram, scatter
            )
        return Products(
            z=z,
            mean=mean,
            gram=gram,
            across=gram[:, matrix.sampled_rows],
            plain=shares,
            fourth=fourth,
            derivatives=here,
            scatter=scatter,
        )


@dataclass(frozen=True, eq=False)
class Moments(Products):
    """The products, with the covariance Ω of ``mean``, and what any labels showed of it."""

    noise: Noise
    dependence: Dependence | None

    @property
    def autocorrelation_time(self) -> Array:
        """Each density's autocorrelation time, by row."""
        return self.dependence.autocorrelation_time if self.dependence else np.ones(len(self.mean))

    def one_draw(self, matrix: WeightMatrix) -> Any:
        """Return a root of the covariance that one draw, or one excursion of a chain, gives g.

        The draw's features are taken as unrelated, except that φ_r h holds μ φ_r as well as the
        centred φ_r (h − μ). So the origin of h does not matter.
        """
        s, gram = len(matrix.names), self.gram
        means, own = np.arange(s, matrix.size), matrix.mean_rows
        mu, squares = self.mean[s:] / np.maximum(self.mean[own], 1e-300), gram.diagonal().copy()
        squares[s:] += mu * (mu * squares[own] - 2 * gram[means, own])
        sizes = np.sqrt(squares.clip(0.0)) * self.autocorrelation_time[
            np.append(range(s), own)
        ].clip(1.0)
        holding = sparse.csr_array((mu, (means, own)), gram.shape)
        return (sparse.eye_array(matrix.size) + holding) * (sizes / matrix.n)

    @property
    def doubts(self) -> dict[int, str]:
        """Any sign of unmixed chains, by row."""
        return self.dependence.doubts if self.dependence else {}


@np.errstate(under="ignore")
def measure(matrix: WeightMatrix, products: Products, islands: Array) -> Moments:
    z, mean, gram, here = products.z, products.mean, products.gram, products.derivatives
    noise = Noise(products.scatter / max(matrix.n - 1, 1), max(matrix.n - len(matrix.sampled), 1))
    if found := None if matrix.is_independent else dependence(matrix, z, here.hessian):
        noise = replace(found.noise, independent=noise.dense if matrix.families is None else None)
    if (imagined := unseen_draws(matrix, mean, gram)) is not None:
        noise = noise.plus(imagined / matrix.n**2)
    if any(observed.is_unseen for observed in matrix.observed):
        autocorrelation_time = found.autocorrelation_time if found else np.ones(len(mean))
        noise = noise.plus(np.diag(unseen_events(matrix, mean, gram, autocorrelation_time)))
    if found:
        noise = noise.plus(unseen_crossings(matrix, here.hessian, islands, mean, gram, noise))
    return Moments(**vars(products), noise=noise, dependence=found)


@np.errstate(under="ignore")
def _weighted_sums(matrix: WeightMatrix, z: Array) -> tuple[Array, ...]:
    """Return the sums whose means are ``gram``, ``across``, ``plain``, ``fourth``."""
    assert matrix.factors is not None
    s, own = len(matrix.sampled), np.arange(matrix.size - len(matrix.bins), matrix.size)
    gram, across = np.zeros((matrix.size,) * 2), np.zeros((matrix.size, s))
    plain, fourth = np.zeros(s), np.zeros(len(matrix.unsampled))
    for columns in matrix.all_blocks():
        entries, weighted = near_features(matrix, z, columns)
        is_sampled = np.isin(entries, matrix.sampled)
        rows = matrix.sampled.searchsorted(entries[is_sampled])
        phi = weighted[is_sampled] / matrix.factors[columns]
        gram[_grid(entries, entries)] += weighted @ weighted.T
        across[_grid(entries, rows)] += weighted @ phi.T
        plain[rows] += phi.sum(axis=1)
        fourth += np.square(np.square(weighted[entries.searchsorted(matrix.unsampled)])).sum(axis=1)
        if matrix.bins:
            bins = bin_features(matrix, weighted, columns)
            gram[_grid(own, entries)] += bins @ weighted.T
            gram[own, own] += (bins * bins).sum(axis=1)
            across[_grid(own, rows)] += bins @ phi.T
    return gram, across, plain, fourth


def _grid(rows: Array, columns: Array) -> Any:
    """Return the index of some rising rows and columns, in slices if they have no gaps."""
    are_runs = all(len(own) and own[-1] - own[0] < len(own) for own in (rows, columns))
    return (
        np.s_[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1]
        if are_runs
        else np.ix_(rows, columns)
    )


def _with_factors(matrix: WeightMatrix, z: Array) -> Products:
    rows, n, width = matrix.sampled, matrix.n, matrix.size - len(matrix.bins)
    gram, across, plain, fourth = matrix.total(partial(_weighted_sums, z=z))
    gram[:width, width:] = gram[width:, :width].T
    gram, across, plain = gram / n, across / n, np.maximum(plain / n, 1e-300)
    mean = across.sum(axis=1)  # A draw's sampled φ sum to 1.
    links = across[rows] * (1 - np.eye(len(rows)))
    return Products(
        z=z,
        mean=mean,
        gram=gram,
        across=across,
        plain=plain,
        fourth=fourth / n,
        derivatives=Derivatives(
            gradient=mean[rows] - matrix.counts[rows] / n,
            hessian=np.diag(links.sum(axis=1)) - links,
            rounding=rounding_in(z[rows]),
        ),
        scatter=gram - across / plain @ across.T,
    )


def _with_the_rest(
    matrix: WeightMatrix, z: Array, hessian: Array, shares: Array, gram: Array, inner: Array
) -> tuple[Array, Array, Array, Array]:
    """Extend the sampled densities' mean, Gram matrix and n Ω to the other features."""
    rows, n, count = matrix.sampled, matrix.n, len(matrix.unsampled)
    rest = np.delete(np.arange(matrix.size), rows)
    # An unsampled density's feature has mean 1, and may vary so little that it must be centred.
    centre = 1.0 * (rest < len(z))
    plain, width = rest[: len(rest) - len(matrix.bins)], matrix.size - len(matrix.bins)

    def centred_sums(piece: WeightMatrix) -> tuple[Array, ...]:
        sums, fourth = np.zeros(len(rest)), np.zeros(count)
        products, own = np.zeros((len(rest), piece.size)), np.arange(len(plain), len(rest))
        for columns in piece.all_blocks():
            entries, phi = near_features(piece, z, columns)
            bins, places = (
                bin_features(piece, phi, columns) if len(own) else None,
                entries.searchsorted(plain),
            )
            fourth += np.square(np.square(phi[places[:count]])).sum(axis=1)
            phi[places] = part = phi[places] - centre[: len(plain), None]
            sums[: len(plain)] += part.sum(axis=1)
            products[_grid(np.arange(len(plain)), entries)] += part @ phi.T
            if bins is not None:  # Two bins share no draw, so their product is 0.
                sums[own] += bins.sum(axis=1)
                products[_grid(own, entries)] += bins @ phi.T
                products[own, rest[own]] += (bins * bins).sum(axis=1)
        return sums, products, fourth

    sums, products, fourth = matrix.total(centred_sums)
    products[: len(plain), width:] = products[len(plain) :, plain].T
    offset = sums / n
    across = products[:, rows] / n
    own = products[:, rest] / n

    def whole(first: Array, mixed: Array, second: Array) -> Array:
        found = np.empty((matrix.size, matrix.size))
        found[np.ix_(rows, rows)], found[np.ix_(rest, rest)] = first, second
        found[np.ix_(rest, rows)], found[np.ix_(rows, rest)] = mixed, mixed.T
        return found

    mean = np.empty(matrix.size)
    mean[rows], mean[rest] = shares, centre + offset
    uncentred = own + np.outer(centre, mean[rest]) + np.outer(offset, centre)
    inner = whole(inner, across / shares @ hessian, own - across / shares @ across.T)
    return mean, whole(gram, across + np.outer(centre, shares), uncentred), fourth / n, inner
