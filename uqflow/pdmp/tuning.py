"""Choosing a committor within its family, by cross-entropy [Chennetier, equation 2].

The best theta maximises the weighted sum of log q_theta over the failing trajectories. A jump j out of regime v has the
tilt exp(D_vj . theta), where D_vj is the change that it makes in the features. So by the likelihood ratio in
``trajectories``, theta minimises the convex function

    sum over v and j of E_vj exp(D_vj . theta)  -  G . theta  +  ridge |theta - start|^2

    G (d,)                       the weighted sum of D over the random jumps that were made
    E (regimes, random jumps)    the weighted sum of the exposures, which are the true rates' integrals

Only G and E need be kept, so every round so far counts. Failures on demand are left out of the sum. The ridge and the
clipping of weights are uqflow's own; they can only cost variance, since the tuning's trajectories are not in the
estimate.
"""

from __future__ import annotations

import numpy as np
from scipy import optimize

from uqflow.numerics.arrays import Array
from uqflow.pdmp.committor import Family
from uqflow.pdmp.regimes import shifts
from uqflow.pdmp.system import System
from uqflow.pdmp.trajectories import MOST_LOG_TILT, Trajectories

_LEAST_FAILED = 5
"""A round with fewer failures is too little to fit..."""
_BOLDER = 1.4
"""...and theta is multiplied by this instead, which about doubles it in two rounds. Too strong a tilt would starve
all ways to fail but one."""
_HEAVIEST = 10
"""A weight is cut down to one part in so many of its round's total, so that no single trajectory decides theta."""
_RIDGE = 0.05
"""It is the penalty of a normal prior with a deviation of about 3 around the start. It holds the directions of theta
that the trajectories say nothing about, and a few of them outweigh it."""


class Tuning:
    """A family's present theta, and the sums over all the failing trajectories so far."""

    def __init__(self, system: System, family: Family) -> None:
        self.features = family.features
        self.theta = family.theta
        self._start = family.theta
        self._moves = shifts(system, system.random)
        self._gained = np.zeros(len(self.theta))
        """G."""
        self._exposed = np.zeros((len(self.features), len(self._moves)))
        """E."""
        self._total_weight = 0.0

    @property
    def log_committor(self) -> Array:
        """(regimes,)."""
        return self.features @ self.theta

    def learn(self, paths: Trajectories, own: Array) -> None:
        """Add the trajectories in a mask (n,), which were simulated with their exposures, and fit theta again."""
        failed = paths.failed & own
        if failed.sum() < _LEAST_FAILED:
            self._start = self.theta = self.theta * _BOLDER
            return
        weights = _weights(paths.log_weights, failed)
        self._total_weight += weights.sum()
        for jumps in paths.jumps:
            self._gained += weights[jumps.trajectories] @ (self.features[jumps.after] - self.features[jumps.before])
        for stays in paths.stays:
            np.add.at(self._exposed, stays.regimes, weights[stays.trajectories, None] * stays.exposures)
        self.theta = self._best_theta()

    def _best_theta(self) -> Array:
        regimes, jumps = np.nonzero(self._exposed)
        exposures = self._exposed[regimes, jumps]
        changes = self.features[regimes + self._moves[jumps]] - self.features[regimes]  # D, (pairs, d)

        def loss_and_gradient(theta: Array) -> tuple[float, Array]:
            tilted = exposures * np.exp(np.minimum(changes @ theta, MOST_LOG_TILT))
            away = theta - self._start
            loss = tilted.sum() - self._gained @ theta + _RIDGE * away @ away
            gradient = tilted @ changes - self._gained + 2 * _RIDGE * away
            return loss / self._total_weight, gradient / self._total_weight  # of order 1, as the tolerances expect

        return optimize.minimize(loss_and_gradient, self.theta, jac=True, method="L-BFGS-B").x


def _weights(log_weights: Array, failed: Array) -> Array:
    """(n,). The failing trajectories' clipped weights, and 0 for the others.

    They sum to their effective size, so that each round counts for what it is worth.
    """
    weights = np.exp(np.where(failed, log_weights - log_weights[failed].max(), -np.inf))
    weights = np.minimum(weights, weights.sum() / _HEAVIEST)
    return weights * (weights.sum() / (weights**2).sum())
