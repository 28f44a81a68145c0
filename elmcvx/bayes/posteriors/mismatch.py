"""Signs that the draws do not follow the log-density, and the warnings that say so."""

from collections.abc import Callable

import numpy as np

from elmcvx.arrays import Array
from elmcvx.errors import ElmWarning
from elmcvx.fits.fit import Fit
from elmcvx.samplers.proposals.normals import Whitening

MOST_EXAMINED = 10_000
"""The draws are thinned to this number."""
MOST_DIRECTIONS = 300
"""The most directions of each kind along which the draws are examined."""

MOST_EXPECTED = 2.0
"""The most draws that one weighted point may stand for, so that a lucky one proves nothing."""

MISSING = 20.0
"""The mass beyond the last of m draws is about Exp(1) / m. Among a thousand directions it passes
this / m with a chance of 2e-6, which leaves room for the noise in measuring it."""

OUTERMOST = 60
"""The size of each of the two outer groups of draws whose spans are compared."""
CLIFF = 2.0
"""The ratio of those spans is about 1 at an edge, and 6 in a tail. Below this it suggests an
edge."""
MOST_CLIFFS = 3
"""The most such directions that are probed, the most abrupt first."""

ADVICE = {
    "mismatch": "The draws do not follow log_density. Check that it has the prior and the "
    "likelihood, in the draws' own parameters and order, and that the chains have converged.",
    "overlap": "No reference resembles the posterior, so the evidence and its error are rough. "
    "Give more draws, or parameters in which the posterior is nearer to normal.",
}


def reworded(fit: Fit, missing: float) -> tuple[ElmWarning, ...]:
    """Return the fit's warnings, and one if too many draws are ``missing`` from where they belong.

    The references are right by construction, so any disagreement is the posterior's.
    """
    messages = {w.kind: ADVICE[w.kind] for w in fit.warnings if w.kind in ADVICE}
    if missing >= MISSING:
        messages["mismatch"] = (
            f"log_density has mass where no draw goes: at least {missing:.0f} draws should lie "
            "there. If the sampler obeyed a bound or an ordering, give bounds=, or return -inf "
            f"beyond it. {ADVICE['mismatch']}"
        )
    others = (w for w in fit.warnings if w.kind not in (*ADVICE, "contradiction"))
    return (*(ElmWarning(message, kind) for kind, message in messages.items()), *others)


def falling_short(reason: str, is_mended: bool, is_mendable: bool) -> ElmWarning:
    """Return the warning for draws that miss part of the posterior."""
    outcome = "The evidence may then be too low, so its interval is opened upwards."
    if is_mended:
        outcome = "Further Metropolis steps have mended the evidence, or most of it, but not them."
    elif is_mendable:
        outcome += " With max_evaluations=200_000 it can be mended."
    return ElmWarning(
        f"The draws seem to miss part of the posterior, such as a funnel's neck: {reason}. "
        f"{outcome} Sample with shorter steps, or write the model in a non-centred form.",
        "mixing",
    )


class Reach:
    """How far the draws go in each direction, to find mass of ``log_density`` beyond them.

    A constraint that the sampler obeyed, and that ``log_density`` omits, shows in this way and
    often in no other. Each method returns how many draws should have fallen where none did.
    """

    def __init__(self, draws: Array, autocorrelation_time: float) -> None:
        # Chains visit their tails more slowly than their middles, so they are thinned twice over.
        step = max(
            1 if autocorrelation_time < 1.5 else round(2 * autocorrelation_time),
            -(-len(draws) // MOST_EXAMINED),
        )
        self.centre, d = draws.mean(axis=0), draws.shape[1]
        # One unit for all columns, so that an ordering of two still lies along their difference.
        ranges = np.ptp(draws, axis=0)
        self.units = np.clip(np.median(ranges), 1e-30 * ranges, 1e30 * np.minimum(ranges, 1e270))
        self.draws = (draws - self.centre) / self.units
        self.some = self.draws[::step]
        self.whiten = Whitening.fitted(self.draws, np.inf).whiten
        # Bounds lie along an axis, orderings along a difference, and a simplex along the sum.
        first, second = np.triu_indices(d, 1)
        pairs = np.argsort(second - first, kind="stable")[:MOST_DIRECTIONS]
        axes = np.vstack(
            [np.eye(d), np.ones(d), np.eye(d)[first[pairs]] - np.eye(d)[second[pairs]]]
        )
        self.axes = np.unique(np.vstack([axes, -axes]), axis=0)

    def past_cliffs(self, log_density: Callable[[Array], Array], calls: int) -> float:
        """Where the draws stop abruptly, mirror the outermost in that edge and weigh them there."""
        if len(self.some) < 4 * OUTERMOST:
            return 0.0
        places = (0, OUTERMOST, 2 * OUTERMOST)
        last, outer, inner = np.hstack(
            [
                -np.partition(-self.some @ axes.T, places, axis=0)[[*places]]
                for axes in _few(self.axes)
            ]
        )
        abruptness = (last - outer) / np.maximum(outer - inner, 1e-300)
        missing = 0.0
        for k in np.argsort(abruptness)[: min(MOST_CLIFFS, calls // (2 * OUTERMOST))]:
            if abruptness[k] > CLIFF:
                break
            axis = self.axes[k]
            edge = self.some[np.argsort(self.some @ axis)[-OUTERMOST:]]
            across = self.some.T @ (self.some @ axis)  # This mirror keeps the draws' shape.
            depths = (self.draws @ axis).max() - edge @ axis
            mirrored = edge + 2 * depths[:, None] * across / (across @ axis)
            if np.any((there := log_density(self.centre + self.units * mirrored)) > -np.inf):
                here = np.maximum(log_density(self.centre + self.units * edge), -1e300)
                ratios = np.exp(np.minimum(there - here, 1.0))
                missing = max(missing, float(np.minimum(ratios, MOST_EXPECTED).sum()))
        return missing

    def past_planes(self, points: Array, masses: Array) -> float:
        """Sum the posterior ``masses`` of the references' points beyond each plane or sphere."""
        expected = np.minimum(len(self.some) * masses[masses > 0], MOST_EXPECTED)
        points = ((points[masses > 0] - self.centre) / self.units).clip(-1e60, 1e60)
        if not len(points):
            return 0.0
        radii = np.linalg.norm(points @ self.whiten, axis=1)
        # Far points that still have mass suggest the planes that lie askew.
        far = points[np.argsort(-radii * (expected > 0.01 * expected.mean()))[:MOST_DIRECTIONS]]
        directions = np.vstack([self.axes, far @ self.whiten @ self.whiten.T])
        beyond = [points @ some.T > (self.some @ some.T).max(axis=0) for some in _few(directions)]
        beyond.append(radii[:, None] > np.linalg.norm(self.some @ self.whiten, axis=1).max())
        return float(max((expected @ is_beyond).max() for is_beyond in beyond))


def _few(directions: Array) -> list[Array]:
    return np.array_split(directions, -(-len(directions) // 64))
