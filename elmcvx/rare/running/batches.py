"""One batch of a scheme: draw from every density, and weigh each draw under all of them."""

from dataclasses import dataclass, replace

import numpy as np

from elmcvx.arguments import doubt_a_mask
from elmcvx.arrays import Array, block_for
from elmcvx.errors import InputError
from elmcvx.rare.schemes.scheme import Scheme
from elmcvx.sample.mixture import log_mixture
from elmcvx.samplers.draws import one_each


@dataclass(frozen=True, eq=False)
class Batch:
    """A slice of the weight matrix. Each column is the mean of ``times`` draws' columns."""

    log_weights: Array
    counts: Array
    labels: Array | None
    points: Array | None
    observed: Array | None
    means: Array
    times: int = 1

    def only(self, keep: Array) -> "Batch":
        """Leave out some draws. Those that failed by chance were no different from the rest."""
        if keep.all():
            return self
        owners = np.repeat(np.arange(len(self.counts)), self.counts)
        return Batch(
            log_weights=self.log_weights[:, keep],
            counts=np.bincount(owners[keep], minlength=len(self.counts)),
            labels=None if self.labels is None else self.labels[keep],
            points=None if self.points is None else self.points[keep],
            observed=None if self.observed is None else self.observed[:, keep],
            means=self.means[:, keep],
        )

    def folded(self, new: "Batch", z: Array) -> "Batch":
        """Average in a batch of the same layout, after scaling each column by its mixture weight.

        With every sampled constant known, z is fixed and the estimate is a plain mean of the scaled
        columns. Averaging them therefore keeps the estimate and its error, in no more memory.
        """
        if not np.array_equal(np.asarray(self.labels), np.asarray(new.labels)):
            raise InputError("A sampler's chain labels must depend on n alone in a run this long.")
        rows = self.counts > 0
        old, fresh = (
            b.log_weights - log_mixture(b.log_weights[rows], z[rows]) for b in (self, new)
        )
        with np.errstate(under="ignore"):
            mean = np.logaddexp(old + np.log(self.times), fresh) - np.log(self.times + 1)
        return replace(self, log_weights=mean, points=None, observed=None, times=self.times + 1)


def draw_batch(scheme: Scheme, n: int, seed: np.random.SeedSequence, keep_points: bool) -> Batch:
    family = scheme.family
    drawn = family.draw(scheme, n, np.random.default_rng(seed))
    points, observed = drawn.points, []
    points.flags.writeable = False
    log_weights = np.empty((len(scheme.densities), len(points)))
    # A score's calls are cut into pieces by the scorer, which must see the whole batch.
    is_scored = family.event is not None and family.event.is_costly
    width = len(points) if is_scored else block_for(points.size // len(points))
    for start in range(0, len(points), width):
        block = points[start : start + width]
        for row, density in zip(log_weights, scheme.densities):
            what = f"The log_weight of {density.name!r}"
            row[start : start + width] = one_each(
                own := density.log_weight(block), len(block), what
            )
            if not start and np.asarray(own).dtype == bool:
                doubt_a_mask(np.asarray(own), what)
        if (seen := family.observe(block)) is not None:
            observed.append(seen)
    functions = (key.values for key in scheme.means if callable(key.values))
    means = np.reshape(
        [one_each(f(points), len(points), "A mean's function") for f in functions],
        (-1, len(points)),
    )
    seen = np.hstack(observed) if observed else None
    batch = Batch(
        log_weights=log_weights,
        counts=np.array(drawn.counts),
        labels=drawn.chains,
        points=points if keep_points else None,
        observed=seen,
        means=means,
    )
    return batch.only(~np.isnan(seen[0])) if is_scored and seen is not None else batch
