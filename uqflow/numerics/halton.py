"""Halton's sequence. SciPy has it too, but every design's quality needs it, and ``scipy.stats`` is slow to load."""

from __future__ import annotations

import math

import numpy as np

from uqflow.numerics.arrays import Array, Rng


def _primes(count: int) -> list[int]:
    sieve = np.ones(20 + int(count * (math.log(count) + 4)), dtype=bool)
    sieve[:2] = False
    for factor in range(2, math.isqrt(len(sieve)) + 1):
        sieve[factor * factor :: factor] = False
    return np.flatnonzero(sieve)[:count].tolist()


def halton(size: int, dimension: int, rng: Rng | None = None) -> Array:
    """The first points, inside the open cube: with ``rng``, each digit is permuted; without, 0 is skipped."""
    unit = np.empty((size, dimension))
    for column, base in enumerate(_primes(dimension)):
        digits = int(52 / math.log2(base))
        rest, total = np.arange(size) + (rng is None), np.zeros(size, dtype=np.int64)
        for place in range(digits):
            mapping = np.arange(base) if rng is None else rng.permutation(base)
            digit: Array | int = 0
            if base**place <= size:
                rest, digit = np.divmod(rest, base)
            total = total * base + mapping[digit]
        unit[:, column] = (total + 0.5 * (rng is not None)) / base**digits
    return unit
