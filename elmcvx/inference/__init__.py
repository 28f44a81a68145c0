"""From an optimum to estimates with error bars.

Give draw j the features φ_tj = w_tj exp(z_t) / Σ_k w_kj exp(z_k), the sum running over the sampled
densities. At the true z their mean over all draws differs from λ only by noise g. To first order
the error in log ℓ is J g, where J comes from the Hessian and the equalities, so its covariance is
the sandwich J Ω Jᵀ. The covariance Ω of g is measured within each density, respecting its chains.
"""
