"""What ``integrate`` returns: an evidence, with weighted draws from the posterior."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from elmcvx.arguments import generator, whole
from elmcvx.arrays import Array, Seed
from elmcvx.bayes.posteriors.evidence import Evidence
from elmcvx.errors import MissingExtra
from elmcvx.samplers.sequences.resampling import systematic


@dataclass(frozen=True, eq=False, repr=False)
class Integral(Evidence):
    """An evidence, with the ``points`` of its model's columns, in the user's units.

    Attributes
    ----------
    log_likelihoods : at each point; -inf where the prior rules it out, and no call was made.
    effective_draws : the number of independent draws from the posterior that the points are worth.
    names : for a prior that is a dict, the column or the slice of columns that each entry has.
    failures : the calls that raised or gave NaN, where ``on_failure`` allows that.
    """

    points: Array
    log_likelihoods: Array
    effective_draws: float
    names: dict[str, int | slice] | None
    failures: int

    _reported = (*Evidence._reported, "effective_draws", "failures")

    @property
    def is_doubted(self) -> bool:
        """Whether the run has failed a check, so that its interval is open upwards."""
        return self._reach > 0

    def draws(self, n: int, rng: Seed = 0) -> Array:
        """Return n equally weighted draws from the posterior, resampled from the points."""
        random = generator(rng)
        rows = systematic(self.fit.masses("posterior"), whole(n, "n"), random.random())
        return self.points[random.permutation(rows)]

    def to_arviz(self, n: int | None = None, rng: Seed = 0) -> Any:
        """Return equally weighted draws, by default their effective number, as ArviZ takes them.

        They are one chain in the "posterior" group of an xarray ``DataTree``. Each entry of a dict
        is a variable, and the points of any other prior are the variable "x".
        """
        try:
            import xarray
        except ImportError as error:
            raise MissingExtra("to_arviz needs xarray. Run: pip install xarray") from error
        draws = self.draws(max(round(self.effective_draws), 1) if n is None else n, rng)
        variables = {}
        for name, at in (self.names or {"x": slice(None)}).items():
            own = draws[None, :, at] if self.names else draws[None]
            variables[name] = (
                ["chain", "draw", *(f"{name}_dim_{k}" for k in range(own.ndim - 2))],
                own,
            )
        places = {"chain": [0], "draw": np.arange(len(draws))}
        notes = {"log_evidence": self.log_evidence, "effective_draws": self.effective_draws}
        return xarray.DataTree.from_dict({"posterior": xarray.Dataset(variables, places, notes)})

    def _rows(self) -> list[list[str]]:
        failed = [["failed calls", f"{self.failures:,}, as zeros"]] if self.failures else []
        return [["effective draws", f"{self.effective_draws:,.0f}"], *failed]
