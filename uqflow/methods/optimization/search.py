"""Choosing the next runs of a search, from kriging of its objective and its constraints in the unit cube.

Let m and s be kriging's mean and standard deviation of the cost at a point, c the least cost so far, and
z = (c - m) / s. The expected improvement there is [SMT-EGO]

    EI = s (phi(z) + z Phi(z))

The next point maximises EI times the probability that each constraint holds, Phi(mean margin / its deviation). A batch
is chosen by the kriging believer [SMT-EGO]: each point is added to the kriging with its predicted value before the next
is chosen. A kriging that is sure of its optimum would put a whole large batch on it, so such a batch can be *spread*:
each point must then keep a wider gap from the batch's earlier ones. That rule, and the treatment of failed runs and of
a random solver, are uqflow's own.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.special import erfcx, log_ndtr, ndtr

from uqflow.methods.batches import SMALLEST_BATCH
from uqflow.methods.metamodels.kriging.gaussian_process import GaussianProcess
from uqflow.methods.metamodels.kriging.likelihood import Settings, fit_gaussian_process
from uqflow.methods.metamodels.predictor import Scaling
from uqflow.numerics.arrays import Array, Rng, squared_distances

Snap = Callable[[Array], Array]
"""Moves (n, d) points to the nearest ones that can be run."""

_FEWEST_RUNS = 4
"""With fewer runs that succeeded, an output is not kriged."""
_CUBE_SPREAD = 0.3
"""About the standard deviation of a uniform coordinate, 1 / sqrt(12), which gives kriging features of order one."""
_USUAL_REGULARITIES = (2.5,)
_OBJECTIVE_REGULARITIES = (2.5, np.inf)
"""The Gaussian correlation is tried too, since it locates the optimum of a smooth objective more precisely."""
_SUCCESS_REGULARITIES = (0.5,)
"""Success is a step function, around which a smoother correlation would oscillate."""

CAUTION = 0.5
"""For a random solver, kriging's means are made worse by this many of its deviations. A well-known point then beats an
equally good guess. More would keep the optimum further from its constraints."""

_SUCCESS_LIMIT, _SUCCESS_POWER = 0.3, 8
"""Success is kriged as 1 and failure as -1. The merit is multiplied by the probability of being over this limit, to
this power. Both are severe, because a failed run teaches the objective nothing: its expected improvement stays high
there."""
_SAFE_SUCCESS = 0.5
"""A point is only recommended if its kriged success is at least this: three quarters of the way from failure."""

# The merit is maximised by random search. Its counts trade time against precision.
_LEADERS, _DRAWS_PER_LEADER = 3, 150
"""How many of the best runs are searched around, and the draws around each."""
_LEADER_LOG_STEPS = (-3, -0.7)
"""Those draws are at steps from 10^-3 to 10^-0.7 = 0.2, since how far off the optimum lies is not known."""
_GLOBAL_DRAWS, _OVERSHOOT = 1500, 0.05
"""Other draws cover a slightly larger cube. Clipping then puts some on its faces, where optima often are."""
_REFINING_STEPS, _REFINED, _DRAWS_PER_REFINED = (0.05, 0.01, 0.002), 5, 60
"""The best few draws are then moved at random, at each of these steps in turn."""

_FREE_POINTS = 2
"""The first points of a spread batch go wherever the merit is greatest."""
_FIRST_GAP, _LAST_GAP = 0.01, 0.5
"""The others keep gaps that grow geometrically between these shares of the runs' spacing, n^(-1/d). Close ones show
kriging the shape of the optimum, and wide ones look into other valleys."""

_SAME_POINT = 1e-12
"""A squared distance under which two points are the same."""
_TINY, _HUGE = 1e-300, 1e300
"""They keep a division by a deviation of 0, and the merit of a hopeless point, finite."""
_LOWEST_Z, _LEAST_BRACKET = -1e4, 1e-12
"""The bracket of ``_log_expected_improvement`` is a difference of about 1 / z^2, which rounding would turn to 0."""


def _log_expected_improvement(gain: Array, std: Array) -> Array:
    """log EI + log sqrt(2 pi), from c - m and s. EI itself would underflow far from the best run.

    For z < 0 the factor exp(-z^2 / 2) is taken out, which leaves the bracket 1 + z sqrt(pi / 2) erfcx(-z / sqrt(2)).
    """
    z = np.maximum(gain / std, _LOWEST_Z)
    negative, positive = np.minimum(z, 0), np.maximum(z, 0)
    bracket = 1 + negative * np.sqrt(np.pi / 2) * erfcx(-negative / np.sqrt(2))
    if_negative = -(negative**2) / 2 + np.log(np.maximum(bracket, _LEAST_BRACKET))
    if_positive = np.log(np.exp(-(positive**2) / 2) + np.sqrt(2 * np.pi) * positive * ndtr(positive))
    return np.log(std) + np.where(z < 0, if_negative, if_positive)


def _log_probability_over(gp: GaussianProcess, points: Array, limit: float) -> Array:
    return log_ndtr((gp.predict(points) - limit) / (gp.std(points) + _TINY))


class Search:
    """What the runs so far say of where to run next.

    ``unit`` holds their (n, d) points in the cube. The (n,) ``costs`` are to be made small, and the (n,) ``margins`` of
    each constraint to be at least 0. A failed run has no finite value. If the solver is ``noisy``, runs are judged by
    kriging's means, since the best single run is mostly a lucky one.
    """

    def __init__(self, unit: Array, costs: Array, margins: list[Array], noisy: bool, rng: Rng) -> None:
        self.unit = unit
        self.noisy = noisy
        self.rng = rng
        self.objective = self._krige_output(costs, _OBJECTIVE_REGULARITIES)
        kriged_margins = [self._krige_output(margin, _USUAL_REGULARITIES) for margin in margins]
        self.constraints = [gp for gp in kriged_margins if gp]
        succeeded = np.isfinite(costs)
        self.success: GaussianProcess | None = None
        if not succeeded.all():
            self.success = self._krige(unit, np.where(succeeded, 1.0, -1.0), Settings(_SUCCESS_REGULARITIES))

        if noisy and self.objective:
            judged = np.where(succeeded, self._cautious_costs(unit), np.inf)
        else:
            is_feasible = np.all([succeeded, *(margin >= 0 for margin in margins)], axis=0)
            judged = np.where(is_feasible, costs, np.inf)
        self.least_cost = judged.min()
        """Infinite while no run is feasible."""
        self.leaders = unit[np.argsort(judged)[:_LEADERS]]

    def choose(self, size: int, snapped: Snap, spread: bool = False) -> Array:
        """The next batch, (size, d); or fewer points, once every point of a discrete range has been run."""
        known = len(self.unit)
        for gap in self._gaps(size) if spread else np.zeros(size):
            chosen = self._maximise(partial(self._log_merit_apart, self.unit[known:], gap), snapped)
            if chosen is None:
                break
            self._believe(chosen)
        return self.unit[known:]

    def recommend(self, snapped: Snap) -> Array:
        """For a random solver: the (1, d) point that is best on average; or none, if none is likely to be feasible."""
        best = self._maximise(lambda points: -self._cautious_costs(points), snapped) if self.objective else None
        return self.unit[:0] if best is None else best

    def _gaps(self, size: int) -> Array:
        """For each point of a spread batch, its least distance from the earlier ones."""
        runs, dimension = self.unit.shape
        spacing = (runs + size) ** (-1 / dimension)
        if size <= SMALLEST_BATCH:
            return np.zeros(size)
        return np.append(np.zeros(_FREE_POINTS), spacing * np.geomspace(_FIRST_GAP, _LAST_GAP, size - _FREE_POINTS))

    def _log_merit_apart(self, others: Array, gap: float, points: Array) -> Array:
        """The same as ``_log_merit``, but as good as hopeless within ``gap`` of the ``others`` (m, d)."""
        merit = self._log_merit(points)
        if gap:
            is_near = squared_distances(points, others).min(axis=1) < gap**2
            merit[is_near] = np.minimum(merit[is_near], -_HUGE)
        return merit

    def _krige(self, unit: Array, values: Array, settings: Settings) -> GaussianProcess:
        scaling = Scaling.affine(unit.shape[1], centre=0.5, scale=_CUBE_SPREAD)
        return fit_gaussian_process(unit, values, settings, self.rng, scaling)

    def _krige_output(self, values: Array, regularities: tuple[float, ...]) -> GaussianProcess | None:
        """Krige a cost or a margin on the runs that gave it; None if those are too few."""
        is_known = np.isfinite(values)
        unit, values = self.unit[is_known], values[is_known]
        size, dimension = unit.shape
        if size < _FEWEST_RUNS:
            return None
        if not self.noisy:
            return self._krige(unit, values, Settings(regularities))
        # A linear trend holds a slope against noise, but may leave a curved output to pass for noise. So it is tried
        # too, once there are over two runs for each of its terms, and the better leave-one-out error decides.
        degrees = (0, 1) if size > 2 * (dimension + 1) else (0,)
        fits = [self._krige(unit, values, Settings(_USUAL_REGULARITIES, degree, noise=True)) for degree in degrees]
        return min(fits, key=lambda gp: np.mean((gp.leave_one_out()[0] - values) ** 2))

    def _cautious_costs(self, points: Array) -> Array:
        """Kriging's mean cost plus a little of its error; infinite where a constraint or the run is likely to fail."""
        assert self.objective is not None
        costs = self.objective.predict(points) + CAUTION * self.objective.std(points)
        for constraint in self.constraints:
            costs[constraint.predict(points) < CAUTION * constraint.std(points)] = np.inf
        if self.success:
            costs[self.success.predict(points) < _SAFE_SUCCESS] = np.inf
        return costs

    def _log_merit(self, points: Array) -> Array:
        """The logarithm of what a run at each point is worth, up to a constant. It is -inf only for a wasted run."""
        objective = self.objective if np.isfinite(self.least_cost) else None
        merit = np.zeros(len(points))
        if objective:
            gain = self.least_cost - objective.predict(points)
            merit += _log_expected_improvement(gain, objective.std(points) + _TINY)
        for constraint in self.constraints:
            merit += _log_probability_over(constraint, points, 0)
        if self.success:
            merit += _SUCCESS_POWER * _log_probability_over(self.success, points, _SUCCESS_LIMIT)
        squared_gaps = squared_distances(points, self.unit).min(axis=1)
        if not objective:  # with nothing yet to improve on, spread out
            merit += np.log(squared_gaps + _SAME_POINT)
        merit = np.nan_to_num(merit, nan=-_HUGE, neginf=-_HUGE)
        if not self.noisy:  # only a random solver has more to say at a point that was run
            merit[squared_gaps < _SAME_POINT] = -np.inf
        return merit

    def _maximise(self, merit: Callable[[Array], Array], snapped: Snap) -> Array | None:
        """The (1, d) point of greatest merit, by random search; None if the merit is -inf wherever it looked."""
        dimension = self.unit.shape[1]
        near = np.repeat(self.leaders, _DRAWS_PER_LEADER, axis=0)
        steps = 10 ** self.rng.uniform(*_LEADER_LOG_STEPS, (len(near), 1))
        near += steps * self.rng.standard_normal(near.shape)
        anywhere = self.rng.uniform(-_OVERSHOOT, 1 + _OVERSHOOT, (_GLOBAL_DRAWS, dimension))
        points = snapped(np.vstack([near, anywhere]))
        for step in _REFINING_STEPS:
            best = points[np.argsort(-merit(points))[:_REFINED]]
            moved = np.repeat(best, _DRAWS_PER_REFINED, axis=0)
            moved += step * self.rng.standard_normal(moved.shape)
            points = np.vstack([best, snapped(moved)])
        merits = merit(points)
        return None if np.isneginf(merits.max()) else points[[merits.argmax()]]

    def _believe(self, point: Array) -> None:
        """Go on as if a (1, d) point had been run, and its cost had come out as predicted."""
        self.unit = np.vstack([self.unit, point])
        if not self.objective:
            return
        believed = self.objective.predict(point)
        if all(constraint.predict(point)[0] >= 0 for constraint in self.constraints):
            self.least_cost = min(self.least_cost, believed[0])
        self.objective = self.objective.updated(point, believed)
