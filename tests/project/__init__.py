"""The project as a whole: its layers, releases, manual and audit."""
