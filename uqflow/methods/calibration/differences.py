"""The Jacobian by central differences, with steps that suit the problem and the solver's precision.

Three trials along a line show all that can spoil a slope. With norms taken over the measurements, each over its sigma:

    signal = |f(+h) - f(-h)| / 2        bend = |f(0) - (f(+h) + f(-h)) / 2|        noise = |the solver's error|

A step is good if the bend and the noise are both small beside the signal. That ratio is the step's *fault*. It grows
with the step where the model is curved, and falls with it where the solver is rounded or noisy.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from uqflow.methods.calibration.trials import Trials, pooled
from uqflow.numerics.arrays import Array

FIRST_STEP = 0.005
"""In half-widths of the prior: right for most priors, and for a solver that prints six digits."""
GOOD_FAULT = 0.03
"""A slope is then good to a fraction of a percent, or to 3% if a bound makes the difference one-sided."""
FAIR_FAULT = 0.3
"""Bend and noise enter a standard deviation by their squares, so up to here it is good to about 5%."""
_SATURATED = 0.5
"""Over this, a fault no longer falls in step with the step."""
_BETTER = 0.85
"""A step gives way only to one with under this share of its fault. At a kink all steps have the same."""
_FACTOR = 2.5
"""Between the steps that are tried."""
_MOST_SHORTENINGS = 14
"""They reach about 1e-10 of the first step, for a prior that is far too wide."""
_LONGEST = 1.5
"""In half-widths of the prior."""
_NOISE_IN_BEND = 1.7
"""Noise alone gives a bend of sqrt(1.5) times its own size, or by chance somewhat more."""


@dataclass(frozen=True)
class _Probe:
    """What one step along one direction has shown."""

    step: float
    signal: float
    fault: float
    bend: Array
    """By measurement, in its own unit."""
    is_curved: bool = False
    """Whether the bend, and not the known noise, makes most of the fault."""


class Differences:
    def __init__(self, trials: Trials) -> None:
        self.trials = trials
        self.directions = np.eye(len(trials.laws))
        """A row for each difference. They are the axes, unless noise hides a combination of the parameters."""
        self.steps = np.full(len(trials.laws), FIRST_STEP)
        self.error = trials.rounding.copy()
        """The standard deviation of what is not smooth in each prediction: rounding, noise or roughness."""
        self._chosen: list[_Probe] = []
        self._is_rotated = False

    @property
    def extent(self) -> Array:
        """How far the steps go along each parameter."""
        return np.abs(self.steps[:, None] * self.directions).max(axis=0)

    def jacobian(self, at: Array, last: bool = False) -> Array:
        """(measurements, parameters), from one batch. A difference is one-sided at a bound, or next to a failed run."""
        count, moves = len(at), self.steps[:, None] * self.directions
        rows = np.array([self._moved(at, move) for move in (*moves, *-moves)])
        found = self.trials.predict(rows, last)
        broken = np.isnan(found).any(axis=1)
        rows[broken], found[broken] = at, self.trials.predict(at[None], last)
        widths = ((rows[:count] - rows[count:]) * self.directions).sum(axis=1) / (self.directions**2).sum(axis=1)
        along = (found[:count] - found[count:]).T / np.where(widths > 0, widths, np.inf)
        return along @ np.linalg.inv(self.directions).T if self._is_rotated else along

    def are_fair(self, at: Array, sigma: Array) -> bool:
        """It costs no run once the Jacobian there is known."""
        probes = (self._probe(at, k, step, sigma) for k, step in enumerate(self.steps))
        return all(probe.fault <= FAIR_FAULT or not probe.signal for probe in probes)

    def adapt(self, at: Array, sigma: Array) -> bool:
        """Choose the steps for this point, and return whether any has changed. Good ones are kept, at no cost."""
        self.jacobian(at)
        before = self.steps.copy()
        self._choose_steps(at, sigma)
        if not self._is_rotated and len(at) > 1 and all(probe.signal for probe in self._chosen):
            # Correlated parameters have a combination with far less signal than any of them. It needs its own step.
            moves = self.steps[:, None] * self.directions
            _, signals, turn = np.linalg.svd(self.jacobian(at) @ moves.T / sigma[:, None], full_matrices=False)
            if len(signals) == len(at) and np.linalg.norm(self.error / sigma) > 2 * GOOD_FAULT * signals[-1]:
                self._rotate(turn @ moves, at, sigma)
                return True
        return not np.array_equal(before, self.steps)

    def unreliable(self) -> Array:
        """Which parameters have an effect, but one whose slope no step could measure."""
        poor = [k for k, probe in enumerate(self._chosen) if probe.signal and FAIR_FAULT < probe.fault < np.inf]
        moves = np.abs(self.steps[:, None] * self.directions)[poor]
        return np.asarray((moves > 0.3 * self.extent).any(axis=0))

    def _rotate(self, directions: Array, at: Array, sigma: Array) -> None:
        former = self.directions, self.steps
        self.directions, self.steps, self._is_rotated = directions, np.ones(len(at)), True
        if any(self._moved(at, move).tobytes() == at.tobytes() for move in (*directions, *-directions)):
            (self.directions, self.steps), self._is_rotated = former, False  # at a bound
            return
        self._choose_steps(at, sigma)

    def _choose_steps(self, at: Array, sigma: Array) -> None:
        self._chosen = [self._best_probe(at, k, sigma) for k in range(len(at))]
        self.steps = np.array([probe.step for probe in self._chosen])

    def _best_probe(self, at: Array, k: int, sigma: Array) -> _Probe:
        """Longer steps come first: a rough solver may look smooth on a tiny step, and have the wrong slope there."""
        first = self._probe(at, k, self.steps[k], sigma)
        if first.fault <= GOOD_FAULT:
            return first
        probes = self._longer(at, k, first, sigma)
        if not any(probe.fault < min(FAIR_FAULT, _BETTER * first.fault) for probe in probes):
            probes += self._shorter(at, k, first, sigma)
        best = min(probes, key=lambda probe: probe.fault)
        if not best.fault < _BETTER * first.fault:
            best = first
        # A bend that was worse on a shorter step is no curvature, but the solver's roughness.
        rough = [p for p in probes if p.step < best.step and p.is_curved and best.fault < _BETTER * p.fault < np.inf]
        if rough and best.fault <= FAIR_FAULT:
            bend = min(rough, key=lambda probe: probe.step).bend
            self.error = np.maximum(self.error, pooled(self.trials.data, bend) / np.sqrt(1.5))
        return best

    def _longer(self, at: Array, k: int, first: _Probe, sigma: Array) -> list[_Probe]:
        """From the first, until one is good, or curvature has spoilt two in a row."""
        probes, longest, worse = [first], np.maximum(_LONGEST, np.abs(at) / 2), 0
        while (np.abs(_FACTOR * probes[-1].step * self.directions[k]) <= longest).all() and worse < 2:
            least = min(probe.fault for probe in probes)
            probes.append(probe := self._probe(at, k, _FACTOR * probes[-1].step, sigma))
            if probe.fault <= GOOD_FAULT:
                break
            worse = worse + 1 if least < min(FAIR_FAULT, probe.fault) else 0
        return probes

    def _shorter(self, at: Array, k: int, first: _Probe, sigma: Array) -> list[_Probe]:
        """For as long as they get better, or are so long that the model has flattened out within them."""
        probes = [first]
        while len(probes) <= _MOST_SHORTENINGS and probes[-1].is_curved and probes[-1].fault > GOOD_FAULT:
            before = probes[-1]
            is_saturated = before.fault > _SATURATED
            probes.append(self._probe(at, k, before.step / (_FACTOR**2 if is_saturated else _FACTOR), sigma))
            if not is_saturated and probes[-1].fault > _BETTER * before.fault:
                break
        return probes[1:]

    def _moved(self, at: Array, move: Array) -> Array:
        """Stopped just inside the bounds, on the same line."""
        margin = np.minimum(1e-12, 1e-6 * self.extent)
        inside = np.clip(at + move, self.trials.low + margin, self.trials.high - margin)
        if not self._is_rotated:
            return np.asarray(inside)
        moving = move != 0
        return at + move * float(np.clip(((inside - at)[moving] / move[moving]).min(), 0, 1))

    def _probe(self, at: Array, k: int, step: float, sigma: Array) -> _Probe:
        direction = self.directions[k]
        rows = np.array([self._moved(at, step * direction), self._moved(at, -step * direction), at])
        above, below, centre = self.trials.predict(rows)
        for side in (1, -1):  # next to failed runs, the half of the chord that works is probed by its own middle
            if np.isnan(below if side > 0 else above).any() and not np.isnan(above if side > 0 else below).any():
                rows = np.array([rows[0 if side > 0 else 1], at, self._moved(at, side * step * direction / 2)])
                above, below, centre = self.trials.predict(rows)
        if np.isnan(above + below + centre).any():
            return _Probe(step, 0.0, np.inf, np.zeros(len(centre)), is_curved=True)  # so that shorter ones are tried
        up, down = np.abs((rows[:2] - rows[2]) @ direction)
        share = down / (up + down) if up + down else 0.5
        bend = centre - (share * above + (1 - share) * below)
        with np.errstate(over="ignore"):
            signal, noise = np.linalg.norm((above - below) / sigma) / 2, np.linalg.norm(self.error / sigma)
            curved = np.sqrt(max(np.linalg.norm(bend / sigma) ** 2 - (_NOISE_IN_BEND * noise) ** 2, 0))
        # Near a bound the centre is close to one end of the chord, and the same curvature leaves it less far from it.
        curved /= max(4 * share * (1 - share), 1e-6)
        fault = np.hypot(curved, noise) / signal if 0 < signal < np.inf else np.inf
        return _Probe(step, float(signal), float(fault), bend, bool(curved > noise))
