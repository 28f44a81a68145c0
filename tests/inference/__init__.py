"""The likelihood's maximum, networks and unknowns."""
