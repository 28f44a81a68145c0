"""The policy of an evidence and of an integral: which steps to take, and when.

Each flag is a step that ``python -m benchmarks.ablation`` can leave out. None of this is public.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    """A reference's *variance* is that of log p − log q, which is 0 for a perfect one."""

    # The search for a reference.
    elliptical_map: bool = True
    """Try a normal whose radius has a law of its own, as Student's t has."""
    copula_map: bool = True
    """Try a map of each coordinate, and then an elliptical one."""
    autoregressive_map: bool = True
    """Try a mean and a scale for each coordinate that follow the earlier ones, as in a banana."""
    islands: bool = True
    """Give a reference to each mode that lies well apart from the others."""
    clusters: bool = True
    """Try mixtures of references, by clustering the draws."""
    tree_map: bool = True
    """Try a map of each coordinate that allows for several modes, and then a tree of copulas."""
    rotated_map: bool = True
    """Try that map of each coordinate along the posterior's own axes."""
    rotated_autoregressive_map: bool = True
    """Try an autoregressive map along the posterior's own axes."""
    non_centred_map: bool = True
    """Try a map that undoes a funnel."""
    excellent_variance: float = 0.01
    """Below this variance, no mixture over clusters is tried."""
    good_variance: float = 0.1
    """Below this variance, islands, slow maps and many normals are not tried."""
    fair_variance: float = 0.3
    """Below this variance, a mixture that gains little ends the search for larger ones."""
    most_clustered: int = 30
    """The dimension beyond which mixtures cost more time than they can repay."""
    most_dimensions: int = 200
    """The dimension beyond which the slow maps do, and an integral is left to its rungs."""

    # An integral.
    finishing: bool = True
    """Sample references that are fitted to the rungs' draws, and pool their draws too."""
    mode_search: bool = True
    """Maximise from the rungs' draws, to find modes that resampling has lost."""
    switched_labels: bool = True
    """Try the images of each mode under a swap of two components whose priors are alike."""
    mode_restarts: bool = True
    """Maximise again from the draws that the known modes explain least."""
    many_normals: bool = True
    """If no reference is good, try a mixture of many normals. It is rough, but keeps modes."""
    unseen_tail: bool = True
    """Widen the error bar by the share of the integral that may lie beyond the references."""
    visited_sum: bool = True
    """For a categorical prior, add the exact sum over the visited points as a known constant."""
    pilot_share: float = 0.3
    """The share of the calls that goes to the pilot, if references will finish the work."""
    populations_share: float = 0.25
    """The share that then goes to the populations."""
    mode_search_share: float = 0.4
    """The most of the remaining calls that goes to the search for modes."""
    round_share: float = 0.06
    """The share of the rest that goes to each round of adaptive importance sampling."""
    most_rounds: int = 10
    """The most such rounds."""
    good_efficiency: float = 0.87
    """Rounds end once this share of a round's draws is effective. The widened reference allows
    about 90% at best, and a fit that is still improving may yet lack a tail."""
    least_efficiency: float = 0.05
    """References below this efficiency earn a warning. They have then often missed mass that their
    own weights cannot show."""


USUAL = Settings()
