"""The search for the parameters that minimise the sum of squares, S(x) = sum_i ((f_i(x) - y_i) / sigma_i)^2.

1. Descend by a trust region from the best of the starting trials. A stochastic solver skips this, since its steps
   must be chosen first.
2. Adapt the steps of the differences to the point reached, and descend again, until they no longer change.
3. If the solver is noisy, go on by Gauss-Newton steps, d = argmin |J d - (y - f(x)) / sigma|. The length |J d| of
   such a step is in standard deviations of the estimate, since J'J is the inverse of its covariance.
4. Descend from starting trials that seem to lie in other valleys, and move if one is clearly deeper.
5. Take the last slopes, and check that the Gauss-Newton step from there is short.

Where an output has no stated noise, its sigma follows its residuals r: sigma^2 = mean(r^2) m / (m - p).
The descent is SciPy's, and the rest is uqflow's own. Points are in the scaled units of ``Trials``.
"""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from uqflow.errors import StepError
from uqflow.methods.calibration.differences import Differences
from uqflow.methods.calibration.observations import SMALLEST_SIGMA
from uqflow.methods.calibration.trials import BudgetSpent, Trials
from uqflow.methods.calibration.trust_region import NEGLIGIBLE_NOISE, PoorSteps, descend
from uqflow.numerics.arrays import Array

_ROUNDING_OF_DATA = 1e-14
"""An estimated sigma is never under this share of the measurements, which floating point does not resolve."""

# The next three only bound the cost of loops that usually end sooner.
_REWEIGHTINGS = 4
"""Descents in a row, where several outputs' weights follow their residuals."""
_MOST_ADAPTATIONS = 6
_MOST_NEWTON_STEPS = 8

_STEP_SHARES = (1, 0.5, 0.25)
"""The shares of a Gauss-Newton step that are tried, in turn."""
_RANK_TOLERANCE = 1e-5
"""A direction whose singular value is under this share of the largest is left out of a step: it would be noise."""
_SETTLED = 0.3
"""A Gauss-Newton step under so many standard deviations is not worth a run."""
_STALLED = 1.5
"""A last step over so many, for each parameter, means that the search has not ended at an optimum."""
_NOISE_IN_STEP = 2
"""The solver's errors alone give a step of length up to sqrt(p) max(error / sigma), on average. A step under so many
times that is not taken..."""
_NOISE_IN_STALL = 3
"""...and so many times it are forgiven before a search is said to have stalled."""
_TINY_MOVE = 1e-3
"""A move under this share of the differences' steps is none. Exact data have so small a sigma that any move counts as
many standard deviations."""
_LEAST_REPLICATES = 4
"""Of a stochastic solver's final replicates, so many must succeed, or their scatter says too little."""

# The search for other valleys trades runs against the chance of a better optimum.
_MOST_VALLEYS = 2
_TRIALS_IN_A_VALLEY = 12
"""The descent there is cut short after so many trials, each with its Jacobian. It need only show the depth."""
_ITERATIONS_FOR_A_VALLEY = 2 * _TRIALS_IN_A_VALLEY
"""The budget must hold so many: the descent, and as much again to finish it or to check the intervals."""
_RIDGES_TRIED, _RIDGES_PER_PARAMETER = 2, 2
"""So many of the best starts, and so many more for each parameter, get a trial halfway to the optimum."""
_RIDGE_FACTOR = 1.01
"""There is a ridge if S there exceeds the start's by this factor and by 1, which a flat plain or chance does not."""


