"""The likelihood of the measurements, for Bayesian calibration.

With residuals r_i = f_i(theta) - y_i, and up to a constant,

    log L = - sum over stated sigmas of (r_i / sigma_i)^2 / 2
            - sum over the other outputs of (n / 2) log(sum of their n squared residuals)

The second term is the normal likelihood with the output's unknown sigma integrated out under Jeffreys' prior,
1 / sigma. Given theta, that sigma^2 is then the sum of squared residuals over a chi-square(n) variable.

A stochastic solver is run with fresh seeds, and a draw keeps the likelihood of its own run. So the sampler's target is
the posterior with the solver's noise integrated out too (the pseudo-marginal method).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from uqflow.inputs.joint import Inputs
from uqflow.methods.calibration.observations import Observations
from uqflow.methods.calibration.printing import rounding_errors
from uqflow.models.model import Model
from uqflow.numerics.arrays import NEAR_ZERO, Array, Rng


@dataclass(frozen=True)
class Draws:
    """n values of the parameters, with what the model gives at each."""

    normal: Array
    """(n, p). The parameters, in the coordinates in which their prior is standard normal."""
    log_likelihood: Array
    """(n,). Minus infinity where a run has failed."""
    predicted: Array
    """(n, m)."""
    held: Array
    """(n, m). Which predictions are a short run's end value."""

    def take(self, rows: Array) -> Draws:
        return Draws(self.normal[rows], self.log_likelihood[rows], self.predicted[rows], self.held[rows])

    def followed_by(self, others: Draws) -> Draws:
        return Draws(
            np.vstack([self.normal, others.normal]),
            np.concatenate([self.log_likelihood, others.log_likelihood]),
            np.vstack([self.predicted, others.predicted]),
            np.vstack([self.held, others.held]),
        )

    def overwrite(self, rows: Array, others: Draws) -> None:
        """Replace these rows by the same rows of the others."""
        self.normal[rows] = others.normal[rows]
        self.log_likelihood[rows] = others.log_likelihood[rows]
        self.predicted[rows] = others.predicted[rows]
        self.held[rows] = others.held[rows]


class Likelihood:
    """Evaluates batches of draws, and counts the runs and the failures."""

    def __init__(self, data: Observations, inputs: Inputs, model: Model) -> None:
        self.data, self.inputs, self.model = data, inputs, model
        self.calls = 0
        self.failed_trials = 0
        self.failure = ""
        """Why the latest trial to fail did."""
        self.rounding = np.zeros(len(data.values))
        """(m,). The standard deviation that the printed digits give each prediction, as the first batch shows it."""
        self._noise_groups = data.noise_groups()

    def points(self, normal: Array, background: Array) -> Array:
        """Points of all the inputs, from normal coordinates: the parameters' (n, p) overwrite theirs in the (n, d)."""
        background[:, self.data.parameters] = normal
        return self.inputs.from_normal(background)

    def evaluate(self, normal: Array) -> Draws:
        """Run every experiment at these normal coordinates of the parameters (n, p), in one batch."""
        data = self.data
        points = self.points(normal, np.zeros((len(normal), self.inputs.dimension)))
        found = data.predict(self.model, points[:, data.parameters])
        if not self.calls:
            self.rounding = rounding_errors(data, found.runs)
        self.calls += len(found.runs)
        self.failed_trials += int(np.isnan(found.values).any(axis=1).sum())
        if found.failure:
            self.failure = found.failure
        return Draws(normal, self._log_likelihood(found.values), found.values, found.held)

    def _log_likelihood(self, predicted: Array) -> Array:
        data = self.data
        with np.errstate(all="ignore"):
            residuals = predicted - data.values
            logs = -((residuals / data.noise)[:, ~np.isnan(data.noise)] ** 2).sum(axis=1) / 2
            for own in self._noise_groups:
                logs -= own.sum() / 2 * np.log((residuals[:, own] ** 2).sum(axis=1) + NEAR_ZERO)  # finite if exact
        return np.where(np.isnan(logs), -np.inf, logs)

    def draw_sigmas(self, predicted: Array, rng: Rng) -> Array:
        """(n, m). Each measurement's stated noise, or a draw of it given each row's predictions (n, m)."""
        sigmas = np.tile(self.data.noise, (len(predicted), 1))
        for own in self._noise_groups:
            squares = ((predicted - self.data.values)[:, own] ** 2).sum(axis=1)
            sigmas[:, own] = np.sqrt(squares / rng.chisquare(own.sum(), len(predicted)))[:, None]
        return sigmas
