"""Calls to a user's function, which are what a run costs: a score, a likelihood or a posterior."""
