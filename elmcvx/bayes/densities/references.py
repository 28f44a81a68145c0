"""The search for the reference that is most like the posterior, among recipes of layers."""

from dataclasses import dataclass

import numpy as np

from elmcvx.arrays import Array
from elmcvx.bayes.densities.conditional import MOST_AUTOREGRESSIVE, Autoregressive, Uncentring
from elmcvx.bayes.densities.flows import Flow, FlowLayer, Recipe, Reference
from elmcvx.bayes.densities.islands import islands
from elmcvx.bayes.densities.modal import Modal
from elmcvx.bayes.densities.monotone import MarginalLayer, Radial
from elmcvx.bayes.densities.tree import Tree
from elmcvx.bayes.densities.turning import Turned
from elmcvx.bayes.posteriors.halves import Split
from elmcvx.bayes.settings import Settings
from elmcvx.errors import Unsuited
from elmcvx.heuristics import log
from elmcvx.samplers.proposals.clustering import clusters
from elmcvx.samplers.proposals.normals import Whitening

NORMAL: Recipe = (Whitening,)
COPULA: Recipe = (MarginalLayer, Whitening, Radial)

CLUSTER_COUNTS = (2, 3, 5, 8)
"""The numbers of clusters that are tried in turn."""
MANY_NORMALS = 40
"""The components of the rough mixture that an integral also tries."""
MOST_SEARCHED = 20_000
"""More draws than this are thinned, since the regression mends what they would."""


@dataclass(frozen=True, eq=False)
class Candidate:
    """A reference, before and after its regression, and how it does at the known points.

    ``variance`` is that of log p − log q, and ``mean_log_density`` is the mean of log q.
    """

    recipe: Recipe
    plain: Reference
    refined: Reference
    variance: float
    mean_log_density: float


def references(split: Split, settings: Settings, rng: np.random.Generator) -> Candidate:
    """Return the best reference, as fitted to the draws alone and after its regression.

    The steps are: the quick recipes; a mixture over islands; mixtures over clusters; and, only if
    none of those is close, the slow recipes.
    """
    search = Search(split)
    for recipe in _quick_recipes(settings):
        search.attempt(recipe)
    if not search.tried:
        raise Unsuited("No reference could be fitted to the draws. Give more distinct ones.")
    (n, d), best_recipe = search.points.shape, search.best.recipe

    # Fitting d² / 2 correlations to the draws leaves this much variance, which no map can mend.
    good = settings.good_variance + 1.5 * d * d * search.autocorrelation_time / n
    if settings.islands and search.best.variance > good:
        search.attempt_mixtures(islands(search.standard, rng), [NORMAL, COPULA], least=d + 15)
        good *= len(search.best.plain.flows)
    if settings.clusters and d <= settings.most_clustered:
        _attempt_clusters(search, [NORMAL, COPULA, best_recipe], settings, rng)
    if d <= settings.most_dimensions:
        for recipe in _slow_recipes(settings):
            if search.best.variance > good:
                search.attempt(recipe)

    best = search.best
    log.info(
        "Of %d references, the best has %d components of %s; log p − log q has variance %.2g.",
        len(search.tried),
        len(best.plain.flows),
        " then ".join(layer.__name__ for layer in best.recipe),
        best.variance,
    )
    return best


def refitted(split: Split, last: Candidate, rng: np.random.Generator) -> Candidate:
    """Return the last reference's recipe, fitted to more draws; or a normal, if that is better.

    Each part of a mixture takes the draws that it is responsible for, as in a step of EM.
    """
    search = Search(split)
    search.attempt(NORMAL)
    if len(last.plain.flows) == 1:
        search.attempt(last.recipe)
    else:
        logs = last.plain.log_parts(search.points)
        labels = (logs + rng.gumbel(size=logs.shape)).argmax(axis=0)
        search.attempt_mixtures(labels, [last.recipe], least=search.points.shape[1] + 3)
    return search.best if search.tried else last


def _quick_recipes(settings: Settings) -> list[Recipe]:
    is_tried: dict[Recipe, bool] = {
        NORMAL: True,
        (Whitening, Radial): settings.elliptical_map,
        COPULA: settings.copula_map,
        (Autoregressive, MarginalLayer, Radial): settings.autoregressive_map,
    }
    return [recipe for recipe in is_tried if is_tried[recipe]]


def _slow_recipes(settings: Settings) -> list[Recipe]:
    is_tried: dict[Recipe, bool] = {
        (Modal, Tree): settings.tree_map,
        (Turned, Modal): settings.rotated_map,
        (Turned, Autoregressive, MarginalLayer, Radial): settings.rotated_autoregressive_map,
        (
            Uncentring,
            MarginalLayer,
            Autoregressive,
            MarginalLayer,
            Radial,
        ): settings.non_centred_map,
    }
    return [recipe for recipe in is_tried if is_tried[recipe]]


class Search:
    """The candidates so far, each fitted to the same draws and compared at the same points."""

    def __init__(self, split: Split) -> None:
        step = max(len(split.fitted) // MOST_SEARCHED, 1)
        self.points = split.fitted[::step]
        self.autocorrelation_time = max(split.autocorrelation_time / step, 1.0)
        self.tried: list[Candidate] = []
        self._split = split
        self._done: dict[Recipe, FlowLayer] = {}

    @property
    def standard(self) -> Array:
        """The points in like units, for finding groups among them."""
        return (self.points - self.points.mean(axis=0)) / self.points.std(axis=0)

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

    def attempt_mixtures(self, labels: Array, recipes: list[Recipe], least: int) -> None:
        """Try a flow for each label that has ``least`` distinct draws, if several have."""
        groups = [self.points[labels == k] for k in np.unique(labels)]
        groups = [group for group in groups if len(np.unique(group[:, 0])) >= least]
        if len(groups) > 1:
            for recipe in dict.fromkeys(recipes):
                self.attempt(recipe, groups)

    def cluster_labels(self, count: int, rng: np.random.Generator) -> Array:
        """Draw each point's cluster by its responsibilities, so that no tail is cut off."""
        n = len(self.points)
        responsibilities = clusters(self.standard, np.full(n, 1 / n), count, rng)
        return (responsibilities.cumsum(axis=0) < rng.random(n)).sum(axis=0)

    @property
    def best(self) -> Candidate:
        # A density can follow the posterior's shape at the draws and yet lie mostly elsewhere. Its
        # log-density there is then below the others', by more than its variance explains.
        top = max(candidate.mean_log_density for candidate in self.tried)
        return min(self.tried, key=lambda c: max(c.variance, top - c.mean_log_density - 0.5))


def _attempt_clusters(
    search: Search, recipes: list[Recipe], settings: Settings, rng: np.random.Generator
) -> None:
    """Try ever more components, until they stop helping."""
    least = max(30, 3 * search.points.shape[1])
    for count in CLUSTER_COUNTS:
        before = search.best.variance
        if before < settings.excellent_variance or len(search.best.plain.flows) > count:
            continue
        search.attempt_mixtures(search.cluster_labels(count, rng), recipes, least)
        if count > 2 and before < settings.fair_variance and search.best.variance > 0.9 * before:
            break


def many_normals(split: Split, rng: np.random.Generator) -> list[Reference]:
    """Return a mixture of many normals, if one can be fitted. It is rough, but keeps each mode."""
    search, d = Search(split), split.fitted.shape[1]
    search.attempt_mixtures(search.cluster_labels(MANY_NORMALS, rng), [NORMAL], least=d + 3)
    return [candidate.plain for candidate in search.tried]
