"""Draws of an independent sum given that it is large, for every family and baseline to use."""
