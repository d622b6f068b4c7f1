"""Numerical tools that several families of methods share. Nothing here knows of studies or models."""
