"""``allocate`` on designs whose variance is known, for any counts, by quadrature.

The answer is log(its variance / the least variance), and it "covers" if that is within 10%.
"""

import numpy as np
from scipy.optimize import minimize

import elmcvx as elm
from benchmarks.audit.matrices import Ladder
from benchmarks.audit.trials import FAR_OFF, Answer, Problem

ALLOWED = np.log(1.1)


def variance_by_quadrature(laws, contrast):
    """Return the large-sample variance of ``contrast @ log ℓ``, as a function of the counts.

    It is cᵀ O (I − N O)⁺ c, with O_ab = ∫ p_a p_b / Σ_k n_k p_k (Kong and others, 2003).
    """
    grid = np.linspace(min(law.ppf(1e-9) for law in laws), max(law.isf(1e-9) for law in laws), 3000)
    masses = np.array([law.pdf(grid) for law in laws])
    masses /= masses.sum(axis=1, keepdims=True)

    def variance(counts):
        overlap = masses / np.maximum(counts @ masses, 1e-300) @ masses.T
        system = np.eye(len(laws)) - counts[:, None] * overlap
        return contrast @ overlap @ np.linalg.lstsq(system, contrast, rcond=1e-11)[0]

    return variance


def problem(rng):
    s = int(rng.integers(3, 8))
    ladder = Ladder.random(rng, s, ("normal", "tempered", "gamma"))
    counts = np.round(10 ** rng.uniform(2, 3.3, s)).astype(int)
    counts[1:-1] *= rng.random(s - 2) < 0.7
    costs = 10 ** rng.uniform(-0.7, 0.7, s) if rng.random() < 0.5 else np.ones(s)
    (a, b) = rng.permutation(s)[:2].tolist()
    budget = round(counts.sum() * 10 ** rng.uniform(-0.5, 1.5))
    variance = variance_by_quadrature(ladder.laws, np.eye(s)[a] - np.eye(s)[b])
    least = minimize(
        lambda shares: np.log(variance(counts + np.abs(shares) * budget / costs)),
        np.full(s, 1 / s),
        bounds=[(0, 1)] * s,
        constraints={"type": "eq", "fun": lambda shares: shares.sum() - 1},
        options={"ftol": 1e-8},
    ).fun
    model = elm.Model(ladder.log_weights(ladder.draws(counts, rng)[0]), counts)

    def solve():
        more = model.solve().allocate(elm.log_ell(a) - elm.log_ell(b), budget, costs)
        excess = np.log(variance(counts + [*more.values()])) - least
        return Answer(excess, ALLOWED / FAR_OFF, (excess - ALLOWED, excess + ALLOWED))

    description = f"{s} {ladder.kind}, counts {counts.tolist()}, {a} over {b}, budget {budget}"
    return Problem(description, solve, 0.0)
