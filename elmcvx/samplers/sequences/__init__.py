"""Particles that pass through a sequence of densities: splitting, and sequential Monte Carlo."""
