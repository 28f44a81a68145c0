"""Every threshold of the black-box pilot. A *share* is of the calls that the whole run plans on.

Distances are in standard normal space. A round's *efficiency* is its effective sample size per
draw.
"""

# The survey.
START_SHARE = 1 / 40
"""The climb's first particles, which also bound the size of each later level."""
CLIMB_SHARE, MOST_CLIMB_SHARE = 1 / 5, 2 / 5
"""What the climb aims to spend, and where it stops to let the scan have a try."""
SCAN_SHARE = 1 / 20
LEAST_RADIUS, UNREACHED_RADIUS, MOST_RADIUS = 2.0, 6.0, 30.0
"""How far out the scan looks: at least, if the climb did not arrive, and at most."""
SCOUT_SHARE = 1 / 10
"""The most that one sending of scouts may cost."""
CALLS_PER_SCOUT, LEAST_SCOUTS = 600, 12
SLOPE_SHARE = 1 / 200
"""A scout measures its tangent plane only if d calls are less than this."""
MOST_SCANS = 5
"""Scans that find no way off a plateau, before the event is taken to be impossible."""
PLANE_MARGIN = 0.5
"""A failure this near to a find's tangent plane, or beyond it, is explained by that find."""
LEAST_FAILURES = 100
"""With fewer of the scan's failures left, the share that is unexplained says nothing."""

UNIT_CALLS = 24
"""The calls that measure the units of a system's parts."""
MANY_REGIONS = 10
"""With this number of regions, random scouts miss some, and a mixture never draws there."""
REGIONS_SHARE = 0.45
"""The share that may then be spent on finding a plane for every region."""

# The rounds of importance sampling.
ROUND_SHARE = 1 / 25
LEAST_ROUNDS = 3
MOST_PILOT_SHARE = 0.6
PROPOSAL = (6, 3, 1)
"""A round's shares of the fitted, the widened and the wide mixture."""
POOR_EFFICIENCY = 0.03
"""Rounds go on while their efficiency is below this."""
UNSEEN = 0.03
"""The share of the probability that may rest on regions found only once."""
SAME_DIRECTION = 0.55
"""The cosine above which two finds are taken for one region."""
PRIOR_DRAWS = 5
"""Tuned shares count against even ones as the draws' effective size does against this."""
LEAST_COMPONENT = 1e-4
"""Components with a smaller share cost time and are never drawn from."""
LIKELY = -0.5
"""Above this log probability, nothing is safer than the inputs' own density."""
AMPLE_HITS = 200
"""An effective size that cannot be overfitted, so that a last fit needs no round of its own."""
AMPLE_HITS_PER_INPUT = 20
"""That size grows by this for each input."""

# Judging the fit.
LEAST_HITS = 8
"""A last round of a smaller effective size means that no mixture fits."""
HISTOGRAM_ROUND_SHARE, MOST_HISTOGRAM_ROUNDS, GOOD_EFFICIENCY = 1 / 30, 7, 0.1
"""Histograms are refitted until a round has this efficiency."""
LEAST_REFIT_SIZE = 60
"""The effective size that their refit needs. Weights are flattened until they have it."""
USABLE_HITS, TRUSTED_HITS = 3, 25
"""The effective size of a round at which histograms beat splitting, and need no warning."""
LEAST_PER_LEVEL = 600
"""With fewer draws for each density than this, a splitting run is apt to die out."""
LEAST_FAMILIES = 12
"""Fewer surviving families than this measure no variance, so their chains stand in for them."""

# Many inputs.
MANY_INPUTS = 500
"""Beyond this number of inputs, a run first tests whether the regions are scattered."""
LEAST_FOR_MANY = 10_000
"""The fewest planned calls that can pay for that test."""
FIRST_OF_MANY = 400
"""The points that the test starts from."""
COHERENT = 0.986
"""Mixtures are tried if nine in ten blends of high points reach this quantile, as a plane's do."""
