"""Kriging (Rasmussen and Williams, 2006; Santner, Williams and Notz, 2003)."""

from __future__ import annotations

import math
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from uqflow.arrays import Array, Rng
from uqflow.errors import StudyError
from uqflow.metamodels.metamodel import MetamodelMethod, Training
from uqflow.metamodels.predictor import Fitted, folds
from uqflow.method import Context
from uqflow.options import Number, Positive
from uqflow.views import Section
from uqflow.wording import number, percent

MAX_SIZE = 10_000
_DEGREES = {"constant": 0, "linear": 1, "quadratic": 2}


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
        from uqflow.metamodels.likelihood import Settings, fit_process

        stated = math.inf if self.kernel == "gaussian" else self.regularity or (2.5 if self.kernel else None)
        has_noise = True if self.noise is None and training.stochastic else self.noise
        settings = Settings(
            [stated] if stated else [2.5, 1.5, 3.5, math.inf], _DEGREES[self.trend], self.criterion, has_noise
        )
        points, repeats, scaling = training.points, training.repeats, training.scaling()
        process = fit_process(points, values, settings, rng, scaling, repeats)
        held_out, deviations = process.leave_one_out()
        # With few runs for each length, the lengths have learnt the runs that leave-one-out leaves out.
        if len(process.terms) + 5 < len(values) < min(12 * len(process.lengths), 300):
            again = Settings([process.regularity], settings.degree, self.criterion, has_noise)
            for kept, held in folds(len(values), 10 if len(values) < 60 else 5, rng):
                part = fit_process(points[kept], values[kept], again, rng, scaling, repeats[kept])
                held_out[held] = part.predict(points[held])
                deviations[held] = np.hypot(
                    part.std(points[held]), np.sqrt(part.nugget * part.variance / repeats[held])
                )
        covered = float(np.mean(np.abs(values - held_out) <= 1.96 * deviations))
        warnings = []
        if covered < 0.93 - 2.5 * math.sqrt(0.0475 / len(values)):
            warnings.append(
                f"its 95% intervals hold only {percent(covered, 2)} of the left-out runs; do not rely on its variance."
            )
        noise = math.sqrt(process.nugget * process.variance)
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
