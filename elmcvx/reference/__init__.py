"""The thesis's 25 test cells: ten Weibull(α) terms and a threshold γ.

``weibull_sums.csv`` has each true probability, by recursive quadrature that is stable to 1e-10, and
the variational bound that a local optimiser reached. ``printed.csv`` has the figures in the three
tables of A. Huang, *Rare-event Probability Estimation via Empirical Likelihood Maximization*, UNSW,
2013. Its times in tables 1 and 2 are averages over the cells.
"""

import csv
import math
from dataclasses import dataclass
from importlib.resources import files

from scipy import stats

from elmcvx.rare.events.sums import SumExceeds


@dataclass(frozen=True)
class Cell:
    alpha: float
    gamma: float
    probability: float
    lower_bound: float

    @property
    def event(self) -> SumExceeds:
        return SumExceeds([stats.weibull_min(self.alpha)] * 10, self.gamma)

    @property
    def log_probability(self) -> float:
        return math.log(self.probability)


def _rows(name: str) -> list[dict[str, str]]:
    return list(csv.DictReader(files(__name__).joinpath(name).read_text("utf-8").splitlines()))


def cells() -> dict[tuple[float, float], Cell]:
    """Return the cells by (α, γ)."""
    found = [Cell(*map(float, row.values())) for row in _rows("weibull_sums.csv")]
    return {(cell.alpha, cell.gamma): cell for cell in found}


def printed(table: int) -> list[dict[str, str]]:
    """Return the rows of one of the thesis's tables, as text."""
    return [row for row in _rows("printed.csv") if int(row["table"]) == table]
