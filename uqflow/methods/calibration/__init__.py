"""Calibration: what measurements say of some of the inputs."""
