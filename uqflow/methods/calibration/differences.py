"""The Jacobian by central differences, with steps that suit the problem and the solver's precision.

The slope along a direction is (f(+h) - f(-h)) / 2h. A long step h spoils it by the model's curvature, and a short one
by the solver's rounding or noise. Three trials along the line, a *probe*, show both. With norms taken over the
measurements, each divided by its sigma:

    signal = |f(+h) - f(-h)| / 2        bend = |f(0) - (f(+h) + f(-h)) / 2|        noise = |the solver's error|

    curvature^2 = bend^2 - (what the noise explains of it)^2
    fault = sqrt(curvature^2 + noise^2) / signal

The fault grows with the step where the model is curved, and falls with it where the solver is rounded or noisy. Steps
are lengthened or shortened until it is small. This rule is uqflow's own: SciPy's differences take a fixed relative
step, and run one point at a time. Points and steps are in the scaled units of ``Trials``.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from uqflow.methods.calibration.trials import BOUND_MARGIN, Trials, pooled
from uqflow.numerics.arrays import Array

FIRST_STEP = 0.005
"""Short enough for a model that is smooth on the scale of its priors, and long enough for one printed to six digits."""
_GOOD_FAULT = 0.03
"""No better step is looked for. Curvature then leaves a fraction of a percent in a slope, or 3% if a bound makes the
difference one-sided."""
_FAIR_FAULT = 0.3
"""Bend and noise enter a standard deviation by their squares, so up to here it is good to about 5%."""
_SATURATED_FAULT = 0.5
"""Over this, the model may have flattened out within the step, and the fault no longer falls in proportion to it."""
_BETTER = 0.85
"""A step gives way only to one with under this share of its fault. At a kink all steps have the same."""
_FACTOR = 2.5
"""Between the steps that are tried. A smaller one would come nearer to the best step, with more trials."""
_MOST_SHORTENINGS = 14
"""By ``_FACTOR`` squared, they reach about 1e-11 of the first step, for a prior that is far too wide."""
_MOST_WORSENINGS = 2
"""Lengthening ends after so many worse steps in a row. One alone may be the luck of the rounding."""
_LONGEST_STEP = 1.5
"""It takes the median of a uniform prior to its bounds."""
_BEND_OF_NOISE = np.sqrt(1.5)
"""Independent errors of deviation 1 give a bend of this deviation: its variance is 1 + 1/4 + 1/4."""
_NOISE_IN_BEND = 1.7
"""The bend, in units of the noise, that is not counted as curvature: ``_BEND_OF_NOISE``, and a margin for chance."""
_HIDDEN_SIGNAL = 2 * _GOOD_FAULT
"""The directions are rotated if the noise is over this share of the signal of the weakest combination of steps."""
_MAIN_PART = 0.3
"""A poor direction is blamed on each parameter along which it goes this share of the longest step."""
_MARGIN_SHARE = 1e-6
"""The margin inside a bound is at most this share of the step, so that it does not swallow a tiny step."""
_LEAST_LEVER = 1e-6
"""It avoids a division by 0 where a probe's centre is at a bound, and so at one end of its chord."""


@dataclass(frozen=True)
class _Probe:
    """What one step along one direction has shown."""

    step: float
    signal: float
    """0 if the parameters have no effect along it, or if a run has failed."""
    fault: float
    """Infinite if there is no signal."""
    bend: Array
    """(m,), in each measurement's own unit."""
    is_curved: bool
    """Whether curvature, and not the known noise, makes most of the fault."""


