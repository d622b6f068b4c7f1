"""Probabilities of rare events. Every method works in standard normal space, on the margin of ``event``."""
