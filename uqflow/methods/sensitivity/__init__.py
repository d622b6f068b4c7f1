"""Sensitivity analysis: which inputs matter."""
