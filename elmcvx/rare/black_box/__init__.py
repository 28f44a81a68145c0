"""The family that "auto" picks for any other event, in standard normal space."""
