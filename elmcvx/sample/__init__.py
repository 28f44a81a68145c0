"""Stage 1, take the draws: the weight matrix log w_t(X_j), its labels, and the values of any means.

The matrix is checked once, and from then on is only ever read, a block of columns at a time.
"""
