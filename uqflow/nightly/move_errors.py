"""The standard error of a result's move between two nights on which the solver is the same.

Two independent estimates with the stated errors e_1 and e_2, on metamodels that set them apart by e_m, differ by

    error = f sqrt(e_1^2 + e_2^2 + e_m^2),

where f >= 1 allows for what a step's own error leaves out. The factors are judgements: a larger one misses more
changes, a smaller one raises more false alarms. ``benchmarks/nightly.py`` measures both rates for each kind of step.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

from uqflow.nightly.followed import errors_from_intervals
from uqflow.nightly.grounds import Grounds
from uqflow.nightly.moves import PROBABILITY, Move

UNCONVERGED_FACTOR = 4
"""A step that has not converged may understate its error by this much."""
CALIBRATION_FACTOR = 4
"""A calibration states a quarter of its uncertainty, and a solver's noise may move it by the whole."""
CLEARED_FACTOR = 3
"""Where runs from all over the step agree with the baseline's, an odd result is more likely a missed region."""
LEAST_SCREENING_ERROR = 0.08
"""As a share of the largest index. A few trajectories can all miss an effect, and then show no spread."""


def move_error(move: Move, grounds: Grounds, fields: Mapping[str, Any]) -> float | None:
    """In the unit of ``move.size``; None if nothing bounds it. ``fields`` is the step's entry in tonight's results."""
    if move.scale == 0:
        return None
    of_sampling = _sampling_error(move, grounds, fields)
    of_metamodel = _metamodel_error(move, grounds)
    if of_sampling is None or of_metamodel is None:
        return None
    error = math.hypot(of_sampling, of_metamodel)
    if not grounds.converged:
        error *= UNCONVERGED_FACTOR
    return _widened_for_search(error, move, grounds, fields)


def _sampling_error(move: Move, grounds: Grounds, fields: Mapping[str, Any]) -> float | None:
    """From the errors that the two nights state."""
    before, after = move.error_before, move.error_after
    is_screening = before is None and grounds.step.family == "sensitivity" and grounds.table_step is None
    if is_screening:  # its baseline holds no error, so tonight's stands for both nights'
        if not after:
            after = errors_from_intervals(fields).get(move.name)
        if after is not None:
            before = after = max(after, LEAST_SCREENING_ERROR * move.scale)
    if before is None or after is None:
        return None
    error = math.hypot(before, after)
    return error if move.name == PROBABILITY else error / move.scale


def _metamodel_error(move: Move, grounds: Grounds) -> float | None:
    """How far two fits set a result apart, as a share of its scale; None if nothing bounds it.

    An error of e deviations moves an index by about e. But Q2 says nothing of a tail, which may rule a moment
    too, nor of an optimum or a posterior. And where the runs under a fit agree, only the fit is left to differ.
    """
    if grounds.fits is None or grounds.same_fit:
        return 0.0
    if grounds.step.family != "sensitivity" or grounds.cleared:
        return None
    return grounds.fits.misfit * max(1.0, move.scale) / move.scale


def _widened_for_search(error: float, move: Move, grounds: Grounds, fields: Mapping[str, Any]) -> float | None:
    """Allow for a search that other random numbers lead elsewhere, which no stated error covers."""
    family = grounds.step.family
    if grounds.cleared:
        return None if family in ("optimization", "calibration") else CLEARED_FACTOR * error
    if grounds.same_draws and not grounds.revised:
        return error
    if family == "calibration":
        return CALIBRATION_FACTOR * error
    if family == "optimization":
        if not (grounds.revised and grounds.same_seed):
            return None  # an unlucky search may end anywhere; its first batch is tested instead
        spread = grounds.spreads.get(fields.get("output", ""), move.scale)
        return max(error, spread / move.scale)  # a revised search may end a deviation of the output away
    return error
