"""Random marginals, each as a user would give it and as a reference that SciPy alone can read."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import stats

import elmcvx as elm

CONTINUOUS = {
    "norm": [], "expon": [], "uniform": [], "logistic": [], "gumbel_r": [], "gumbel_l": [],
    "laplace": [], "cauchy": [], "halfnorm": [], "rayleigh": [], "gamma": [(0.5, 6)],
    "lognorm": [(0.2, 2)], "weibull_min": [(0.4, 3)], "lomax": [(1.2, 5)], "t": [(2, 10)],
    "beta": [(0.8, 5), (0.8, 5)], "triang": [(0.1, 0.9)], "invgamma": [(1.5, 5)],
    "genpareto": [(-0.4, 0.6)], "genextreme": [(-0.4, 0.4)], "fisk": [(1.5, 5)],
    "invgauss": [(0.3, 2)], "truncexpon": [(1, 6)], "chi": [(1, 6)], "burr12": [(1, 3), (1, 3)],
}  # fmt: skip
"""The range of each shape."""

TAILS = np.append(np.geomspace(1e-18, 0.02, 110), np.linspace(0.03, 0.5, 25))
NODES, WEIGHTS = np.polynomial.legendre.leggauss(12)


@dataclass(frozen=True)
class Law:
    """Atoms, and ``weight`` times a SciPy law's density between ``low`` and ``high``."""

    label: str
    given: Any
    atoms: dict[float, float] = field(default_factory=dict)
    part: Any = None
    weight: float = 1.0
    low: float = -np.inf
    high: float = np.inf
    kinks: tuple[float, ...] = ()

    def tail(self, x, slack):
        """Return P(X ≥ x), where an atom within ``slack`` of x counts."""
        places, masses = np.array([*self.atoms]), np.array([*self.atoms.values()])
        found = (places >= np.asarray(x)[..., None] - slack) @ masses
        if self.part is not None:
            beyond = self.part.sf(np.clip(x, self.low, self.high)) - self.part.sf(self.high)
            found = found + self.weight * np.fmax(beyond, 0.0)  # Some far tails are NaN.
        return found

    def edges(self):
        """Return points between which the density is smooth, and changes little."""
        spread = [] if self.part is None else [self.part.ppf(TAILS), self.part.isf(TAILS)]
        found = np.concatenate([*spread, [*self.atoms], self.kinks, [self.low, self.high]])
        return np.unique(found[np.isfinite(found)])


def pair_tail(first, second, scale):
    """Return γ → P(X + Y ≥ γ), by Gauss's rule on panels that follow both laws."""
    own, other, slack = first.edges(), second.edges(), 1e-9 * scale

    def tail(gamma):
        total = sum(mass * second.tail(gamma - x, slack) for x, mass in first.atoms.items())
        if first.part is not None:
            edges = np.union1d(own, gamma - other).clip(
                max(first.low, own[0]), min(first.high, own[-1])
            )
            x = edges[:-1, None] + np.diff(edges)[:, None] * (NODES + 1) / 2
            heights = np.nan_to_num(first.part.pdf(x), posinf=0.0)
            # SciPy's own mass for each panel, so that an infinite density at an end does no harm.
            masses = np.where(
                first.part.cdf(edges[1:]) < 0.5,
                np.diff(first.part.cdf(edges)),
                -np.diff(first.part.sf(edges)),
            )
            means = (heights * second.tail(gamma - x, 0.0)) @ WEIGHTS / (heights @ WEIGHTS + 1e-300)
            total += first.weight * np.nan_to_num(masses) @ means
        return float(total)

    return tail


def continuous(rng, scale):
    name = str(rng.choice([*CONTINUOUS]))
    shapes = [round(rng.uniform(*ends), 2) for ends in CONTINUOUS[name]]
    loc, own = scale * rng.choice([0, 0.1, -3, 1e3]), scale * rng.uniform(0.3, 3)
    law = getattr(stats, name)(*shapes, loc=loc, scale=own)
    kinks = (*law.support(), loc + own * (shapes[0] if name == "triang" else 0))
    return Law(f"{name}{shapes}", law, part=law, kinks=kinks)


