"""Text, plots and the command."""
