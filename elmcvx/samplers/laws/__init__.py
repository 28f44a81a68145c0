"""SciPy's distributions as hazards, y = −log P(X > x), with an inverse that is good in far tails.

For any continuous X the hazard is Exp(1), so one sampler serves every family, and a tail of 1e-1000
is the modest number 2303.
"""