class Differences:
    """The steps of the differences, and what they have shown of the solver's error.

    ``at`` is always a point (p,), and ``sigma`` the measurements' deviations (m,).
    """

    def __init__(self, trials: Trials) -> None:
        self.trials = trials
        self.directions = np.eye(len(trials.laws))
        """(p, p), a row for each difference. They are the axes, unless noise hides a combination of the parameters."""
        self.steps = np.full(len(trials.laws), FIRST_STEP)
        """(p,). The multiple of each direction that is added and subtracted."""
        self.error = trials.rounding.copy()
        """(m,). The standard deviation of what is not smooth in each prediction: rounding, noise or roughness."""
        self._chosen: list[_Probe] = []
        """The probe of each direction's step, when the steps were last chosen."""
        self._is_rotated = False

    @property
    def _moves(self) -> Array:
        """(p, p). Each step as a vector, in a row."""
        return self.steps[:, None] * self.directions

    @property
    def extent(self) -> Array:
        """(p,). How far the steps go along each parameter."""
        return np.abs(self._moves).max(axis=0)

    def noise(self, sigma: Array) -> float:
        """The norm of the solver's errors, each over its sigma."""
        return float(np.linalg.norm(self.error / sigma))

    def _ends(self, at: Array) -> Array:
        """The 2p trials of a Jacobian: each step up, and then each step down."""
        return np.array([self._moved(at, move) for move in (*self._moves, *-self._moves)])

    def predict_with_jacobian(self, at: Array) -> Array:
        """A trial's predictions (m,). A Jacobian there usually follows, so if it can, it is run in the same round."""
        if self.trials.can_run_ahead(1 + 2 * len(at)):
            self.trials.predict(np.vstack([at, self._ends(at)]))
        return self.trials.predict_one(at)

    def jacobian(self, at: Array, concluding: bool = False) -> Array:
        """The slopes (m, p), from one batch of 2p trials. A difference is one-sided at a bound or a failed run."""
        count, rows = len(at), self._ends(at)
        found = self.trials.predict(rows, concluding)
        failed = np.isnan(found).any(axis=1)
        rows[failed] = at
        found[failed] = self.trials.predict_one(at, concluding)
        # The length of each chord, in multiples of its direction. One with no length gives a slope of 0.
        widths = ((rows[:count] - rows[count:]) * self.directions).sum(axis=1) / (self.directions**2).sum(axis=1)
        along_directions = (found[:count] - found[count:]).T / np.where(widths > 0, widths, np.inf)
        if self._is_rotated:
            return along_directions @ np.linalg.inv(self.directions).T
        return along_directions

    def are_fair(self, at: Array, sigma: Array) -> bool:
        """Whether the present steps are usable here. It needs no new trial once a central Jacobian here is known."""
        probes = (self._probe(at, k, step, sigma) for k, step in enumerate(self.steps))
        return all(probe.fault <= _FAIR_FAULT or not probe.signal for probe in probes)

    def adapt(self, at: Array, sigma: Array) -> bool:
        """Choose the steps for this point, and return whether any has changed. Good ones are kept, at no cost."""
        self.jacobian(at)  # so that the first probes of all directions are run in one batch
        before = self.steps.copy()
        self._choose_steps(at, sigma)
        if not self._is_rotated and len(at) > 1 and all(probe.signal for probe in self._chosen):
            # Correlated parameters have a combination with far less signal than any of them. It needs its own step.
            moves = self._moves
            _, signals, rotation = np.linalg.svd(self.jacobian(at) @ moves.T / sigma[:, None], full_matrices=False)
            if len(signals) == len(at) and self.noise(sigma) > _HIDDEN_SIGNAL * signals[-1]:
                self._rotate(self.trials.model.recall(rotation @ moves), at, sigma)
                return True
        return not np.array_equal(before, self.steps)

    def unreliable(self) -> Array:
        """(p,). Which parameters have an effect, but one whose slope no step could measure."""
        poor = [k for k, probe in enumerate(self._chosen) if probe.signal and _FAIR_FAULT < probe.fault < np.inf]
        return np.asarray((np.abs(self._moves)[poor] > _MAIN_PART * self.extent).any(axis=0))

    def _rotate(self, directions: Array, at: Array, sigma: Array) -> None:
        """Take the differences along these rows from now on, unless a bound blocks one of them."""
        former_directions, former_steps = self.directions, self.steps
        self.directions = directions
        self.steps = np.ones(len(at))
        self._is_rotated = True
        is_blocked = any(self._moved(at, move).tobytes() == at.tobytes() for move in (*directions, *-directions))
        if is_blocked:
            self.directions, self.steps = former_directions, former_steps
            self._is_rotated = False
        else:
            self._choose_steps(at, sigma)

    def _choose_steps(self, at: Array, sigma: Array) -> None:
        self._chosen = [self._best_probe(at, k, sigma) for k in range(len(at))]
        self.steps = np.array([probe.step for probe in self._chosen])

    def _best_probe(self, at: Array, k: int, sigma: Array) -> _Probe:
        """Look for the step with the least fault along direction ``k``.

        Longer steps come first: a rough solver may look smooth on a tiny step, and have the wrong slope there.
        """
        first = self._probe(at, k, self.steps[k], sigma)
        if first.fault <= _GOOD_FAULT:
            return first
        probes = self._longer(at, k, first, sigma)
        if not any(probe.fault < min(_FAIR_FAULT, _BETTER * first.fault) for probe in probes):
            probes += self._shorter(at, k, first, sigma)
        best = min(probes, key=lambda probe: probe.fault)
        if not best.fault < _BETTER * first.fault:
            best = first
        if best.fault <= _FAIR_FAULT:
            self._learn_roughness(probes, best)
        return best

    def _learn_roughness(self, probes: list[_Probe], best: _Probe) -> None:
        """Raise the solver's error if a step shorter than the best was more bent, which curvature cannot cause."""
        rough = [
            probe
            for probe in probes
            if probe.step < best.step and probe.is_curved and best.fault < _BETTER * probe.fault < np.inf
        ]
        if rough:
            shortest = min(rough, key=lambda probe: probe.step)
            self.error = np.maximum(self.error, pooled(self.trials.data, shortest.bend) / _BEND_OF_NOISE)

    def _longer(self, at: Array, k: int, first: _Probe, sigma: Array) -> list[_Probe]:
        """The first probe and ever longer ones, until one is good, or they have passed a fair one and get worse."""
        longest = np.maximum(_LONGEST_STEP, np.abs(at) / 2)  # far out in a long tail, the prior's scale is too short
        probes = [first]
        worsenings = 0
        while worsenings < _MOST_WORSENINGS:
            step = _FACTOR * probes[-1].step
            if not (np.abs(step * self.directions[k]) <= longest).all():
                break
            least_fault = min(probe.fault for probe in probes)
            probe = self._probe(at, k, step, sigma)
            probes.append(probe)
            if probe.fault <= _GOOD_FAULT:
                break
            is_past_the_best = least_fault < min(_FAIR_FAULT, probe.fault)
            worsenings = worsenings + 1 if is_past_the_best else 0
        return probes

    def _shorter(self, at: Array, k: int, first: _Probe, sigma: Array) -> list[_Probe]:
        """Ever shorter probes, for as long as curvature spoils them and they get better, or are saturated."""
        probes: list[_Probe] = []
        latest = first
        while len(probes) < _MOST_SHORTENINGS and latest.is_curved and latest.fault > _GOOD_FAULT:
            previous = latest
            is_saturated = previous.fault > _SATURATED_FAULT
            factor = _FACTOR**2 if is_saturated else _FACTOR
            latest = self._probe(at, k, previous.step / factor, sigma)
            probes.append(latest)
            if not is_saturated and latest.fault > _BETTER * previous.fault:
                break
        return probes

    def _moved(self, at: Array, move: Array) -> Array:
        """``at + move``, cut short just inside the bounds so that it stays on the same line."""
        margin = np.minimum(BOUND_MARGIN, _MARGIN_SHARE * self.extent)
        inside = np.clip(at + move, self.trials.low + margin, self.trials.high - margin)
        if not self._is_rotated:
            return np.asarray(inside)
        moving = move != 0
        share = ((inside - at)[moving] / move[moving]).min()
        return at + move * float(np.clip(share, 0, 1))

    def _chord(self, at: Array, move: Array) -> Array:
        """The three trials of a probe, (3, p): the two ends, then the point between them.

        If the runs fail at one end only, it is the other half of the chord, with its own middle.
        """
        rows = np.array([self._moved(at, move), self._moved(at, -move), at])
        fails_above, fails_below, _ = (np.isnan(found).any() for found in self.trials.predict(rows))
        if fails_below and not fails_above:
            return np.array([rows[0], at, self._moved(at, move / 2)])
        if fails_above and not fails_below:
            return np.array([rows[1], at, self._moved(at, -move / 2)])
        return rows

    def _probe(self, at: Array, k: int, step: float, sigma: Array) -> _Probe:
        """Measure the signal, bend and fault of one step along direction ``k``."""
        direction = self.directions[k]
        rows = self._chord(at, step * direction)
        above, below, centre = self.trials.predict(rows)
        if np.isnan(above + below + centre).any():
            # It counts as curved, so that shorter steps are tried.
            return _Probe(step, signal=0.0, fault=np.inf, bend=np.zeros(len(centre)), is_curved=True)
        # A bound may have shortened one side. The centre then lies at this share of the chord, and not at a half.
        up, down = np.abs((rows[:2] - rows[2]) @ direction)
        share = down / (up + down) if up + down else 0.5
        bend = centre - (share * above + (1 - share) * below)
        with np.errstate(over="ignore"):
            signal = np.linalg.norm((above - below) / sigma) / 2
            noise = np.linalg.norm(self.error / sigma)
            curvature = np.sqrt(max(np.linalg.norm(bend / sigma) ** 2 - (_NOISE_IN_BEND * noise) ** 2, 0))
        # At a share s of its chord, a parabola is 4 s (1 - s) times as far from it as in the middle.
        curvature /= max(4 * share * (1 - share), _LEAST_LEVER)
        fault = np.hypot(curvature, noise) / signal if 0 < signal < np.inf else np.inf
        return _Probe(step, float(signal), float(fault), bend, bool(curvature > noise))
