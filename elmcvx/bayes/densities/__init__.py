"""The references: normalised densities that are fitted to a posterior, layer by layer."""