class Search:
    """The state of the search. After ``run`` its attributes describe the optimum."""

    def __init__(self, trials: Trials) -> None:
        trials.start()
        self.trials, self.data = trials, trials.data
        self.differences = Differences(trials)
        self._noise_groups = self.data.noise_groups()
        self.sigma = self.data.noise.copy()
        """(m,). Each measurement's deviation: as stated, or from the residuals."""
        for own in self._noise_groups:
            self.sigma[own] = _first_sigma(self.data.values[own])
        self.at = trials.best(self.sigma)
        """(p,). The best trial, where the slopes are taken."""
        self.estimate = self.at
        """(p,). The same, or for a noisy solver one Gauss-Newton step further."""
        self.fitted = trials.predict_one(self.at)
        """(m,). The predictions at the estimate."""
        self.slopes = np.zeros((len(self.sigma), len(self.at)))
        """(m, p)."""
        self.remaining = np.zeros(len(self.at))
        """(p,). The Gauss-Newton step from the best trial, with no regard for bounds."""
        self.replicates: Array | None = None
        """(replicates, m). A stochastic solver's repeats of the best trial."""
        self.other_optima: list[Array] = []
        """Where descents from other valleys have ended. Some may be this optimum again."""
        self.converged = False
        self.is_blocked = False
        """Whether the runs fail where the slopes put the optimum."""
        self.has_stalled = False
        """Whether the slopes put the optimum well away from where the search has ended."""

    @property
    def is_noisy(self) -> bool:
        return self.differences.noise(self.sigma) > NEGLIGIBLE_NOISE

    def run(self) -> None:
        """Search until the fit has settled or the budget ends, and then conclude."""
        is_stochastic = self.trials.model.stochastic
        if is_stochastic:
            self.differences.error = np.hypot(self.differences.error, self.trials.noise_left(self.at))
        with suppress(BudgetSpent):
            if not is_stochastic:
                self._descend(is_local=False)
            self._refine()
            if self.converged and not is_stochastic:
                self._try_other_valleys()
        self._conclude()

    def squares(self, rows: Array, concluding: bool = False) -> Array:
        """S at each of the trials (n, p); infinite where one fails."""
        with np.errstate(over="ignore"):
            found = (((self.trials.predict(rows, concluding) - self.data.values) / self.sigma) ** 2).sum(axis=1)
        return np.asarray(np.where(np.isnan(found), np.inf, found))

    def _descend(self, is_local: bool) -> None:
        """Run the trust region from the best trial, and move to the best trial afterwards, however it has ended."""
        has_changing_weights = bool(self._noise_groups) and len(self.data.outputs) > 1
        for _ in range(_REWEIGHTINGS if has_changing_weights else 1):
            self.converged = False
            try:
                with suppress(PoorSteps):
                    start = self.trials.best(self.sigma)
                    self.converged = descend(self.differences, self.sigma, start, is_local).has_settled
            finally:
                self._move_to(self.trials.best(self.sigma))

    def _refine(self) -> None:
        """Adapt the steps to the best trial, and search again, until they suit the optimum."""
        for _ in range(_MOST_ADAPTATIONS):
            steps_changed = self.differences.adapt(self.at, self.sigma)
            if self.converged and not steps_changed:
                break
            self._descend(is_local=True)
            if self.is_noisy:
                # Noise would change the steps at every round, so they are adapted only once more.
                self._take_newton_steps()
                self.differences.adapt(self.at, self.sigma)
                break
        if self.is_noisy:
            self._take_newton_steps()

    def _move_to(self, at: Array) -> None:
        self.at = self.estimate = at
        self._set_fitted(self.trials.predict_one(at, concluding=True))

    def _set_fitted(self, fitted: Array) -> None:
        """Take these predictions (m,) for the fit, and estimate from their residuals each noise that is not stated."""
        self.fitted = fitted
        values = self.data.values
        for own in self._noise_groups:
            variance = np.mean((fitted - values)[own] ** 2) * len(values) / (len(values) - len(self.at))
            self.sigma[own] = max(np.sqrt(variance), _ROUNDING_OF_DATA * np.abs(values[own]).max(), SMALLEST_SIGMA)

    def _newton_step(self) -> tuple[Array, float]:
        """The step (p,) to the optimum of the linearised model, and its length in standard deviations."""
        extent = self.differences.extent  # in these units the columns are of like sizes, so their rank can be judged
        tangents = self.slopes * extent / self.sigma[:, None]
        step = np.linalg.lstsq(tangents, (self.data.values - self.fitted) / self.sigma, rcond=_RANK_TOLERANCE)[0]
        return step * extent, float(np.linalg.norm(tangents @ step))

    def _take_newton_steps(self) -> None:
        """Go on by Gauss-Newton steps, which need only the slopes.

        A trust region asks each step to lower the sum of squares, so noise stops it early, at a lucky trial.
        """
        self.converged = False
        for _ in range(_MOST_NEWTON_STEPS):
            self.slopes = self.differences.jacobian(self.at)
            step, length = self._newton_step()
            worst_error = (self.differences.error / self.sigma).max()
            if length <= _SETTLED + _NOISE_IN_STEP * worst_error * np.sqrt(len(step)):
                break
            if not self._try_step(step):
                break
        self.converged = True

    def _try_step(self, step: Array) -> bool:
        """Take the step or a part of it, unless the fit gets worse by more than the noise explains. Say if it moved."""
        values = self.data.values
        allowed = np.linalg.norm((self.fitted - values) / self.sigma) + self.differences.noise(self.sigma)
        for share in _STEP_SHARES:
            tried = self.trials.inside(self.at + share * step)
            if np.linalg.norm((self.differences.predict_with_jacobian(tried) - values) / self.sigma) <= allowed:
                self._move_to(tried)
                return True
        return False

    def _try_other_valleys(self) -> None:
        """Descend in other valleys, as far as the budget allows, and move to one that is clearly deeper."""
        if self.trials.iterations_left < _ITERATIONS_FOR_A_VALLEY:
            return
        for start in self._starts_in_other_valleys()[:_MOST_VALLEYS]:
            if self.trials.iterations_left >= _ITERATIONS_FOR_A_VALLEY:
                with suppress(PoorSteps):
                    found = descend(self.differences, self.sigma, start, False, _TRIALS_IN_A_VALLEY)
                    self.other_optima.append(found.end)
        if self.other_optima and self.squares(np.array(self.other_optima)).min() < self._clearly_better():
            self.other_optima.append(self.at)
            self._descend(is_local=True)  # it starts from the best trial, which is now in the deeper valley
            self._refine()

    def _starts_in_other_valleys(self) -> Array:
        """The starting trials (n, p) that seem not to lead to the present optimum, the best first.

        There are two signs. The model *folds back* if a start's predictions are those that the slopes expect on the
        opposite side of the optimum, as with a^2. There is a *ridge* if the fit is worse halfway than at the start.
        """
        heights = self.squares(self.trials.starts)
        order = np.argsort(heights)[: np.isfinite(heights).sum()]
        starts, heights = self.trials.starts[order], heights[order]
        if not order.size:
            return starts
        changes = (self.trials.predict(starts) - self.trials.predict_one(self.at)) / self.sigma
        tangents = self.differences.jacobian(self.at) / self.sigma[:, None]
        implied_moves = np.linalg.lstsq(tangents, changes.T, rcond=_RANK_TOLERANCE)[0].T
        is_apart = (implied_moves * (starts - self.at)).sum(axis=1) < 0

        tried = _RIDGES_TRIED + _RIDGES_PER_PARAMETER * len(self.at)
        halfway = self.squares((starts[:tried] + self.at) / 2)
        is_apart[:tried] |= np.isfinite(halfway) & (halfway > _RIDGE_FACTOR * heights[:tried] + 1)
        return np.asarray(starts[is_apart])

    def _clearly_better(self) -> float:
        """The S under which a fit beats the present one by more than the solver's errors, and than chance (1)."""
        norm = np.sqrt(self.squares(self.at[None])[0])
        return float(max(norm - self.differences.noise(self.sigma), 0) ** 2 - 1)

    def _conclude(self) -> None:
        """Take the last slopes, and see whether they agree that this is an optimum."""
        trials = self.trials
        self.slopes = self.differences.jacobian(self.at, concluding=True)
        if trials.model.stochastic:
            self.replicates = trials.final_replicates(self.at)
            if len(self.replicates) < _LEAST_REPLICATES:
                raise StepError(f"most repeats of the best trial have a failed run: {trials.failure}")
            self._set_fitted(self.replicates.mean(axis=0))
        self.remaining, length = self._newton_step()
        target = trials.inside(self.at + self.remaining)
        is_far = (np.abs(self.remaining) > _TINY_MOVE * self.differences.extent).any()
        if trials.failure and length > _SETTLED and is_far:
            with suppress(BudgetSpent):
                self.is_blocked = bool(np.isnan(trials.predict_one(target)).any())
        if self.converged and (self.is_noisy or trials.model.stochastic) and not self.is_blocked:
            # The linearised model places the optimum better than any one noisy trial does.
            self.estimate = target
            self._set_fitted(self.fitted + self.slopes @ (self.estimate - self.at))
            length -= _NOISE_IN_STALL * (self._error_of_a_trial() / self.sigma).max() * np.sqrt(len(self.at))
        self.has_stalled = bool(is_far and length > _STALLED * np.sqrt(len(self.at)))

    def _error_of_a_trial(self) -> Array:
        """(m,). The solver's error, with the noise that common seeds freeze. All of that may act in one direction."""
        if self.replicates is None:
            return self.differences.error
        return np.hypot(self.differences.error, np.linalg.norm(self.replicates.std(axis=0)))


def _first_sigma(values: Array) -> float:
    """A scale for one output until there are residuals: its measurements' spread, or their size if they are alike."""
    if values.std():
        return values.std()
    if values.any():
        return np.abs(values).max()
    return 1.0
