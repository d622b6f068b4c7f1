"""The directions and regions that `auto` reports. They describe the event, and play no part in its probability.

The matrix E[x x' | event] is the identity if the event does not depend on x. Its eigenvectors whose eigenvalues stand
clear of 1 are the *directions*. The failing points are clustered along those whose eigenvalues are over 1, and clusters
that lie the same way from the origin form one *region*.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from uqflow.methods.rare_events.details import Direction, Structure
from uqflow.methods.rare_events.estimate import Estimate
from uqflow.numerics.arrays import Array, Rng
from uqflow.numerics.mixtures import clusters

_FEWEST_POINTS = 20
"""Fewer failing points show little but their own noise."""
_MOST_INPUTS = 2000
"""The cost of the eigenvectors grows with the cube of the inputs."""
_NOISE_FACTOR, _NOISE_FLOOR, _NARROW_FACTOR = 1.5, 0.1, 0.7
"""With n effective points, noise spreads the eigenvalues over (1 -+ sqrt(d / n))^2, by Marchenko and Pastur's law.
These widen that band, since chains' points are related and a slight effect is not worth reporting."""
_MOST_DIRECTIONS, _MOST_COMPONENTS, _LEAST_COMPONENT = 8, 5, 0.2
"""What a reader can take in: directions, components of each, and the least component as a share of the largest."""
_CLUSTERS = 12
"""More than the regions that are expected, since clusters are merged and never split."""
_SAME_REGION_COSINE = 0.7
"""Clusters under about 45 degrees apart are one region."""
_LEAST_REGION = 0.01
"""A region with a smaller share of the probability is not reported."""


@dataclass
class _Region:
    share: float
    heading: Array
    """A multiple of the centre of its largest cluster."""

    def lies_toward(self, heading: Array) -> bool:
        return bool(
            self.heading @ heading > _SAME_REGION_COSINE * np.linalg.norm(self.heading) * np.linalg.norm(heading)
        )


def find_structure(found: Estimate, names: list[str], rng: Rng) -> Structure | None:
    """The structure of an estimate's failing points, or None if they are too few or have too many inputs."""
    if len(found.weights) < _FEWEST_POINTS or len(names) > _MOST_INPUTS:
        return None
    shares = found.weights / found.weights.sum()
    eigenvalues, vectors = np.linalg.eigh((found.points * shares[:, None]).T @ found.points)
    noise = _NOISE_FACTOR * np.sqrt(len(names) * (shares**2).sum()) + _NOISE_FLOOR
    is_clear = (eigenvalues > (1 + noise) ** 2) | (eigenvalues < _NARROW_FACTOR * max(0, 1 - noise) ** 2)
    clear = np.flatnonzero(is_clear)[::-1][:_MOST_DIRECTIONS]  # the largest first

    centre = shares @ found.points
    directions = [_direction(vectors[:, column], eigenvalues[column], centre, names) for column in clear]
    outward = clear[eigenvalues[clear] > 1]
    regions = _region_shares(found.points @ vectors[:, outward], shares, rng) if outward.size else [1.0]
    return Structure(directions, regions)


def _direction(vector: Array, eigenvalue: float, centre: Array, names: list[str]) -> Direction:
    if centre @ vector < 0:  # an eigenvector's sign is arbitrary, so turn it toward the failing points
        vector = -vector
    sizes = np.abs(vector)
    largest = [k for k in np.argsort(-sizes)[:_MOST_COMPONENTS] if sizes[k] > _LEAST_COMPONENT * sizes.max()]
    return Direction(np.sqrt(max(eigenvalue, 0)), {names[k]: vector[k] for k in largest})


def _region_shares(points: Array, shares: Array, rng: Rng) -> list[float]:
    """Cluster the points, and let each cluster join the first larger one that lies its way."""
    labels = clusters(points, shares, min(_CLUSTERS, len(points)), rng)
    members = [labels == label for label in np.unique(labels)]
    groups = [_Region(shares[own].sum(), shares[own] @ points[own]) for own in members]
    regions: list[_Region] = []
    for group in sorted(groups, key=lambda group: -group.share):
        if larger := next((region for region in regions if region.lies_toward(group.heading)), None):
            larger.share += group.share
        else:
            regions.append(group)
    return sorted((region.share for region in regions if region.share > _LEAST_REGION), reverse=True)
