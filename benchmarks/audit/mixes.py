"""True equations beside true, tight bounds, and a question that none of them mentions."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

import elmcvx as elm
from benchmarks.audit.matrices import Ladder
from benchmarks.audit.terms import Drawn
from benchmarks.audit.trials import Answer, Problem
from elmcvx import ell, log_ell, mean

EQUATIONS = ("variance", "variation", "mean", "gap", "sum", "share", "slope", "measured")
BOUNDS = ("linear", "range", "norm1", "norm2", "norm-inf", "mean", "variance", "sum", "unsampled")


@dataclass(frozen=True)
class Facts:
    """Makes true statements about a ladder. Its last density is unsampled."""

    model: elm.Model
    x: np.ndarray
    laws: list
    logs: np.ndarray
    noise: float
    rng: np.random.Generator

    def _pair(self):
        return self.rng.permutation(len(self.laws) - 1)[:2].tolist()

    def variance(self, k):
        return mean(self.x**2, k) - mean(self.x, k) ** 2

    def equation(self, kind):
        (a, b), x, laws, ells = self._pair(), self.x, self.laws, np.exp(self.logs)
        if kind == "variation":  # About a point well below the mean, so that it is defined.
            shift = 3 * laws[a].std() - laws[a].mean()
            return self.variance(a) ** 0.5 / (mean(x, a) + shift) == 1 / 3
        if kind == "slope":
            steps = np.diff(self.logs[:3])
            return cp.diff(self.model.log_ell[:3]) - steps == cp.Variable() * np.array([1, 1.3])
        if kind == "measured":
            reading = self.logs[a] - self.logs[b] + self.noise * self.rng.normal()
            return elm.measured(log_ell(a) - log_ell(b), reading, self.noise)
        return {
            "variance": lambda: self.variance(a) == laws[a].var(),
            "mean": lambda: mean(x, a) == laws[a].mean(),
            "gap": lambda: mean(x, a) - mean(x, b) == laws[a].mean() - laws[b].mean(),
            "sum": lambda: ell(a) + ell(b) == ells[a] + ells[b],
            "share": lambda: ell(a) / (ell(a) + ell(b)) == ells[a] / (ells[a] + ells[b]),
        }[kind]()

    def bound(self, kind):
        """The truth lies on the bound, or within about one standard error of it."""
        (a, b), rng, laws, logs = self._pair(), self.rng, self.laws, self.logs
        room, sign = self.noise * rng.choice([0, rng.random()]), float(rng.choice([-1, 1]))
        if kind.startswith("norm"):
            order, sampled = {"norm1": 1, "norm2": 2, "norm-inf": np.inf}[kind], len(logs) - 1
            used = sampled + int(rng.random() < 0.3)
            off = self.noise * rng.uniform(0.05, 0.5) * rng.normal(size=used - 1)
            gaps = cp.diff(self.model.log_ell[:used]) - np.diff(logs[:used]) - off
            return [cp.norm(gaps, order) <= np.linalg.norm(off, order) + room / 4]
        if kind == "sum":
            total = np.exp(logs[[a, b]]).sum()
            return [sign * (ell(a) + ell(b)) <= sign * total * np.exp(sign * room)]
        if kind == "mean":
            term, truth, unit = mean(self.x, a), laws[a].mean(), laws[a].std()
        elif kind == "variance":
            term, truth, unit = self.variance(a), laws[a].var(), laws[a].var()
        else:
            a = len(logs) - 1 if kind == "unsampled" else a
            term, truth, unit = log_ell(a) - log_ell(b), logs[a] - logs[b], 1.0
        found = [sign * term <= sign * truth + unit * room]
        if kind == "range":
            found.append(sign * term >= sign * truth - self.noise * rng.random())
        return found


@dataclass(frozen=True)
class Mix:
    """``term`` has the value ``truth``, and can take none outside ``limits``."""

    description: str
    model: elm.Model
    knowledge: list
    term: object
    truth: float
    limits: tuple[float, float]

    @classmethod
    def of(cls, rng, rho=None):
        ladder = Ladder.random(rng, s := int(rng.integers(3, 6)), ("normal", "tempered", "gamma"))
        drawn = Drawn.of(ladder, rng, rho)
        # One more density, which is not sampled: an even mixture of two that are.
        x, (a, b) = drawn.x, rng.permutation(s)[:2]
        blend = np.logaddexp(ladder.laws[a].logpdf(x), ladder.laws[b].logpdf(x)) - np.log(2)
        log_weights = np.vstack([drawn.model.log_weights, blend])
        model = elm.Model(log_weights, [*drawn.counts, 0], chains=drawn.model.chains)
        noise = float(1 / np.sqrt(drawn.counts.mean() * drawn.worth))
        facts = Facts(model, x, [*ladder.laws, None], np.append(ladder.log_ells, 0.0), noise, rng)
        equations = rng.permutation(EQUATIONS)[: rng.integers(1, 3)].tolist()
        bounds = rng.permutation(BOUNDS)[: rng.integers(1, 3)].tolist()
        knowledge = [log_ell(0) == ladder.log_ells[0], *map(facts.equation, equations)]
        knowledge += [constraint for kind in bounds for constraint in facts.bound(kind)]
        k = int(rng.integers(s))
        law, chance = ladder.laws[k], rng.uniform(0.1, 0.5)
        inside = np.minimum(np.abs(x - law.median()), law.std())
        question, term, truth, limits = [
            ("a chance", mean(x > law.isf(chance), k), chance, (0, 1)),
            (
                "a rank's variance",
                mean(law.cdf(x) ** 2, k) - mean(law.cdf(x), k) ** 2,
                1 / 12,
                (0, 1),
            ),
            ("a near chance", mean(inside < law.std(), k), _within_one_sd(law), (0, 1)),
        ][rng.integers(3)]
        description = f"{drawn.description}; {equations} with {bounds}; {question} under {k}"
        return cls(description, model, knowledge, term, float(truth), limits)

    def estimate(self, knows=True):
        return self.model.solve(self.knowledge[: None if knows else 1]).estimate(self.term)


def _within_one_sd(law):
    return law.cdf(law.median() + law.std()) - law.cdf(law.median() - law.std())


def problem(rng, rho=None):
    mix = Mix.of(rng, rho)
    return Problem(mix.description, lambda: Answer.of(mix.estimate()), mix.truth)
