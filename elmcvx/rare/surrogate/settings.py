"""The policy of the surrogate: which steps to take, and when.

Each flag is a step that ``python -m benchmarks.ablation`` can leave out. None of this is public.
"""

from dataclasses import dataclass

from elmcvx.rare.exploring import settings as exploring


@dataclass(frozen=True)
class Settings:
    """*Misclassified* is the share of the probability that may be predicted on the wrong side."""

    # The process.
    warps: bool = True
    """Try to predict a rising function of the score, such as its log."""
    smoothness: bool = True
    """Try other values of Matérn's ν, since a kink needs a rough kernel."""
    own_units: bool = True
    """Try a kernel in the inputs' own units, in which a sum of skewed inputs is a plane."""
    kernel_restarts: bool = True
    """Now and then fit a rough kernel afresh, since a tuned one can be stuck where it is."""
    secant_slopes: bool = True
    """Cap a part's slope by its secant from the origin, since a jump is steep but leads nowhere."""
    free_rows: bool = True
    """Try a kernel whose ridges lie askew, and whose amplitude grows in one direction."""

    # Learning.
    uncapped_share: bool = True
    """Spend part of each batch by the process's whole variance, and not by the capped one."""
    boundary_candidates: bool = True
    """Once little is uncertain, move half of the candidates onto the predicted boundary."""
    seeds_from_hits: bool = True
    """Draw candidates around hits that are nearer than the predicted event."""
    usual_budget: int = 2_000
    """The calls that a run plans on, if it has a target for the error or no budget."""
    learnt_share: float = 0.75
    """The most of the planned calls that go to learning."""
    most_learnt: int = 520
    """A process costs the cube of its points, so further calls are better spent on checks."""
    batch_growth: float = 0.1
    """A batch is this share of the calls already made."""
    least_batch: int = 8
    """The fewest calls in a batch."""
    exploring_share: float = 0.3
    """The share of a batch that goes by the whole variance."""
    retuning_growth: float = 1.18
    """Other forms of kernel are tried each time that the calls have grown by this factor."""
    settled: float = 0.003
    """Learning ends once, twice running, less than this is misclassified."""

    # Scanning.
    later_scans: bool = True
    """Scan again once the boundary has settled."""
    scan_share: float = 0.08
    """The share of the planned calls that goes to the first scan."""
    first_scan: float = 0.35
    """The part of the learning after which it is made."""
    ample_scan: int = 150
    """Later scans stop at this number of points in all, or at a third of the planned calls."""

    # A score that folds several regions into one.
    region_search: bool = True
    """Follow unexplained hits along the slopes of true calls."""
    early_planes: bool = True
    """Let the regions' planes take over before most of the learning, if that would be wasted."""
    least_spare: int = 400
    """With this number of calls left, the search for regions needs no sign of any."""
    search_share: float = 0.7
    """The share of them that the search may take."""
    most_search: int = 6_000
    """The most calls that it may take."""
    patience: int = 60
    """The search ends after this number of scanned points show no new region."""

    # The cloud and the checks.
    cloud_growth: bool = True
    """Enlarge a cloud whose own error would be most of the run's."""
    bulk_refit: bool = True
    """Refit to the checks in the safe bulk, before the error allows for unseen hits there."""
    cloud_pilot: exploring.Settings = exploring.Settings(scout_design_points=False)
    """The mixtures' pilot, on the prediction. Scouts' design points pay only on a kinked score."""
    first_checks: int = 60
    """Under ``rel_error``, the checks that are made before the error is first read."""

    # Giving way to the mixtures.
    least_for_mixtures: int = 1_200
    """With fewer calls left than this, mixtures would do no better than a poor surrogate."""
    ample_for_mixtures: int = 8_000
    """The number of calls from which mixtures are reliable."""
    mixtures_error: float = 300.0
    """On a hard problem, the relative error of mixtures is about this / calls."""
    fair_variance: float = 10.0
    """A surrogate is kept if one check's relative variance is below this, whatever is left."""


USUAL = Settings()
