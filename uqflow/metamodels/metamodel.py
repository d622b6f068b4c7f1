"""What all metamodel steps share: preparing the runs, fitting each output, and validating."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from uqflow import charts
from uqflow.arrays import Array, Rng, is_constant
from uqflow.errors import StepError, StudyError
from uqflow.inputs.joint import Inputs
from uqflow.metamodels.fitted import OutputModel, Surrogate
from uqflow.metamodels.predictor import Constant, Fitted, Scaling, q2
from uqflow.method import HIDDEN, Context, Forecast, Method, Of, OutputName, Plan, Quantity, Result
from uqflow.models.series import Series
from uqflow.sample import Sample, Scheme
from uqflow.views import Panel, Section
from uqflow.wording import count

MOST_COMPONENTS = 15
_FEWEST = 4


@dataclass(frozen=True)
class Training:
    """Distinct points. A repeated one would flatter every cross-validation, so its runs are averaged."""

    inputs: Inputs
    points: Array
    repeats: Array
    scheme: Scheme
    weights: Array | None = None

    @property
    def words(self) -> list[int]:
        return [len(law.labels) for law in self.inputs.laws]

    def scaling(self) -> Scaling:
        return Scaling.of(self.points, self.words)


@dataclass
class MetamodelResult(Result):
    outputs: dict[str, dict[str, Any]]
    size: int
    failed: int
    surrogate: Surrogate = field(metadata=HIDDEN)
    validation: dict[str, list[tuple[str, Array, Array]]] = field(metadata=HIDDEN)
    """By output: what the check is, the observed values and the predicted ones."""


def q2_text(value: float | None) -> str:
    """With enough digits to tell it from 1."""
    if value is None or np.isnan(value):
        return "unknown"
    return f"{value:.{int(np.clip(1 - np.floor(np.log10(max(1 - value, 1e-9))), 3, 9))}f}"


class MetamodelMethod(Method):
    of: Of
    test: str | None = None
    """A second design step, on whose runs the predictions are checked."""
    output: OutputName = None

    def fit(self, training: Training, values: Array, rng: Rng) -> Fitted:
        """For one number that is not constant."""
        raise NotImplementedError

    def size_problem(self, size: int, dimension: int) -> str | None:
        return (
            f"a metamodel needs at least {_FEWEST} distinct runs that succeed, not {size}" if size < _FEWEST else None
        )

    def summarise(
        self, output: OutputModel, training: Training, values: Array, rng: Rng
    ) -> tuple[dict[str, Any], list[str]]:
        """More fields and warnings for a whole output."""
        return {}, []

    def plan(self, plan: Plan) -> Forecast:
        table, _ = plan.table(self.of)
        if self.test == self.of:
            raise StudyError("a test needs other runs than the fit; name another design, or remove this key", "test")
        if self.test:
            plan.table(self.test, "test")
        plan.check_output(self.output, self.of, scalar=False)
        if table.size is not None and (problem := self.size_problem(table.size, plan.inputs.dimension)):
            raise StudyError(problem, "of")
        outputs = table.outputs and {name: o for name, o in table.outputs.items() if self.output in (None, name)}
        return Forecast(outputs=outputs, is_model=True)

    def run(self, context: Context) -> MetamodelResult:
        result = self.build(context.sample(self.of), context.rng)
        if self.test:
            self._test(result, context.sample(self.test), context.sample(self.of))
        for name, found in result.outputs.items():
            scores = [found[key] for key in ("q2", "q2_test") if np.isfinite(found.get(key, np.nan))]
            result.surrogate.outputs[name].q2 = min(scores, default=None)
            if not scores:
                result.warnings.append(f"The metamodel of {name} is not validated; give it a 'test' design.")
            elif min(scores) < 0.9:
                result.warnings.append(
                    f"The metamodel of {name} is poor (Q2 = {q2_text(min(scores))}); use more runs, or another kind."
                )
        return result

    def build(self, whole: Sample, rng: Rng) -> MetamodelResult:
        sample, warnings = whole.successful(), []
        if failed := whole.runs.failed:
            warnings.append(
                f"{failed:,} of {count(len(whole), 'run')} failed; "
                "the metamodel still predicts where they lie, with nothing to go on."
            )
        points, where, repeats = np.unique(sample.points, axis=0, return_inverse=True, return_counts=True)
        if problem := self.size_problem(*points.shape):
            raise StepError(problem)
        weights = None if sample.weights is None or failed else np.bincount(where, sample.weights)
        training = Training(sample.inputs, points, repeats, sample.scheme, weights)
        words = [list(law.labels) for law in sample.inputs.laws]
        surrogate = Surrogate(
            re.sub("(?<=.)(?=[A-Z])", "_", type(self).__name__).lower(),
            sample.inputs.names,
            words,
            np.array([points.min(axis=0), points.max(axis=0)]),
            {},
        )
        result = MetamodelResult({}, len(sample), failed, surrogate, {}, warnings=warnings)
        for name, found in sample.outputs(self.output).items():
            time, observed = found.on_grid() if isinstance(found, Series) else (None, found)
            values = np.zeros((len(points), *observed.shape[1:]))
            np.add.at(values, where, observed)
            values = (values.T / repeats).T
            output, scores = _decomposed(time, values)
            fits = [self._fit_any(training, column, rng) for column in scores.T]
            output.predictors = [fitted.predictor for fitted in fits]
            held_out = output.combine(np.column_stack([fitted.held_out for fitted in fits]))[where]
            more, doubts = self.summarise(output, training, values, rng)
            details = fits[0].details if time is None else {"components": len(fits)}
            result.outputs[name] = (
                {"q2": q2(observed, held_out), "rmse": np.sqrt(np.mean((observed - held_out) ** 2))} | details | more
            )
            result.warnings += [f"{name}: {text}" for text in (*fits[0].warnings, *doubts)]
            result.validation[name], surrogate.outputs[name] = [("cross-validation", observed, held_out)], output
        return result

    def _fit_any(self, training: Training, values: Array, rng: Rng) -> Fitted:
        if is_constant(values):
            return Fitted(
                Constant(float(values[0])), np.full(len(values), values[0]), {}, ("it is the same in every run.",)
            )
        return self.fit(training, values, rng)

    def _test(self, result: MetamodelResult, test: Sample, training: Sample) -> None:
        sample, seen = test.successful(), {row.tobytes() for row in training.points}
        if shared := sum(row.tobytes() in seen for row in sample.points):
            result.warnings.append(f"{shared:,} of the test's points were also fitted, which flatters q2_test.")
        for name, output in result.surrogate.outputs.items():
            found = sample.outputs(name)[name]
            observed = (
                found.at(output.time) if isinstance(found, Series) and output.time is not None else np.asarray(found)
            )
            predicted = output.predict(sample.points)
            result.outputs[name]["q2_test"] = q2(observed, predicted)
            result.validation[name].append(("test", observed, predicted))

    def quantities(self, result: MetamodelResult) -> dict[str, Quantity]:
        return {f"Q2 of {name}": Quantity(found["q2"]) for name, found in result.outputs.items()}

    def show(self, result: MetamodelResult, context: Context, section: Section) -> None:
        for index, (name, found) in enumerate(result.outputs.items()):
            tested = f", and {q2_text(found['q2_test'])} on the test runs" if "q2_test" in found else ""
            error = f"; its typical error is {context.amount(name, found['rmse'], 2)}" * bool(
                np.isfinite(found["rmse"])
            )
            section.answer(
                f"The metamodel of {name} has Q2 = {q2_text(found['q2'])} by cross-validation{tested}{error}."
            )
            if index < 12:
                self.show_output(name, found, context, section)
                _show_validation(name, result.validation[name], context, section)

    def show_output(self, name: str, found: dict[str, Any], context: Context, section: Section) -> None:
        """What is particular to this kind of metamodel."""


def _decomposed(time: Array | None, values: Array) -> tuple[OutputModel, Array]:
    """An output's model, still without predictors, and the numbers that they must predict."""
    if time is None:
        return OutputModel([]), values[:, None]
    mean = values.mean(axis=0)
    left, strengths, modes = np.linalg.svd(values - mean, full_matrices=False)
    rest = np.cumsum(strengths[::-1] ** 2)[::-1]
    kept = int(np.clip((rest > 1e-6 * rest[0]).sum(), 1, min(MOST_COMPONENTS, max(1, len(values) // 4))))
    return OutputModel([], None, time, mean, modes[:kept]), (left * strengths)[:, :kept]


def _show_validation(name: str, checks: list[tuple[str, Array, Array]], context: Context, section: Section) -> None:
    label, ends = context.label(name), [checks[0][1].min(), checks[0][1].max()]
    against = Panel(f"observed {label}", "predicted").line(ends, ends, colour="grey")
    residuals = Panel(f"predicted {label}", "observed - predicted").rule(y=0, colour="grey")
    for colour, (kind, observed, predicted) in enumerate(checks):
        rows = charts.some_rows(observed.size)
        observed, predicted = observed.ravel()[rows], predicted.ravel()[rows]
        against.points(observed, predicted, kind, colour)
        residuals.points(predicted, observed - predicted, kind, colour)
    section.figure(
        f"{name}-validation",
        f"Predictions of {name} at runs that the fit had not seen, and their errors.",
        [against, residuals],
    )
