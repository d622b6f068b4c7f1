"""Designs of experiments: which points to run."""
