"""Kriging: regression by a Gaussian process.

``gaussian_process.py`` states the model and its notation, and predicts with given parameters. ``criteria.py`` scores
parameters, ``likelihood.py`` searches for the best, and ``method.py`` is the step that validates the result.
"""
