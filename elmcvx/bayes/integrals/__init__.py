"""The integral from a prior and a likelihood alone."""
