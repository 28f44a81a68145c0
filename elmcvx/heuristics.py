"""The optional steps of the searches, and the log of their decisions.

A heuristic is a hypothesis. ``python -m benchmarks.ablation`` leaves out each of these steps in
turn, and measures what is lost without it. The settings are not public.
"""

import logging
from dataclasses import dataclass

log = logging.getLogger("elmcvx")


@dataclass(frozen=True)
class Settings:
    """Whether to take each step."""

    # The surrogate.
    opposite_point: bool = True
    """Score the point opposite the nearest hit, as in many dimensions a scan misses that side."""
    undo_wild_form: bool = True
    """Undo a new form of kernel that fits the calls better, but is wild between them."""
    uncapped_share: bool = True
    """Spend part of each batch by the process's whole variance, and not by the capped one."""
    design_point_step: bool = True
    """After a scan's surprise, step to the design point of its tangent plane."""
    seeds_from_hits: bool = True
    """Draw candidates around hits that are nearer than the predicted event."""
    kernel_restarts: bool = True
    """Now and then fit the kernel afresh, since its free rows can settle on the wrong ridge."""
    secant_slopes: bool = True
    """Cap a part's slope by its secant from the origin, since a jump is steep but leads nowhere."""

    # The mixtures.
    planes_for_regions: bool = True
    """Give each region a plane, if the scouts show more regions than a mixture would catch."""
    scout_design_points: bool = True
    """Move each scout's centre to the design point of its tangent plane."""
    final_refit: bool = True
    """Fit once more to every round's hits, if they are too many to be overfitted."""

    # On trial.
    bisection: bool = True
    """Follow a scan's surprises inwards along their rays."""
    later_scans: bool = True
    """Scan again once the boundary has settled."""
    cloud_growth: bool = True
    """Enlarge a cloud whose own error would dominate."""
    bulk_refit: bool = True
    """Refit to the checks in the safe bulk, before allowing for unseen hits there."""
    centred_warp: bool = True
    """Try asinh centred on the threshold."""
    low_warp: bool = True
    """Try asinh centred on the low scores."""
    log_warp: bool = True
    """Try the log of scores of one sign."""
    smoothness: bool = True
    """Try other values of Matérn's ν."""
    own_units: bool = True
    """Try a kernel in the inputs' own units."""
    early_planes: bool = True
    """Give way to the regions' planes before most of the learning."""
    curvature_step: bool = True
    """Damp the step to a region's design point by its curvature."""
    between_ray: bool = True
    """Look for a region's boundary between a hit's slope and its own ray."""
    slope_hints: bool = True
    """Keep the part of a fitted mean that lies along the regressed slope."""
    second_party: bool = True
    """Hold a third of the scouts back for what the others leave unexplained."""
    more_scouts: bool = True
    """Send more scouts if regions seem unseen."""
    wary_fit: bool = True
    """Fit the first particles a second time, as if they had not mixed."""
    scout_redraws: bool = True
    """Let scouts redraw some coordinates outright."""
    plateau_jumps: bool = True
    """Let chains redraw some coordinates outright on a plateau."""
    shaped_moves: bool = True
    """Shape the chains' moves like their seeds."""
    tuned_shares: bool = True
    """Tune the shares of single components to the hits."""
    tuned_blend: bool = True
    """Tune the shares of whole mixtures to the last round."""
    round_check: bool = True
    """Rule out planes if the boundary is round."""
    histograms: bool = True
    """Try a product of histograms if no mixture fits."""
    splitting_fallback: bool = True
    """Pool a splitting run if no mixture fits."""
    rising_bulk: bool = True
    """Fit the variance of the directions that are not notable."""


USUAL = Settings()
