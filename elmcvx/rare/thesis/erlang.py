"""The tail of a sum of independent exponentials, Q = (1, 0, …, 0) exp(A) 1, in logs.

The textbook sum over rates cancels when two are close, and ``scipy.linalg.expm`` is accurate only
relative to its largest entry. With the slowest rate taken out, every step here adds and multiplies
positive numbers, so each entry of exp(A) keeps its own relative accuracy.
"""

import numpy as np

from elmcvx.arrays import Array

FASTEST = 1e17
"""A phase that is this much quicker than the threshold changes nothing that a float can show."""


def log_tails(log_rates: Array) -> Array:
    """Return log P(T ≥ 1) for each row of log rates, shape (m, d)."""
    rates = _capped(np.sort(log_rates, axis=1))
    occupied = _log_occupancy(rates, np.arange(rates.shape[1] - 1))
    return np.minimum(np.logaddexp.reduce(occupied, axis=1), 0.0)


def log_tails_and_slopes(log_rates: Array) -> tuple[Array, Array]:
    """Return log P(T ≥ 1) for each row of log rates, and the log of minus its gradient.

    ∂Q/∂log r_j is minus the chance of being in a second copy of phase j, placed after the last.
    """
    order, d = np.argsort(log_rates, axis=1), log_rates.shape[1]
    rates = _capped(np.sort(log_rates, axis=1))
    occupied = _log_occupancy(np.hstack([rates, rates]), np.minimum(np.arange(2 * d - 1), d - 1))
    values = np.logaddexp.reduce(occupied[:, :d], axis=1)
    slopes = np.empty_like(log_rates)
    np.put_along_axis(slopes, order, occupied[:, d:] - values[:, None], axis=1)
    return values, slopes


def _capped(log_rates: Array) -> Array:
    slowest = np.clip(log_rates.min(axis=1, keepdims=True), 0.0, 600.0)
    return np.exp(np.clip(log_rates, -700.0, slowest + np.log(FASTEST)))


@np.errstate(under="ignore", divide="ignore")
def _log_occupancy(rates: Array, sources: Array) -> Array:
    """Return the log chance of being in each phase at time 1, starting from phase 0.

    Phase k + 1 follows ``sources[k]``, which is k itself along a stem and then the stem's end.
    """
    (m, size), own = rates.shape, np.arange(rates.shape[1])
    slowest = rates.min(axis=1, keepdims=True)
    decay = rates - slowest
    # Each link is rescaled to the size that keeps the entries near 1; the logs undo that.
    links = np.maximum(decay[:, 1:], 1.0 + sources / 2)
    gains = np.log(rates[:, sources] / links)
    log_scales = np.zeros((m, size))
    log_scales[:, 1:] = (np.cumsum(gains, axis=1) - gains)[:, sources] + gains
    halvings = int(np.ceil(np.log2(max(links.max(initial=1.0), size)))) + 2
    step, shift = 2.0**-halvings, decay.max(axis=1)[:, None, None]
    small = np.zeros((m, size, size))
    small[:, sources, own[1:]] = links
    small[:, own, own] = shift[:, 0] - decay
    power = unit = np.eye(size)
    for order in range(14, 0, -1):
        power = unit + small @ power * (step / order)
    power *= np.exp(-shift * step)
    for diagonal in np.exp(-decay * step * 2.0 ** np.arange(halvings)[:, None, None]):
        power.reshape(m, -1)[:, :: size + 1] = diagonal  # Squaring would double its error.
        power = power @ power
    return np.log(power[:, 0]) + log_scales - slowest
