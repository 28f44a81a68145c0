"""Stage 4, solve and certify: three solvers for one problem, and the check that all must pass.

All work on x = (log ℓ of the sampled densities, θ, c, other variables), and read the same
constraints. D depends on x through z = log λ − log ℓ, since no shift of z changes it.
"""
