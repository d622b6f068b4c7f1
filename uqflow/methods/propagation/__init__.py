"""Propagation: what the inputs' uncertainty does to the outputs."""
