"""Kriging (Rasmussen and Williams, 2006; Santner, Williams and Notz, 2003)."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from uqflow.errors import StudyError
from uqflow.methods.base import Context
from uqflow.methods.metamodels.metamodel import MetamodelMethod, Training
from uqflow.methods.metamodels.predictor import Fitted, folds
from uqflow.numerics.arrays import Array, Rng
from uqflow.options import Number, Positive
from uqflow.report.views import Section
from uqflow.wording import number, percent

if TYPE_CHECKING:
    from uqflow.methods.metamodels.kriging.gaussian_process import GaussianProcess
    from uqflow.methods.metamodels.kriging.likelihood import Settings

MAX_SIZE = 10_000
_MOST_FOLDED, _RUNS_PER_LENGTH = 300, 12
_DEGREES = {"constant": 0, "linear": 1, "quadratic": 2}
_NEGLIGIBLE_NOISE = 0.5
"""Of the held-out error. The variance also sets the noise, so it is rescaled only where there is next to none."""
_FEWEST_TO_WIDEN = 20
"""With fewer runs, their errors have no 95% quantile."""


def _validated(process: GaussianProcess, training: Training, settings: Settings, rng: Rng) -> tuple[Array, Array]:
    """Each run as predicted without it, and the size of its error in the deviations that kriging claims there.

    The lengths have learnt the runs that leave-one-out leaves out, which flatters the errors. So up to a few hundred
    runs, folds refit them: afresh, and for the predictions too, where there are few runs for each length.
    """
    from uqflow.methods.metamodels.kriging.likelihood import fit_gaussian_process

    points, values, repeats = training.points, process.values, training.repeats
    held_out, deviations = process.leave_one_out()
    errors = np.abs(values - held_out) / deviations
    if not len(process.terms) + 5 < len(values) < _MOST_FOLDED:
        return held_out, errors
    is_thin = len(values) < _RUNS_PER_LENGTH * len(process.lengths)
    for kept, held in folds(len(values), 10 if len(values) < 60 and is_thin else 5, rng):
        start = None if is_thin else process
        part = fit_gaussian_process(points[kept], values[kept], settings, rng, process.scaling, repeats[kept], start)
        predicted, noise = part.predict(points[held]), np.sqrt(part.nugget * part.variance / repeats[held])
        errors[held] = np.abs(values[held] - predicted) / np.hypot(part.std(points[held]), noise)
        if is_thin:
            held_out[held] = predicted
    return held_out, errors


def _widening(errors: Array) -> float:
    """The factor on the deviation with which 95% of these standardised errors lie inside their intervals.

    The likelihood fixes the variance by the average error, and a solver's errors have longer tails than normal ones.
    """
    rank = min(len(errors), math.ceil(0.95 * (len(errors) + 1)))
    return max(1.0, float(np.nan_to_num(np.sort(errors)[rank - 1])) / 1.96)


def _coverage_once_widened(errors: Array) -> float:
    """Each half of the runs is judged with the other's factor; with their own, they would be covered by design."""
    even, odd = errors[::2], errors[1::2]
    return float(np.mean(np.append(even <= 1.96 * _widening(odd), odd <= 1.96 * _widening(even))))


class Kriging(MetamodelMethod):
    """A Gaussian process with a length for each input. It also predicts its own error."""

    kernel: Literal["matern", "gaussian"] | None = None
    """By default the likeliest of Matern 3/2, 5/2 and 7/2 and the Gaussian."""
    regularity: Annotated[Number, Field(ge=0.5, le=20)] | None = None
    """Matern's nu; 2.5 if only the kernel is given. 0.5, 1.5, 2.5 and 3.5 are the fastest."""
    trend: Literal["constant", "linear", "quadratic"] = "constant"
    """The polynomial around which the process varies."""
    criterion: Literal["reml", "likelihood", "loo"] = "reml"
    """What the lengths optimise: the restricted likelihood, the plain one, or the leave-one-out error."""
    noise: Annotated[bool, Field(strict=True)] | Positive | None = None
    """true fits a noise, false interpolates, and a number is its standard deviation. By default the data decide."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.kernel == "gaussian" and self.regularity:
            raise StudyError("only the matern kernel has a regularity; remove one of the two", "regularity")
        if self.criterion == "loo" and isinstance(self.noise, float):
            raise StudyError("the loo criterion cannot use a known noise; write noise: true", "noise")
        return self

    def size_problem(self, size: int, dimension: int) -> str | None:
        if size > MAX_SIZE:
            return f"kriging takes up to {MAX_SIZE:,} runs, not {size:,}; use chaos or neural_network"
        if size < (needed := math.comb(dimension + _DEGREES[self.trend], dimension) + 3):
            return f"kriging with a {self.trend} trend needs at least {needed} distinct runs, not {size}"
        return None

    def fit(self, training: Training, values: Array, rng: Rng) -> Fitted:
        from uqflow.methods.metamodels.kriging.likelihood import Settings, fit_gaussian_process

        stated = math.inf if self.kernel == "gaussian" else self.regularity or (2.5 if self.kernel else None)
        has_noise = True if self.noise is None and training.stochastic else self.noise
        settings = Settings(
            [stated] if stated else [2.5, 1.5, 3.5, math.inf], _DEGREES[self.trend], self.criterion, has_noise
        )
        scaling = training.scaling()
        process = fit_gaussian_process(training.points, values, settings, rng, scaling, training.repeats)
        held_out, errors = _validated(process, training, replace(settings, regularities=[process.regularity]), rng)
        widening, covered = 1.0, float(np.mean(errors <= 1.96))
        noise = math.sqrt(process.nugget * process.variance)
        if noise < _NEGLIGIBLE_NOISE * np.sqrt(np.mean((values - held_out) ** 2)) and len(values) >= _FEWEST_TO_WIDEN:
            widening, covered = _widening(errors), _coverage_once_widened(errors)
            process.variance *= widening**2
        warnings = []
        if covered < 0.93 - 2.5 * math.sqrt(0.0475 / len(values)):
            warnings.append(
                f"its 95% intervals hold only {percent(covered, 2)} of the left-out runs; do not rely on its variance."
            )
        if has_noise is None and noise > 0.05 * values.std():
            warnings.append(
                f"a noise of {number(noise, 2)} was fitted, so the runs are smoothed. If the solver is exact, "
                "more runs will help; if it is random, declare it 'stochastic: true'."
            )
        lengths = {
            training.inputs.names[owner]: length
            for owner, length in zip(scaling.owners(), process.lengths, strict=True)
        }
        details = {
            "kernel": "gaussian" if math.isinf(process.regularity) else "matern",
            "regularity": process.regularity,
            "widening": widening,
        }
        return Fitted(
            process,
            held_out,
            details | {"lengths": lengths, "nugget": process.nugget, "noise": noise, "coverage": covered},
            tuple(warnings),
        )

    def show_output(self, name: str, found: dict[str, Any], context: Context, section: Section) -> None:
        if "lengths" in found:
            kernel = "Gaussian" if found["kernel"] == "gaussian" else f"Matern {found['regularity']:g}"
            section.note(
                f"{name}: {kernel} kernel, nugget {found['nugget']:.2g} (a noise of "
                f"{context.amount(name, found['noise'], 2)}). "
                f"Its 95% intervals hold {percent(found['coverage'], 3)} of the left-out runs."
            )
            rows = sorted(found["lengths"].items(), key=lambda item: item[1])
            section.table(f"Correlation lengths of {name}", ["input", "in standard deviations"], rows)
