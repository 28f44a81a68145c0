"""The fit that users hold, and all that can be asked of it."""
