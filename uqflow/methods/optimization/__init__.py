"""Optimisation of an output."""
