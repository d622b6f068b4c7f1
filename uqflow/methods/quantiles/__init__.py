"""Quantiles and tolerance bounds."""
