"""Densities that the applications fit and draw from. None is public."""
