"""The family that "auto" picks for an independent sum."""
