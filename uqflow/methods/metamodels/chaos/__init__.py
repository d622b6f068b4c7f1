"""Polynomial chaos: an output as a sum of polynomials that are orthonormal for the inputs' laws [OpenTURNS-chaos].

``expansion.py`` holds the sum and its terms, ``solvers.py`` and ``regression.py`` find its coefficients, ``moments.py``
reads moments and Sobol indices from them, and ``method.py`` is the step.
"""
