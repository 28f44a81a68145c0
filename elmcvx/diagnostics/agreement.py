"""The sample's check on itself: who drew each column must agree with the weights.

Pool the draws of two densities a and b. A draw is a's with chance p = 1 / (1 + w_b e^(z_b − z_a)
/ w_a), so the residuals 1{a} − p are uncorrelated with any function of the draw. We try p,
p² and the weight of a third density, in a score test as for logistic regression.
"""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np
from scipy.special import fdtrc

from elmcvx.arrays import Array
from elmcvx.errors import ElmWarning
from elmcvx.inference.linearising import Linearisation
from elmcvx.sample.matrix import WeightMatrix
from elmcvx.sample.readers import pick_rows

MISMATCH_ALARM = 1e-4
"""The chance that right samplers are accused, over all the pairs."""
LEAST_COUNT, LEAST_SHARED = 50, 5
"""With fewer draws of a density, or fewer that a pair shares, the test has no power."""
TESTED_DRAWS = 8_000
"""The number of draws that the test aims at, over all densities."""
LEAST_TESTED = 500
"""The fewest draws that it takes from each density."""
LONGEST_STRIDE = 32
"""The longest stride through a density's draws."""


@dataclass(frozen=True)
class Pair:
    first: int
    second: int
    p_value: float


def pairs(part: Linearisation) -> list[Pair]:
    """Test each density against the later one, and the earlier one, that it overlaps most."""
    matrix, s = part.matrix, len(part.matrix.names)
    rows = np.flatnonzero(matrix.counts >= LEAST_COUNT)
    if len(rows) < 2:
        return []
    scale = np.sqrt(np.maximum(part.moments.gram.diagonal()[:s], 1e-300))
    overlap = part.moments.gram[rows, :s] / scale / scale[rows, None]
    overlap[np.arange(len(rows)), rows] = -1.0
    later = np.triu(overlap[:, rows] + 1, 1)
    chosen = sorted(
        {
            *enumerate(later.argmax(axis=1)[:-1].tolist()),
            *zip(later.argmax(axis=0)[1:].tolist(), range(1, len(rows))),
        }
    )
    tried: dict[tuple[int, int], list[tuple[int, int, int]]] = {}
    for a, b in chosen:
        both = np.minimum(overlap[a], overlap[b])
        both[rows[[a, b]]] = -1.0
        third = int(both.argmax()) if both.max() > 0 else rows[a]
        counts = matrix.counts[rows[a]], matrix.counts[rows[b]]
        tried.setdefault(counts, []).append((rows[a], rows[b], third))
    # Pairs of the same sizes are tested together, which is much quicker.
    batches = (alike[k : k + 16] for alike in tried.values() for k in range(0, len(alike), 16))
    return [
        Pair(a, b, p) for batch in batches for (a, b, _), p in zip(batch, _p_values(part, batch))
    ]


@lru_cache(maxsize=32)
def _one_in(step: int, count: int) -> Array:
    """Pick one of every ``step`` draws. Even strides would cut a Sobol net or antithetic pairs."""
    starts = np.arange(0, count - step + 1, step)
    return starts + np.random.default_rng(0).integers(step, size=len(starts))


