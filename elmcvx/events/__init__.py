"""What is asked: events, their marginals, and bounds on their probability.

A marginal is handled through its hazard, y = −log P(X > x). For any continuous X the hazard is
Exp(1), so one sampler serves every family, and a tail of 1e-1000 is the modest number 2303.
"""
