"""Stages 6 to 8: from an optimum to estimates with error bars.

``driver`` runs every stage, and is the place to start reading. To first order the error of y is
J g, where g is the features' noise, so its covariance is the sandwich Σ = J Ω Jᵀ (``linearising``).
Each equation r(y) = 0 then moves y by −K r (``conditioning``), and a projection keeps it within the
bounds (``bounds``).
"""