def _tested_draws(matrix: WeightMatrix, row: int) -> tuple[Array, Array]:
    """Return the draws of one density that are tested: the rows that they have, and their logs."""
    own = matrix.columns(row)
    wanted = max(TESTED_DRAWS // len(matrix.sampled), LEAST_TESTED)
    step = min(max(matrix.counts[row] // wanted, 1), LONGEST_STRIDE)
    return matrix.near(own if step == 1 else own.start + _one_in(step, own.stop - own.start))


def _log_odds(
    part: Linearisation, drawn: Callable[[int], tuple[Array, Array]], a: int, b: int, third: int
) -> tuple[Array, int]:
    """Return the log odds of b and of the third against a, at draws of a and then of b."""
    matrix, z = part.matrix, part.moments.z
    parts = [pick_rows(*drawn(row), [a, b, third]) for row in (a, b)]
    logs = np.concatenate(parts, axis=1)
    # The third is compared as if it had a's share, which an unsampled density lacks.
    logs[1] += z[b] - z[a]
    logs[2] += z[third] - z[a] + matrix.log_shares[a] - matrix.log_shares[third]
    logs[2] -= np.maximum(logs[0], logs[1])
    logs[1] -= logs[0]
    return logs[1:].clip(-40, 40).astype(np.float32), parts[0].shape[1]


@np.errstate(all="ignore")
def _p_values(part: Linearisation, batch: list[tuple[int, int, int]]) -> list[float]:
    drawn = lru_cache(2)(partial(_tested_draws, part.matrix))  # The next pair often shares one.
    logs, sizes = zip(*(_log_odds(part, drawn, *rows) for rows in batch))
    odds, size = np.exp(np.array(logs)), sizes[0]
    for _ in range(30):  # Each pair's own ratio of constants, whatever the constraints say.
        p = 1 / (1 + odds[:, 0])
        weights = odds[:, 0] * p * p
        totals = weights.sum(axis=1)
        steps = (p.sum(axis=1) - size) / np.maximum(totals, 1e-30)
        if np.abs(steps[totals > 1e-3]).max(initial=0.0) < 0.1:
            break
        odds[:, 0] *= np.exp(np.clip(steps, -1, 1))[:, None]
    residuals = steps[:, None] * weights - p
    residuals[:, :size] += 1.0
    functions = np.stack([p, weights, 1 / (1 + odds[:, 1])], axis=1)
    functions -= functions @ weights[..., None] / np.maximum(totals, 1e-30)[:, None, None]
    spreads, ways = np.linalg.eigh((functions * weights[:, None] @ functions.mT).astype(float))
    # What varies less than this is the rounding of single precision.
    keep = (spreads > 1e-5 * spreads[:, -1:]) & (spreads > 1e-10 * totals[:, None])
    functions = (
        np.where(keep[:, None], ways / np.sqrt(spreads[:, None]), 0.0).mT.astype(np.float32)
        @ functions
    )
    scores = (functions @ residuals[..., None])[..., 0].astype(float)
    inflation, dof = _allowances(part, np.array(batch)[:, :2])
    # A score that a few draws carry has a Poisson tail, so it must be larger to count.
    jumps = np.sqrt(
        (np.square(np.square(functions)) @ weights[..., None])[..., 0] * inflation[:, None]
    )
    statistics = (scores**2 / (inflation[:, None] + np.abs(scores) * jumps * 2 / 3)).sum(axis=1)
    count = keep.sum(axis=1) * (totals >= LEAST_SHARED * inflation)
    return np.where(count > 0, fdtrc(count, dof, statistics / count), 1.0).tolist()


def _allowances(part: Linearisation, rows: Array) -> tuple[Array, Array]:
    """Return by how much dependence may raise each pair's variance, and the dof of that."""
    if (found := part.moments.dependence) is None:
        return np.ones(len(rows)), np.full(len(rows), 1e6)
    autocorrelation_time = np.maximum(part.moments.autocorrelation_time[rows].max(axis=1), 1.0)
    # Our functions are not those whose autocorrelation was measured, and it adds up over densities.
    margin = 1.25 if found.families is None else 2.0
    dof = np.maximum(part.matrix.counts[rows].min(axis=1) / autocorrelation_time / 5, 3.0)
    return margin * autocorrelation_time, np.where(autocorrelation_time > 1.5, dof, 1e6)


def mismatches(part: Linearisation) -> Iterator[ElmWarning]:
    tested, names = pairs(part), part.matrix.names
    failed = sorted(
        (p for p in tested if p.p_value * len(tested) < MISMATCH_ALARM), key=lambda p: p.p_value
    )
    if not failed:
        return
    (culprit, times), *rest = Counter(
        row for p in failed for row in (p.first, p.second)
    ).most_common()
    worst = next(p for p in failed if culprit in (p.first, p.second))
    other = names[worst.first + worst.second - culprit]
    who = f"density {names[culprit]!r}" + (f" or {other!r}" if rest[0][1] == times else "")
    yield ElmWarning(
        f"The draws of {who} do not agree with the weights (p = {max(worst.p_value, 1e-300):.0e}, "
        f"comparing {names[culprit]!r} with {other!r}). Check the sampler, the weight and the "
        "counts. If the columns are not grouped by density, pass states=; if in chains, chains=.",
        "mismatch",
    )
