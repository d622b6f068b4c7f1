"""Kriging: regression by a Gaussian process."""
