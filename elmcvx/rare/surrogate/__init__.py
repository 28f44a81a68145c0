"""Costly scores: a Gaussian process says where the event is, and true calls correct it."""
