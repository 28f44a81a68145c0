"""Evidences and integrals."""