def _layer(rng, scale):
    """A layer, as elm.layer or else as a cdf that jumps."""
    name = str(rng.choice(["expon", "lognorm", "gamma", "lomax", "weibull_min"]))
    shapes = [round(rng.uniform(*ends), 2) for ends in CONTINUOUS[name]]
    loss = getattr(stats, name)(*shapes, scale=scale)
    deductible = float(loss.ppf(rng.choice([0, 0.3, 0.95])))
    limit = float(loss.isf(rng.choice([0, 1e-5, 0.02]))) - deductible
    paid = getattr(stats, name)(*shapes, loc=-deductible, scale=scale)
    atoms = {0.0: paid.cdf(0.0), limit: paid.sf(limit)}
    atoms = {place: float(mass) for place, mass in atoms.items() if mass > 0}

    class Paid(stats.rv_continuous):
        def _cdf(self, x):
            return paid.cdf(x)

        def _sf(self, x):
            return paid.sf(x)

    is_layer = rng.random() < 0.6
    given = elm.layer(loss, deductible, limit) if is_layer else Paid(a=0, b=limit)
    label = f"{'layer' if is_layer else 'jumping cdf'} of {name}{shapes}"
    return Law(label, given, atoms, paid, low=0.0, high=limit)


def _spiked(rng, scale):
    """A normal law with an atom inside it."""
    part = stats.norm(0, scale)
    place = scale * rng.uniform(-1, 3)
    mass = 10 ** rng.uniform(-4, -0.3)

    class Spiked(stats.rv_continuous):
        def _cdf(self, x):
            return (1 - mass) * part.cdf(x) + mass * (x >= place)

        def _sf(self, x):
            return (1 - mass) * part.sf(x) + mass * (x < place)

        def _pdf(self, x):
            return (1 - mass) * part.pdf(x)

    return Law("spiked normal", Spiked(), {place: mass}, part, 1 - mass)


def _histogram(rng, scale):
    edges = scale * rng.uniform(0.2, 2, 9).cumsum()
    heights = np.exp(-rng.uniform(0, 2) * np.arange(8))
    heights[rng.integers(1, 7, 2)] = 0.0
    law = stats.rv_histogram((heights, edges), density=False)
    return Law("histogram with gaps", law, part=law(), kinks=tuple(edges))


def observations(rng, scale):
    values = np.round(rng.lognormal(0, 1, int(rng.choice([5, 40, 300]))), 1) * scale
    places, counts = np.unique(values, return_counts=True)
    return Law("observations", values, dict(zip(places.tolist(), counts / len(values))))


def lattice(rng):
    """Return a discrete family's name and shapes, and its masses from 0."""
    name, shapes = [
        ("poisson", [round(10 ** rng.uniform(-1, 1.5), 2)]),
        ("binom", [int(rng.integers(1, 30)), round(rng.uniform(0.02, 0.6), 2)]),
        ("nbinom", [round(rng.uniform(0.5, 5), 2), round(rng.uniform(0.2, 0.8), 2)]),
        ("geom", [round(rng.uniform(0.2, 0.8), 2)]),
        ("randint", [0, int(rng.integers(2, 40))]),
    ][rng.integers(5)]
    return name, shapes, getattr(stats, name)(*shapes).pmf(np.arange(400))


def _shifted_lattice(rng, scale):
    (name, shapes, masses) = lattice(rng)
    loc = float(rng.choice([0, 0.1, -2.7, 1e4 + 0.3]))
    atoms = {k + loc: mass for k, mass in enumerate(masses) if mass > 1e-30}
    return Law(f"{name}{shapes} + {loc}", getattr(stats, name)(*shapes, loc=loc), atoms)


def any_law(rng, scale):
    makers = [continuous] * 4 + [_layer] * 3 + [_spiked, _histogram, observations]
    makers += [_shifted_lattice] * 3 * (scale == 1)
    return makers[rng.integers(len(makers))](rng, scale)
