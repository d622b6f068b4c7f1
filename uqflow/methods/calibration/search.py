"""The search for the best fit: SciPy's trust region, then Gauss-Newton steps where the solver is too noisy for it."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from uqflow.errors import StepError
from uqflow.methods.calibration.differences import FIRST_STEP, Differences
from uqflow.methods.calibration.trials import BudgetSpent, Trials
from uqflow.numerics.arrays import Array

NEGLIGIBLE_ERROR = 0.02
"""The norm of the solver's errors, each over its sigma, under which they cannot stop a search short of the optimum."""
_REWEIGHTINGS = 4
"""Where several outputs have no stated noise, their weights follow their residuals so many times."""
_MOST_ADAPTATIONS = 6
_PATIENCE = 8
"""After so many Jacobians, a search stops to have its steps adapted if they are poor."""
_STARTS_TRIED, _MOST_VALLEYS, _ITERATIONS_IN_A_VALLEY = 2, 2, 12
"""The search for other optima looks from so many starts, and two more for each parameter. It follows so many down."""
_MOST_NEWTON_STEPS = 8
_SETTLED = 0.3
"""A Gauss-Newton step under so many standard deviations is not worth a run."""
_STALLED = 1.5
"""One over so many means that the search has not ended at an optimum."""


class _PoorSteps(Exception):
    pass


