"""Samplers and laws."""
