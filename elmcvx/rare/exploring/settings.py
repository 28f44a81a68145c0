"""The policy of the mixtures' pilot: which steps to take, and when.

Each flag is a step that ``python -m benchmarks.ablation`` can leave out. None of this is public.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    """A *share* is of the calls that the whole run plans on, and a distance is in normal space.

    A round's *efficiency* is its effective sample size per draw.
    """

    # The survey.
    plateau_jumps: bool = True
    """If the score has plateaus, let every other move redraw a few coordinates outright."""
    scout_redraws: bool = True
    """Let scouts redraw some coordinates outright, which forgets the inputs that do not matter."""
    scout_design_points: bool = True
    """Move each scout's centre to the design point of its tangent plane."""
    images: bool = True
    """Try the images of each find under a flip of a sign or a swap of two inputs."""
    start_share: float = 1 / 40
    """The first particles of subset simulation, which also bound the size of each later level."""
    subsets_share: float = 1 / 5
    """What subset simulation aims to spend. At twice this it stops, to let the scan have a try."""
    scan_share: float = 1 / 20
    """What one scan costs."""
    unreached_radius: float = 6.0
    """The least distance at which the scan looks, if subset simulation has not reached γ."""
    most_scans: int = 5
    """Scans that find no way off a plateau, before the event is taken to be impossible."""
    scout_share: float = 1 / 10
    """The most that the scouts may cost."""
    calls_per_scout: int = 600
    """There is one scout for this number of planned calls."""
    least_scouts: int = 12
    """There are at least this number, if they can be paid for."""

    # A plane for each region.
    planes_for_regions: bool = True
    """Give each region a plane, if the scouts show more regions than a mixture would catch."""
    curvature_step: bool = True
    """Damp each step to a region's design point by the boundary's curvature."""
    many_regions: int = 10
    """With this number of regions, random scouts miss some, and a mixture never draws there."""
    regions_share: float = 0.45
    """The share that may then be spent on finding a plane for every region."""

    # The rounds of adaptive importance sampling.
    slope_hints: bool = True
    """Keep the part of a fitted mean that lies along the score's regressed slope."""
    wary_fit: bool = True
    """Fit the first particles again as if they had hardly mixed, which is so with many inputs."""
    tuned_blend: bool = True
    """Blend the candidate mixtures by how they would have done in the last round."""
    final_refit: bool = True
    """Fit once more to every round's hits, if they are too many to be overfitted."""
    round_share: float = 1 / 25
    """What one round costs."""
    least_rounds: int = 3
    """The rounds that are always made."""
    most_pilot_share: float = 0.6
    """Rounds end before the whole pilot has cost this."""
    proposal: tuple[float, ...] = (6, 3, 1)
    """A round's shares of the fitted, the widened and the wide mixture."""
    poor_efficiency: float = 0.03
    """Rounds go on while their efficiency is below this."""
    unseen_share: float = 0.06
    """It is a flaw if more of the probability than this rests on regions found only once."""
    ample_hits: int = 200
    """An effective size that cannot be overfitted, so that a last fit needs no round of its own."""
    ample_hits_per_input: int = 20
    """That size grows by this for each input."""
    least_hits: int = 8
    """A last round of a smaller effective size means that no mixture fits."""

    # Where no mixture fits.
    scattered_test: bool = True
    """With many inputs, go straight to splitting if the high scores lie in many directions."""
    histograms: bool = True
    """Try a product of histograms."""
    splitting_fallback: bool = True
    """Failing that, pool the mixture with a fresh splitting run."""
    histogram_round_share: float = 1 / 30
    """What one round of histograms costs."""
    most_histogram_rounds: int = 7
    """The most such rounds."""
    good_efficiency: float = 0.1
    """They end sooner once a round has this efficiency."""
    usable_hits: int = 3
    """The effective size of a round from which histograms beat splitting."""
    trusted_hits: int = 25
    """The effective size from which they need no warning."""


USUAL = Settings()
