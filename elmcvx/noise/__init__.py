"""Stage 5, measure the noise.

Draw j has the features φ_tj = w_tj exp(z_t) / Σ_k w_kj exp(z_k), the sum running over the sampled
densities, and for a mean of h under density r the feature φ_rj h_j. Their averages differ from
their expectations by noise g, whose covariance Ω is measured here: for independent draws, chains,
families or times.
"""
