"""The orthonormal polynomials of any law, and its Gauss rules, by the Stieltjes procedure on the law's atoms.

OpenTURNS builds these only for its own distributions, which uqflow's laws are not.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from uqflow.inputs.law import TINY, Law
from uqflow.numerics.arrays import Array


@dataclass(frozen=True)
class Polynomials:
    """b[k] p[k+1](z) = (z - a[k]) p[k](z) - b[k-1] p[k-1](z), for z = (x - centre) / scale and p[0] = 1.

    If ``logarithmic``, log x stands for x.
    """

    centre: float
    scale: float
    a: Array
    b: Array
    logarithmic: bool = False

    @property
    def degree(self) -> int:
        """The highest there is: a law on m values has m - 1."""
        return len(self.b)

    def values(self, x: Array, degree: int) -> Array:
        """With shape (degree + 1, n)."""
        z = ((np.log(np.maximum(x, TINY)) if self.logarithmic else x) - self.centre) / self.scale
        values = np.ones((degree + 1, len(x)))
        for k in range(degree):
            values[k + 1] = ((z - self.a[k]) * values[k] - (self.b[k - 1] * values[k - 1] if k else 0)) / self.b[k]
        return values

    def gauss_rule(self, size: int) -> tuple[Array, Array]:
        """Nodes and weights that integrate polynomials up to degree 2 size - 1 exactly."""
        size = min(size, self.degree + 1)
        nodes = np.linalg.eigvalsh(np.diag(self.a[:size]) + np.diag(self.b[: size - 1], -1))
        x = self.centre + self.scale * np.where(np.abs(nodes) < 1e-11, 0, nodes)
        weights = 1 / (self.values(x, size - 1) ** 2).sum(axis=0)
        return x, weights / weights.sum()


@lru_cache(maxsize=512)
def polynomials_of(law: Law, degree: int) -> Polynomials:
    atoms, weights = law.atoms
    scale = law.std or 1.0
    centre = law.median if abs(law.mean - law.median) < 1e-12 * scale else law.mean
    return Polynomials(centre, scale, *_recurrence((atoms - centre) / scale, weights, degree))


def is_positive_and_skewed(law: Law) -> bool:
    """For a lognormal law, the gap between mean and median is half its sigma, in standard deviations."""
    return not law.discrete and law.low >= 0 and law.mean - law.median > 0.04 * law.std


@lru_cache(maxsize=512)
def logarithmic_polynomials_of(law: Law, degree: int) -> Polynomials:
    """In the logarithm of a positive input. A lognormal law's own polynomials cannot converge to most functions."""
    logs, weights = np.log(np.maximum(law.atoms[0], TINY)), law.atoms[1]
    centre = float(weights @ logs)
    scale = float(np.sqrt(weights @ (logs - centre) ** 2))
    return Polynomials(centre, scale, *_recurrence((logs - centre) / scale, weights, degree), logarithmic=True)


def _recurrence(z: Array, weights: Array, degree: int) -> tuple[Array, Array]:
    """The coefficients a and b for a law on the atoms z."""
    basis, a, b = [np.sqrt(weights)], [], []
    for k in range(degree + 1):
        following = z * basis[-1]
        a.append(following @ basis[-1])
        for earlier in basis[::-1]:
            following -= (following @ earlier) * earlier
        if k == degree or k + 1 == len(z) or (norm := np.linalg.norm(following)) < 1e-9:
            break
        b.append(norm)
        basis.append(following / norm)
    return np.array(a), np.array(b)


def hermite(degree: int) -> Polynomials:
    """Those of the standard normal law."""
    return Polynomials(0.0, 1.0, np.zeros(degree + 1), np.sqrt(np.arange(1.0, degree + 1)))
