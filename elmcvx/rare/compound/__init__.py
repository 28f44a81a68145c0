"""The family that "auto" picks for a sum of a random number of terms."""
