"""What is read from a fit."""
