"""Three solvers for one problem, and the check that each answer must pass.

All work on x = (z of the sampled densities, c) and read the same rows of constraints.
"""
