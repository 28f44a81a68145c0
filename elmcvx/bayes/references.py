"""The search for the reference that is most like the posterior, among recipes of layers."""

from dataclasses import dataclass

import numpy as np

from elmcvx import heuristics
from elmcvx.arrays import Array
from elmcvx.bayes.conditional import MOST_AUTOREGRESSIVE, Autoregressive, Linear, Uncentring
from elmcvx.bayes.flows import Flow, Layer, Recipe, Reference
from elmcvx.bayes.halves import Split
from elmcvx.bayes.islands import islands
from elmcvx.bayes.modal import Modal
from elmcvx.bayes.monotone import Marginal, Radial
from elmcvx.bayes.tree import Tree
from elmcvx.bayes.turning import Turned
from elmcvx.errors import SamplingError
from elmcvx.heuristics import Settings, log
from elmcvx.samplers.fitting import clusters

RECIPES: tuple[Recipe, ...] = (
    (Linear,),
    (Linear, Radial),
    (Marginal, Linear, Radial),
    (Autoregressive, Marginal, Radial),
    (Marginal, Autoregressive, Marginal, Radial),
)
FLEXIBLE: tuple[Recipe, ...] = (
    (Modal, Linear),
    (Modal, Tree),
    (Turned, Modal),
    (Turned, Autoregressive, Marginal, Radial),
    (Uncentring, Marginal, Autoregressive, Marginal, Radial),
)
MOST_FLEXIBLE = 200
"""Those are slower, and are tried only up to this dimension."""
EXCELLENT = 0.01
"""If the variance of log p − log q is below this, no mixture is tried."""
POOR = 0.1
"""Below this variance no slow recipe is tried."""
FAIR = 0.3
"""Below this variance, a mixture that gains little ends the search for larger ones."""
MOST_CLUSTERED = 30
"""The dimension beyond which mixtures cost more time than they can repay."""
COMPONENTS, MANY = (2, 3, 5, 8), 40
MOST_FITTED = 20_000
"""More draws than this are thinned, since the regression mends what they would."""


@dataclass(frozen=True, eq=False)
class Candidate:
    """A reference, before and after its regression, and how it does at the known points.

    ``variance`` is that of log p − log q, which is 0 for a perfect one. ``mean_log_density`` is log
    q's mean.
    """

    recipe: Recipe
    plain: Reference
    refined: Reference
    variance: float
    mean_log_density: float