class Search:
    """Everything is in the units of ``Trials``."""

    def __init__(self, trials: Trials) -> None:
        trials.start()
        self.trials, self.data, self.differences = trials, trials.data, Differences(trials)
        self._groups = [self.data.output_of == index for index in self.data.unknown_noise]
        self.sigma = self.data.noise.copy()
        """Of each measurement: as stated, or from the residuals."""
        for own in self._groups:
            self.sigma[own] = self.data.values[own].std() or np.abs(self.data.values[own]).max() or 1
        self.at = trials.best(self.sigma)
        """The last trial, where the slopes are taken."""
        self.estimate, self.fitted = self.at, trials.predict(self.at[None])[0]
        """The same, or for a noisy solver one linear step further; and the predictions there."""
        self.slopes = np.zeros((len(self.sigma), len(self.at)))
        self.remaining = np.zeros(len(self.at))
        """The Gauss-Newton step from the estimate, with no regard for bounds."""
        self.scatter: Array | None = None
        """A stochastic solver's replicates at the last trial, with a row for each."""
        self.other_optima: list[Array] = []
        """Where searches from other valleys have ended. Some may be this optimum again."""
        self.converged = self.is_blocked = self.has_stalled = False

    @property
    def is_noisy(self) -> bool:
        return bool(np.linalg.norm(self.differences.error / self.sigma) > NEGLIGIBLE_ERROR)

    def run(self) -> None:
        is_random = self.trials.model.stochastic
        if is_random:
            self.differences.error = np.hypot(self.differences.error, self.trials.noise_left(self.at))
        with suppress(BudgetSpent):
            if not is_random:
                self._descend(is_local=False)
            self._refine()
            if self.converged and not is_random:
                self._try_other_valleys()
        self._conclude()

    def _refine(self) -> None:
        """Adapt the steps to the best trial, and search again, until they suit the optimum."""
        for _ in range(_MOST_ADAPTATIONS):
            if not self.differences.adapt(self.at, self.sigma) and self.converged:
                break
            self._descend(is_local=True)
            if self.is_noisy:
                self._newton_steps()
                self.differences.adapt(self.at, self.sigma)
                break
        if self.is_noisy:
            self._newton_steps()

    def squares(self, rows: Array, last: bool = False) -> Array:
        """The sum of squares of each trial; infinite if it fails."""
        with np.errstate(over="ignore"):
            found = (((self.trials.predict(rows, last) - self.data.values) / self.sigma) ** 2).sum(axis=1)
        return np.asarray(np.where(np.isnan(found), np.inf, found))

    def _starts_in_other_valleys(self) -> Array:
        """The best first. Either the fit is worse halfway to the optimum than at the start, which is tried for a few;
        or the model folds back, so that the start's predictions are those of the opposite side of the optimum."""
        heights = self.squares(self.trials.starts)
        order = np.argsort(heights)[: np.isfinite(heights).sum()]
        starts, heights, few = self.trials.starts[order], heights[order], _STARTS_TRIED + 2 * len(self.at)
        if not order.size:
            return starts
        changes = (self.trials.predict(starts) - self.trials.predict(self.at[None])) / self.sigma
        implied = np.linalg.lstsq(self.differences.jacobian(self.at) / self.sigma[:, None], changes.T, rcond=1e-5)[0]
        apart = (implied.T * (starts - self.at)).sum(axis=1) < 0
        halfway = self.squares((starts[:few] + self.at) / 2)
        apart[:few] |= np.isfinite(halfway) & (halfway > 1.01 * heights[:few] + 1)
        return np.asarray(starts[apart])

    def _try_other_valleys(self) -> None:
        """Follow them down, as far as the budget allows, and move to one that is clearly deeper."""
        if self.trials.iterations_left < 2 * _ITERATIONS_IN_A_VALLEY:
            return
        for start in self._starts_in_other_valleys()[:_MOST_VALLEYS]:
            if self.trials.iterations_left >= 2 * _ITERATIONS_IN_A_VALLEY:
                with suppress(_PoorSteps):
                    self.other_optima.append(self._trust_region(start, False, _ITERATIONS_IN_A_VALLEY)[0])
        if self.other_optima and self.squares(np.array(self.other_optima)).min() < self._clearly_better():
            self.other_optima.append(self.at)
            self._descend(is_local=True)
            self._refine()

    def _clearly_better(self) -> float:
        """A sum of squares under this is better than the present one by more than chance or the solver's errors."""
        errors = np.linalg.norm(self.differences.error / self.sigma)
        return float(max(np.sqrt(self.squares(self.at[None])[0]) - errors, 0) ** 2 - 1)

    def _descend(self, is_local: bool) -> None:
        """In the units of the priors, or else around the last trial in units that follow the steps."""
        for _ in range(_REWEIGHTINGS if self._groups and len(self.data.outputs) > 1 else 1):
            self.converged = False
            try:
                with suppress(_PoorSteps):
                    self.converged = self._trust_region(self.trials.best(self.sigma), is_local)[1]
            finally:
                self._move_to(self.trials.best(self.sigma))

    def _trust_region(self, start: Array, is_local: bool, most_trials: int | None = None) -> tuple[Array, bool]:
        """Where it ends, and whether it has settled there."""
        from scipy.optimize import least_squares

        trials, sigma, jacobians = self.trials, self.sigma, 0
        # SciPy measures its first step and its tolerance against the length of x, so a local search starts at ones.
        origin, unit, offset = (start, self.differences.extent / FIRST_STEP, 1.0) if is_local else (0.0, 1.0, 0.0)
        if is_local:
            unit = np.minimum(unit, np.maximum(1, np.abs(start)))

        def residuals(x: Array) -> Array:
            predicted = trials.predict((origin + unit * (x - offset))[None])[0]
            return np.nan_to_num((predicted - self.data.values) / sigma, nan=1e50)

        def jacobian(x: Array) -> Array:
            nonlocal jacobians
            at, jacobians = origin + unit * (x - offset), jacobians + 1
            slopes = self.differences.jacobian(at)
            if jacobians > _PATIENCE and not self.differences.are_fair(at, sigma):
                raise _PoorSteps
            return slopes * unit / sigma[:, None]

        x, low, high = ((point - origin) / unit + offset for point in (start, trials.low, trials.high))
        xtol = 1e-3 if is_local and self.is_noisy else 1e-7
        found = least_squares(
            residuals,
            np.clip(x, low, high),
            jacobian,
            (low, high),
            xtol=xtol,
            ftol=1e-8,
            gtol=1e-14,
            max_nfev=most_trials,
        )
        return origin + unit * (found.x - offset), bool(found.success)

    def _move_to(self, at: Array) -> None:
        self.at = self.estimate = at
        self._set_fitted(self.trials.predict(at[None], last=True)[0])

    def _set_fitted(self, fitted: Array) -> None:
        self.fitted, size = fitted, len(fitted)
        for own in self._groups:
            variance = np.mean((fitted - self.data.values)[own] ** 2) * size / (size - len(self.at))
            self.sigma[own] = max(np.sqrt(variance), 1e-14 * np.abs(self.data.values[own]).max(), 1e-150)

    def _newton_step(self) -> tuple[Array, float]:
        """The step to the optimum of the linearised model, and its length in standard deviations."""
        extent = self.differences.extent
        tangents = self.slopes * extent / self.sigma[:, None]
        step = np.linalg.lstsq(tangents, (self.data.values - self.fitted) / self.sigma, rcond=1e-5)[0]
        return step * extent, float(np.linalg.norm(tangents @ step))

    def _inside(self, point: Array) -> Array:
        return np.asarray(np.clip(point, self.trials.low + 1e-12, self.trials.high - 1e-12))

    def _newton_steps(self) -> None:
        """A trust region asks each step to lower the sum of squares, so noise stops it early, at a lucky trial. These
        steps need only the slopes, and are refused only if they are worse by more than the noise explains."""
        self.converged = False
        for _ in range(_MOST_NEWTON_STEPS):
            self.slopes = self.differences.jacobian(self.at)
            step, length = self._newton_step()
            errors = self.differences.error / self.sigma
            if length <= _SETTLED + 2 * errors.max() * np.sqrt(len(step)):
                break
            allowed = np.linalg.norm((self.fitted - self.data.values) / self.sigma) + np.linalg.norm(errors)
            for share in (1, 0.5, 0.25):
                tried = self._inside(self.at + share * step)
                if np.linalg.norm((self.trials.predict(tried[None])[0] - self.data.values) / self.sigma) <= allowed:
                    self._move_to(tried)
                    break
            else:
                break
        self.converged = True

    def _conclude(self) -> None:
        """Take the last slopes, and see whether they agree that this is an optimum."""
        trials = self.trials
        self.slopes = self.differences.jacobian(self.at, last=True)
        if trials.model.stochastic:
            self.scatter = trials.final_replicates(self.at)
            if len(self.scatter) < 4:
                raise StepError(f"most repeats of the best trial have a failed run: {trials.failure}")
            self._set_fitted(self.scatter.mean(axis=0))
        self.remaining, length = self._newton_step()
        is_far = (np.abs(self.remaining) > 1e-3 * self.differences.extent).any()
        if trials.failure and length > _SETTLED and is_far:
            with suppress(BudgetSpent):
                self.is_blocked = bool(np.isnan(trials.predict(self._inside(self.at + self.remaining)[None])).any())
        if self.converged and (self.is_noisy or self.scatter is not None) and not self.is_blocked:
            self.estimate = self._inside(self.at + self.remaining)
            self._set_fitted(self.fitted + self.slopes @ (self.estimate - self.at))
            length -= 3 * (self._solver_error() / self.sigma).max() * np.sqrt(len(self.at))
        self.has_stalled = bool(is_far and length > _STALLED * np.sqrt(len(self.at)))

    def _solver_error(self) -> Array:
        """Of each prediction of one trial, with the noise that its seeds have frozen."""
        if self.scatter is None:
            return self.differences.error
        return np.hypot(self.differences.error, np.linalg.norm(self.scatter.std(axis=0)))
