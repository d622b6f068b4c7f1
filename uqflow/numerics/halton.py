"""Halton's low-discrepancy sequence [SciPy-qmc].

Column j uses the j-th prime b as its base. Point i mirrors the digits of i about the radix point:

    i = a_0 + a_1 b + a_2 b^2 + ...   gives   x = a_0 / b + a_1 / b^2 + a_2 / b^3 + ...

Scrambling replaces each digit a_k by p_k(a_k), with a random permutation p_k of 0 ... b - 1 for each place k.

A ledger finds a finished run by its point, to the last bit, so these points must stay those of the first release.
"""

from __future__ import annotations

import math

import numpy as np

from uqflow.numerics.arrays import Array, Rng

_EXACT_BITS = 52
"""Whole numbers up to 2^52, and the halves between them, are exact as floats."""


def halton(size: int, dimension: int, rng: Rng | None = None) -> Array:
    """The first points of the sequence, with shape (size, dimension), all strictly inside the unit cube.

    With ``rng`` they are scrambled. Without it the first point, which is the origin, is skipped.
    """
    if rng is None:
        return _plain(size, dimension)
    unit = np.empty((size, dimension))
    for column, base in enumerate(_primes(dimension)):
        unit[:, column] = _scrambled_column(size, base, rng)
    return unit


def _plain(size: int, dimension: int) -> Array:
    """SciPy's points, each moved to the float nearest to its exact value.

    SciPy adds the digits' terms one by one, so that its last bit is often off. The exact value is a whole number over
    a power of the base, and one division rounds that correctly.
    """
    from scipy.stats import qmc

    unit = qmc.Halton(dimension, scramble=False).random(size + 1)[1:]
    denominators = np.array([_power_above(size, base) for base in _primes(dimension)], dtype=float)
    return np.ascontiguousarray(np.round(unit * denominators) / denominators)


def _scrambled_column(size: int, base: int, rng: Rng) -> Array:
    """One coordinate of the points 0 to size - 1.

    SciPy scrambles in the same way, but draws other permutations from a given generator. Using it would change the
    released points of ``design: halton`` and of a calibration's starts, and users would lose their finished runs.
    """
    places = int(_EXACT_BITS / math.log2(base))
    remaining = np.arange(size)
    numerators = np.zeros(size, dtype=np.int64)
    for place in range(places):
        permutation = rng.permutation(base)
        if base**place <= size:
            remaining, digits = np.divmod(remaining, base)
            numerators = numerators * base + permutation[digits]
        else:  # from here on, every point's digit is 0
            numerators = numerators * base + permutation[0]
    return (numerators + 0.5) / base**places  # the middle of the last digit's cell, which is never 0 or 1


def _power_above(number: int, base: int) -> int:
    power = base
    while power <= number:
        power *= base
    return power


def _primes(count: int) -> list[int]:
    """The first primes, by the sieve of Eratosthenes."""
    limit = 20 + int(count * (math.log(count) + 4))  # from n = 6, the n-th prime is under n (log n + log log n)
    is_prime = np.ones(limit, dtype=bool)
    is_prime[:2] = False
    for factor in range(2, math.isqrt(limit) + 1):
        is_prime[factor * factor :: factor] = False
    return np.flatnonzero(is_prime)[:count].tolist()