class Search:
    """The candidates so far, each fitted to the same draws and compared at the same points."""

    def __init__(self, split: Split) -> None:
        step = max(len(split.fitted) // MOST_FITTED, 1)
        self.points, self.autocorrelation_time = (
            split.fitted[::step],
            max(split.autocorrelation_time / step, 1.0),
        )
        self.tried: list[Candidate] = []
        self._split = split
        self._done: dict[Recipe, Layer] = {}

    def attempt(self, recipe: Recipe, groups: list[Array] | None = None) -> None:
        """Fit one flow to all the draws, or a mixture with one for each group."""
        if self.points.shape[1] > MOST_AUTOREGRESSIVE and Autoregressive in recipe:
            return
        known, done = self._split.known, None if groups else self._done
        groups = groups or [self.points]
        sizes = np.array([len(group) for group in groups])
        try:
            with np.errstate(over="raise", invalid="raise", divide="raise"):
                flows = tuple(
                    Flow.fitted(group, self.autocorrelation_time, recipe, done) for group in groups
                )
                plain = Reference(flows, sizes / sizes.sum())
                refined, variance = plain.regressed(known, self._split.known_log_densities)
        except (FloatingPointError, np.linalg.LinAlgError):
            return  # A recipe that breaks down on these draws is one that does not fit them.
        if np.isfinite(variance):
            mean_log_density = float(refined.log_density(known).mean())
            self.tried.append(Candidate(recipe, plain, refined, variance, mean_log_density))

    def attempt_mixtures(self, labels: Array, recipes: list[Recipe], least: int) -> bool:
        """Try a flow for each label that has ``least`` draws or more. Say if several have."""
        groups = [self.points[labels == k] for k in np.unique(labels)]
        groups = [group for group in groups if len(np.unique(group[:, 0])) >= least]
        for recipe in dict.fromkeys(recipes) if len(groups) > 1 else ():
            self.attempt(recipe, groups)
        return len(groups) > 1

    @property
    def best(self) -> Candidate:
        # A density can follow the posterior's shape at the draws and yet lie mostly elsewhere. Its
        # height there is then below the others', by more than its variance explains.
        top = max(candidate.mean_log_density for candidate in self.tried)
        return min(self.tried, key=lambda c: max(c.variance, top - c.mean_log_density - 0.5))


def references(
    split: Split, settings: Settings, rng: np.random.Generator
) -> tuple[Reference, Reference]:
    """Return the best reference as fitted to the draws alone, and after its regression.

    The steps are: the quick recipes; a mixture over islands; mixtures over clusters; and, only if
    none of those is close, the slow recipes.
    """
    search = Search(split)
    for recipe in RECIPES:
        search.attempt(recipe)
    if not search.tried:
        raise SamplingError("No reference could be fitted to the draws. Give more distinct ones.")
    n, d = search.points.shape
    standard = (search.points - search.points.mean(axis=0)) / search.points.std(axis=0)
    recipes = [RECIPES[0], RECIPES[2], search.best.recipe]
    # Fitting d² / 2 correlations to the draws leaves this much variance, which no map can mend.
    poor = POOR + 1.5 * d * d * search.autocorrelation_time / n
    is_poor = settings.islands and search.best.variance > poor
    if is_poor and search.attempt_mixtures(islands(standard, rng), recipes[:2], least=d + 15):
        poor *= len(search.best.plain.flows)
    if settings.mixtures and d <= MOST_CLUSTERED:
        _attempt_clusters(search, standard, recipes, rng)
    for recipe in FLEXIBLE if settings.flexible_maps and d <= MOST_FLEXIBLE else ():
        if search.best.variance > poor:
            search.attempt(recipe)
    best = search.best
    log.info(
        "Of %d references, the best has %d components of %s; log p − log q has variance %.2g.",
        len(search.tried),
        len(best.plain.flows),
        " then ".join(layer.__name__ for layer in best.recipe),
        best.variance,
    )
    return best.plain, best.refined


def _attempt_clusters(
    search: Search, standard: Array, recipes: list[Recipe], rng: np.random.Generator
) -> None:
    """Try ever more components, until they stop helping."""
    d = standard.shape[1]
    for count in COMPONENTS:
        if (before := search.best.variance) < EXCELLENT or len(search.best.plain.flows) > count:
            continue
        search.attempt_mixtures(_labels(standard, count, rng), recipes, least=max(30, 3 * d))
        if count > 2 and before < FAIR and search.best.variance > 0.9 * before:
            break


def _labels(standard: Array, count: int, rng: np.random.Generator) -> Array:
    """Draw each point's cluster by its membership, so that no cluster's tail is cut off."""
    n = len(standard)
    members = clusters(standard, np.full(n, 1 / n), count, rng)
    return (members.cumsum(axis=0) < rng.random(n)).sum(axis=0)


def many_normals(split: Split, rng: np.random.Generator) -> list[Reference]:
    """Return a mixture of many normals, if one can be fitted. It is rough, but keeps each mode."""
    search, d = Search(split), split.fitted.shape[1]
    if d <= MOST_CLUSTERED and heuristics.USUAL.many_normals:
        standard = (search.points - search.points.mean(axis=0)) / search.points.std(axis=0)
        search.attempt_mixtures(_labels(standard, MANY, rng), [RECIPES[0]], least=d + 3)
    return [candidate.plain for candidate in search.tried]
