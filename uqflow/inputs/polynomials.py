"""The orthonormal polynomials of any law, and its Gauss rules.

Polynomials p[k] of degree k that are orthonormal for the law of z obey a three-term recurrence, from p[0] = 1:

    b[k] p[k+1](z) = (z - a[k]) p[k](z) - b[k-1] p[k-1](z),    a[k] = E[z p[k]^2]

where b[k] is what gives p[k+1] a mean square of 1. Stieltjes's procedure finds a and b one degree after the other
[OpenTURNS-Stieltjes]. Here its expectations are sums over the law's atoms: its own values if it is discrete, and else a
fine quadrature. OpenTURNS does this only for its own distributions, which uqflow's laws are not.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from uqflow.inputs.law import TINY, Law
from uqflow.numerics.arrays import Array

_CACHED_LAWS = 512
"""Each output and each principal component asks again for the polynomials of every input."""
_ZERO_NODE = 1e-11
"""A standardised node smaller than this is 0 but for rounding. Made exact, it is shared by rules of different sizes."""
_SYMMETRY_TOLERANCE = 1e-12
"""In standard deviations: a mean this close to the median differs from it only by the rounding of a quadrature."""
_LEAST_NORM = 1e-9
"""A smaller b[k] is rounding error: the law has too few values that count for a polynomial of higher degree."""
_LEAST_SKEW = 0.04
"""The gap between mean and median, in standard deviations, from which a law counts as skewed. For a lognormal law that
gap is half its sigma, so this is a sigma of 0.08, under which the logarithm is nearly linear."""


@dataclass(frozen=True)
class Polynomials:
    """The orthonormal polynomials of one input x, by their recurrence in z = (x - centre) / scale.

    Saved metamodels hold these field by field: see ``methods/metamodels/storage.py`` before changing the fields.
    """

    centre: float
    scale: float
    a: Array
    """(degree + 1,)."""
    b: Array
    """(degree,)."""
    logarithmic: bool = False
    """Whether z = (log x - centre) / scale."""

    @property
    def degree(self) -> int:
        """The highest degree that was built. A law on m values has none above m - 1."""
        return len(self.b)

    def values(self, x: Array, degree: int) -> Array:
        """The polynomials up to a degree at (n,) values, with shape (degree + 1, n)."""
        if self.logarithmic:
            x = np.log(np.maximum(x, TINY))
        z = (x - self.centre) / self.scale
        values = np.ones((degree + 1, len(x)))
        for k in range(degree):
            before = self.b[k - 1] * values[k - 1] if k else 0
            values[k + 1] = ((z - self.a[k]) * values[k] - before) / self.b[k]
        return values

    def in_powers(self) -> list[Array]:
        """For each polynomial, its coefficients of 1, x, x^2 and so on; or of powers of log x, if ``logarithmic``."""
        z = np.polynomial.Polynomial([-self.centre / self.scale, 1 / self.scale])
        family = [np.polynomial.Polynomial([1.0])]
        for k in range(self.degree):
            before = self.b[k - 1] * family[k - 1] if k else 0
            family.append(((z - self.a[k]) * family[k] - before) / self.b[k])
        return [member.coef for member in family]

    def gauss_rule(self, size: int) -> tuple[Array, Array]:
        """The nodes and weights that integrate polynomials up to degree 2 size - 1 exactly.

        The nodes are the roots of p[size], and so the eigenvalues of the symmetric tridiagonal matrix of a and b
        [SciPy-Gauss]. A node's weight is 1 / sum_k p[k](node)^2, over k < size. A law on fewer values gives them all.
        """
        size = min(size, self.degree + 1)
        roots = np.linalg.eigvalsh(np.diag(self.a[:size]) + np.diag(self.b[: size - 1], -1))  # reads the lower half
        nodes = self.centre + self.scale * np.where(np.abs(roots) < _ZERO_NODE, 0, roots)
        weights = 1 / (self.values(nodes, size - 1) ** 2).sum(axis=0)
        return nodes, weights / weights.sum()


@lru_cache(maxsize=_CACHED_LAWS)
def polynomials_of(law: Law, degree: int) -> Polynomials:
    """A law's orthonormal polynomials, up to a degree or as far as it has any."""
    atoms, weights = law.atoms
    scale = law.std or 1.0  # a law on one value has no spread
    # The median of a symmetric law is exact, and so then is the middle node of its Gauss rules.
    is_symmetric = abs(law.mean - law.median) < _SYMMETRY_TOLERANCE * scale
    centre = law.median if is_symmetric else law.mean
    return Polynomials(centre, scale, *_recurrence((atoms - centre) / scale, weights, degree))


def is_positive_and_skewed(law: Law) -> bool:
    """Whether polynomials in the logarithm of this input are worth trying."""
    return not law.discrete and law.low >= 0 and law.mean - law.median > _LEAST_SKEW * law.std


@lru_cache(maxsize=_CACHED_LAWS)
def logarithmic_polynomials_of(law: Law, degree: int) -> Polynomials:
    """The orthonormal polynomials in the logarithm of a positive input.

    An expansion on a lognormal law's own polynomials need not converge to the function [OpenTURNS-chaos].
    """
    atoms, weights = law.atoms
    logs = np.log(np.maximum(atoms, TINY))
    centre = float(weights @ logs)
    scale = float(np.sqrt(weights @ (logs - centre) ** 2))
    return Polynomials(centre, scale, *_recurrence((logs - centre) / scale, weights, degree), logarithmic=True)


def _recurrence(z: Array, weights: Array, degree: int) -> tuple[Array, Array]:
    """The coefficients a and b for a law on the atoms z, by Stieltjes's procedure.

    Each polynomial is held as the vector sqrt(weights) p[k](z), so that an expectation is a dot product.
    """
    vectors = [np.sqrt(weights)]
    a, b = [], []
    for k in range(degree + 1):
        following = z * vectors[-1]
        a.append(following @ vectors[-1])
        if k == degree or k + 1 == len(z):
            break
        # In exact arithmetic the last two would do. Taking out all of them keeps rounding errors from building up.
        for earlier in reversed(vectors):
            following -= (following @ earlier) * earlier
        norm = np.linalg.norm(following)
        if norm < _LEAST_NORM:
            break
        b.append(norm)
        vectors.append(following / norm)
    return np.array(a), np.array(b)


def hermite(degree: int) -> Polynomials:
    """The orthonormal polynomials of the standard normal law, for which a[k] = 0 and b[k] = sqrt(k + 1)."""
    return Polynomials(0.0, 1.0, np.zeros(degree + 1), np.sqrt(np.arange(1.0, degree + 1)))
