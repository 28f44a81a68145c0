"""Weight matrices from families whose constants and moments have closed forms."""

from dataclasses import dataclass

import numpy as np
from scipy import special, stats
from scipy.signal import lfilter

import elmcvx as elm
from benchmarks.audit.trials import Answer, Problem
from elmcvx import ell, log_ell, mean, measured


@dataclass(frozen=True)
class Ladder:
    """Densities that overlap their neighbours: each is a SciPy law times exp(``log_ells``)."""

    kind: str
    laws: list
    log_ells: np.ndarray

    @classmethod
    def random(cls, rng, s, kinds=("normal", "tempered", "gamma", "nested", "windows")):
        kind = rng.choice(kinds)
        steps = np.append(0.0, rng.uniform(0.3, 1.0, s - 1)).cumsum()
        reach = rng.uniform(0.3, 2.2)
        laws = {
            "normal": lambda: [stats.norm(reach * t, rng.uniform(0.8, 1.3)) for t in steps],
            "tempered": lambda: [stats.norm(0, np.exp(-0.4 * reach * t)) for t in steps],
            "gamma": lambda: [stats.gamma((1.5 + reach * t / 2) ** 2) for t in steps],
            "nested": lambda: [stats.expon(reach * t) for t in steps],
            "windows": lambda: [stats.uniform(t, 1.6) for t in steps],
        }[kind]()
        return cls(str(kind), laws, rng.normal(size=s))

    def draws(self, counts, rng, rho=0.0, chains=1):
        """Return the points and their chain labels. Chains are AR(1) in the normal score."""
        parts = []
        for law, count in zip(self.laws, counts):
            noise = rng.standard_normal((chains, count // chains))
            noise[:, 1:] *= np.sqrt(1 - rho**2)
            parts.append(law.ppf(special.ndtr(lfilter([1], [1, -rho], noise).ravel())))
        labels = [np.repeat(np.arange(chains), count // chains) for count in counts]
        return np.concatenate(parts), np.concatenate(labels)

    def log_weights(self, x):
        return np.array([law.logpdf(x) for law in self.laws]) + self.log_ells[:, None]


def _knowledge(ladder, truths, x, rng):
    """Return true statements of a few kinds, none of which settles the last over the first."""
    s, found, kinds = len(truths), [log_ell(0) == truths[0]], []
    menu = ["bound", "tight", "range", "measured", "mean"] + ["constant", "sum"] * (s > 2)
    for kind in rng.permutation(menu)[: rng.integers(4)]:
        k = int(rng.integers(1, s))
        step = log_ell(k) - log_ell(k - 1)
        true_step = truths[k] - truths[k - 1]
        if kind in ("bound", "tight"):
            found.append(step <= true_step + (kind == "bound") * rng.uniform(0, 0.3))
        elif kind == "range":
            found += [
                step <= true_step + rng.uniform(0, 0.1),
                step >= true_step - rng.uniform(0, 0.1),
            ]
        elif kind == "measured":
            error = 10 ** rng.uniform(-2.5, -0.5)
            found.append(measured(step, true_step + error * rng.standard_normal(), error))
        elif kind == "mean":
            found.append(mean(x, k) == ladder.laws[k].mean())
        elif kind == "constant":
            found.append(log_ell(1) == truths[1])
        elif np.abs(truths).max() < 100:
            found.append(ell(s - 2) + ell(s - 1) == np.exp(truths[-2:]).sum())
        kinds.append(str(kind))
    return found, kinds


def problem(rng):
    s = int(rng.choice([2, 3, 4, 6, 12, 40]))
    ladder = Ladder.random(rng, s)
    rho = float(rng.choice([0, 0, 0.5, 0.9]))
    chains = int(rng.choice([1, 4, 20])) if rho else 1
    counts = 20 * np.round(10 ** rng.uniform(1, 2.2, s) * (3 if rho else 1)).astype(int)
    x, labels = ladder.draws(counts, rng, rho, chains)
    values = ladder.log_weights(x)
    truths = ladder.log_ells
    notes = [f"ρ = {rho}"]
    if rng.random() < 0.3:
        offsets = rng.choice([1e2, 1e6]) * rng.uniform(-1, 1, s)
        values = values + offsets[:, None]
        truths = truths + offsets
        notes = [*notes, "row offsets"]
    if rng.random() < 0.3:
        values = values + 1e6 * rng.uniform(-1, 1, len(x))
        notes = [*notes, "column offsets"]
    if rng.random() < 0.3:
        is_nothing = ladder.log_weights(x) < -40
        values = np.where(is_nothing, -(10 ** rng.uniform(10, 30)), values)
        notes = [*notes, "huge"]
    # Chains that are worth only a few dozen independent draws deserve their warning.
    is_sound = bool(counts.min() * (1 - rho) / (1 + rho) >= 50)
    layout = {"counts": counts, "chains": labels if rho else None}
    order = np.arange(len(x))
    states = np.repeat(np.arange(s), counts)
    luck = rng.random()
    if luck < 0.3:  # Interleave the densities, each in its own order.
        order = np.argsort(np.argsort(rng.permutation(states), kind="stable"))
        layout = {"counts": None, "states": states[order], "chains": labels[order] if rho else None}
        notes.append("interleaved")
    elif luck < 0.4 and not rho and np.isfinite(values).all():
        order = rng.permutation(order)
        is_sound = False
        notes = [*notes, "shuffled, unlabelled"]
    elif luck < 0.5 and rho == 0.9:
        layout = {"counts": counts}
        is_sound = False
        notes = [*notes, "chains unlabelled"]
    knowledge, kinds = _knowledge(ladder, truths, x[order], rng)
    control_variates = bool(rng.random() < 0.3)

    def solve():
        fit = elm.Model(values[:, order], **layout).solve(
            knowledge, control_variates=control_variates
        )
        return Answer.of(fit.log_ratio(s - 1, 0))

    description = ", ".join([f"{s} {ladder.kind}", *notes, *kinds])
    return Problem(description, solve, truths[-1] - truths[0], 1e-8, is_sound)


def with_known_means(rng, rho=0.0, control_variates=False):
    """Two to six known first and second moments, which can nearly settle the answer."""
    s, count = int(rng.integers(2, 5)), round(10 ** rng.uniform(2, 3.7))
    ladder = Ladder.random(rng, s, ("normal", "tempered", "gamma"))
    count = 20 * (count // 5) if rho else count
    x, chains = ladder.draws([count] * s, rng, rho, int(rng.choice([1, 4, 20])) if rho else 1)
    known = rng.permutation([(k, power) for k in range(s) for power in (1, 2)])[
        : rng.integers(2, 7)
    ]
    knowledge = [mean(x**power, k) == ladder.laws[k].moment(power) for k, power in known.tolist()]

    def solve():
        model = elm.Model(ladder.log_weights(x), [count] * s, chains=chains if rho else None)
        fit = model.solve(knowledge, control_variates=control_variates)
        return Answer.of(fit.log_ratio(s - 1, 0))

    description = f"{s} {ladder.kind} × {count}, (density, power) in {known.tolist()}"
    return Problem(description, solve, ladder.log_ells[-1] - ladder.log_ells[0], 1e-9)
