"""Stage 3, state the problem: minimise D subject to the convex constraints.

Draws X_1 … X_n are pooled from densities f_t = w_t / ℓ_t, a share λ_t from each. With
z_t = log(λ_t / ℓ_t), the negative empirical log-likelihood is

    D(z) = Σ_j log Σ_t w_t(X_j) exp(z_t) − Σ_t n_t z_t,

a sum of log-sum-exps and so convex. Adding a constant to every z_t leaves D unchanged: the draws
know only ratios. One more scalar c carries the scale, log ℓ = log λ − z + c, which makes every
statement about products and ratios of constants linear in (z, c).
"""
