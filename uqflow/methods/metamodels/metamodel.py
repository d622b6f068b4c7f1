"""What all metamodel steps share: preparing the runs, fitting each output, and validating."""

from __future__ import annotations

import re
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np

from uqflow.errors import StepError, StudyError
from uqflow.inputs.joint import Inputs
from uqflow.methods import charts
from uqflow.methods.base import HIDDEN, Context, Forecast, Method, Of, OptionalStep, OutputName, Plan, Quantity, Result
from uqflow.methods.blind_spots import unseen_states
from uqflow.methods.held_out import HeldOut
from uqflow.methods.metamodels.beyond_runs import spread_beyond_runs
from uqflow.methods.metamodels.fitted import OutputModel, Surrogate
from uqflow.methods.metamodels.noise import REPEATS, Noise, NoisyModel, noise_share, pure_noise
from uqflow.methods.metamodels.predictor import Constant, Fitted, Scaling, q2
from uqflow.methods.sample import Sample, Scheme
from uqflow.models.model import Model
from uqflow.models.series import Series
from uqflow.numerics.arrays import Array, Rng, is_constant
from uqflow.numerics.resampling import some_rows
from uqflow.options import Whole
from uqflow.report.views import Panel, Section
from uqflow.wording import count, percent

MOST_COMPONENTS = 15
_FEWEST = 4
NOTABLE_NOISE = 0.05
"""The share of the variance from which it matters whether it is noise."""


@dataclass(frozen=True)
class Training:
    """Distinct points. A repeated one would flatter every cross-validation, so its runs are averaged."""

    inputs: Inputs
    points: Array
    repeats: Array
    scheme: Scheme
    weights: Array | None = None
    stochastic: bool = False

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
    points: Array = field(metadata=HIDDEN)
    """The distinct points that it was fitted to."""
    held_out: dict[str, HeldOut] = field(default_factory=dict, metadata=HIDDEN)
    noises: dict[str, Noise] = field(default_factory=dict, metadata=HIDDEN)
    """By output, if the solver is stochastic."""
    caveats: dict[str | None, list[str]] = field(default_factory=dict, metadata=HIDDEN)
    """Warnings about the runs that every step on this metamodel repeats: by output, and under None for all."""

    def model(self, noise_rng: Rng | None = None) -> Model:
        """With a generator, it is as random as the solver."""
        if self.noises and noise_rng:
            return NoisyModel(self.surrogate, self.noises, noise_rng)
        return self.surrogate.model()


def q2_text(value: float | None) -> str:
    """With enough digits to tell it from 1."""
    if value is None or np.isnan(value):
        return "unknown"
    return f"{value:.{int(np.clip(1 - np.floor(np.log10(max(1 - value, 1e-9))), 3, 9))}f}"


class MetamodelMethod(Method):
    poor_q2: ClassVar[float] = 0.9
    """A Q2 under this is reported by the metamodel's own step."""

    of: Of
    test: OptionalStep = None
    """A second design step, on whose runs the predictions are checked."""
    output: OutputName = None
    repeats: Whole = REPEATS
    """For a stochastic solver: how many of the points are run again, to tell its noise from what the fit misses."""

    def fit(self, training: Training, values: Array, rng: Rng) -> Fitted:
        """For one number that is not constant."""
        raise NotImplementedError

    def size_problem(self, size: int, dimension: int) -> str | None:
        return (
            f"a metamodel needs at least {_FEWEST} distinct runs that succeed, not {size}" if size < _FEWEST else None
        )

    def summarise(
        self, output: OutputModel, training: Training, values: Array, noise: Array, rng: Rng
    ) -> tuple[dict[str, Any], list[str]]:
        """More fields and warnings for a whole output. ``noise`` is the variance of a random solver, at each time."""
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
        return Forecast(self.repeats if plan.stochastic else 0, at_most=plan.stochastic, outputs=outputs, is_model=True)

    def run(self, context: Context) -> MetamodelResult:
        test = context.sample(self.test) if self.test else None
        sample, stochastic = context.sample(self.of), context.model.stochastic
        again = None
        if stochastic and self.repeats and not context.held_out:  # else the table is a metamodel's, not the solver's
            points = context.rng.permutation(sample.successful().points)[: self.repeats]
            runs = context.model.seeded(points, context.rng.integers(2**32, size=len(points)))
            again = Sample(sample.inputs, points, sample.scheme, runs)
        return self.build(sample, context.rng, test, stochastic, again)

    def build(
        self, whole: Sample, rng: Rng, test: Sample | None = None, stochastic: bool = False, again: Sample | None = None
    ) -> MetamodelResult:
        """Fit each output, and validate it. ``again`` holds repeats of some of the runs of a stochastic solver."""
        sample, failed = whole.successful(), whole.runs.failed
        points = np.unique(sample.points, axis=0)
        surrogate = Surrogate(
            re.sub("(?<=.)(?=[A-Z])", "_", type(self).__name__).lower(),
            sample.inputs.names,
            [list(law.labels) for law in sample.inputs.laws],
            np.array([points.min(axis=0), points.max(axis=0)]),
            {},
        )
        result = MetamodelResult({}, len(sample), failed, surrogate, {}, points)
        if failed:
            sample = replace(sample, weights=None)
            result.warnings.append(
                f"{failed:,} of {count(len(whole), 'run')} failed; "
                "the metamodel still predicts where they lie, with nothing to go on."
            )
        result.caveats[None] = [*whole.caveats, *unseen_states(sample.inputs, points)]
        for name in sample.outputs(self.output):
            self._add_output(name, sample, stochastic, again, result, rng)
        result.warnings += [text for texts in result.caveats.values() for text in texts]
        if test:
            self._test(result, test, whole)
        for name in result.outputs:
            _judge(name, result, self.poor_q2)
        return result

    def _add_output(
        self, name: str, sample: Sample, stochastic: bool, again: Sample | None, result: MetamodelResult, rng: Rng
    ) -> None:
        found, at = sample.outputs(name)[name], sample.points
        if isinstance(found, Series):
            aligned = found.aligned(name, may_leave_out=sample.weights is None)
            time, observed, at, result.caveats[name] = aligned.times, aligned.values, at[aligned.kept], aligned.warnings
        else:
            time, observed = None, found
        points, where, repeats = np.unique(at, axis=0, return_inverse=True, return_counts=True)
        if problem := self.size_problem(*points.shape):
            raise StepError(problem)
        weights = None if sample.weights is None else np.bincount(where, sample.weights)
        training = Training(sample.inputs, points, repeats, sample.scheme, weights, stochastic)
        sums = np.zeros((len(points), *observed.shape[1:]))
        np.add.at(sums, where, observed)
        values = (sums.T / repeats).T

        output, scores = _decomposed(time, values)
        fits = [self._fit_any(training, column, rng) for column in scores.T]
        output.predictors = [fitted.predictor for fitted in fits]
        held_out = output.combine(np.column_stack([fitted.held_out for fitted in fits]))[where]
        fields = {"q2": q2(observed, held_out), "rmse": np.sqrt(np.mean((observed - held_out) ** 2))}
        fields |= fits[0].details if time is None else {"components": len(fits)}

        noise = np.zeros(observed.shape[1:])
        if stochastic:
            result.noises[name] = Noise.of(at, np.where(np.isnan(held_out), output.predict(at), held_out), observed)
            noise = result.noises[name].residuals.var(axis=0).reshape(noise.shape)
            table = observed.reshape(len(at), -1)
            pure = pure_noise(*_with_repeats(at, table, again, name, time))
            fields["noise_share"] = np.fmin(noise_share(at, table, pure, rng), 1 - fields["q2"])
            if pure is None and fields["noise_share"] > NOTABLE_NOISE:
                result.caveats.setdefault(name, []).append(
                    f"{percent(fields['noise_share'], 2)} of the variance of {name} is taken for noise, but may be "
                    "detail that the runs are too few to follow; repeat some points to tell."
                )
        more, doubts = self.summarise(output, training, values, noise, rng)
        result.outputs[name], result.surrogate.outputs[name] = fields | more, output
        result.warnings += [f"{name}: {text}" for text in (*fits[0].warnings, *doubts)]
        result.validation[name] = [("cross-validation", observed, held_out)]
        beyond = spread_beyond_runs(output, sample.inputs, points) if time is None else 0.0
        result.held_out[name] = HeldOut(observed, held_out, fields.get("noise_share", 0.0), beyond)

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
            found, points = sample.outputs(name)[name], sample.points
            if isinstance(found, Series) and output.time is not None:
                covering = ~found.falls_short(output.time[0], output.time[-1]) | (found.short_runs == "hold")
                if not covering.all():
                    short = count(int(np.sum(~covering)), "run")
                    result.warnings.append(f"The test of {name} leaves out {short} shorter than the metamodel.")
                if not covering.any():
                    continue
                observed, points = found.at(output.time)[covering], points[covering]
            else:
                observed = np.asarray(found)
            predicted = output.predict(points)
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
            if "noise_share" in found:
                section.answer(
                    f"The solver's noise makes about {percent(found['noise_share'], 2)} of the variance of {name}, "
                    "which no Q2 can include. Steps on this metamodel add it to their draws."
                )
            if index < 12:
                self.show_output(name, found, context, section)
                _show_validation(name, result.validation[name], context, section)

    def show_output(self, name: str, found: dict[str, Any], context: Context, section: Section) -> None:
        """What is particular to this kind of metamodel."""


def _judge(name: str, result: MetamodelResult, poor_q2: float) -> None:
    """Give an output's model its score, the lower Q2 with the solver's noise not held against it, and any warning."""
    found = result.outputs[name]
    scores = [found[key] for key in ("q2", "q2_test") if np.isfinite(found.get(key, np.nan))]
    if not scores:
        result.warnings.append(f"The metamodel of {name} is not validated; give it a 'test' design.")
        return
    score = result.surrogate.outputs[name].q2 = min(1.0, min(scores) + found.get("noise_share", 0))
    if score < poor_q2:
        result.warnings.append(
            f"The metamodel of {name} is poor (Q2 = {q2_text(min(scores))}); use more runs, or another kind."
        )


def _with_repeats(
    points: Array, values: Array, again: Sample | None, name: str, time: Array | None
) -> tuple[Array, Array]:
    """An output's points and (n, m) values, with those of the repeats that gave it."""
    if again is None or not again.runs.ok.any() or name not in again.outputs():
        return points, values
    again = again.successful()
    found = again.outputs(name)[name]
    more = found.at(time) if isinstance(found, Series) and time is not None else np.asarray(found)[:, None]
    return np.vstack([points, again.points]), np.vstack([values, more])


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
        rows = some_rows(observed.size, charts.MOST_POINTS)
        observed, predicted = observed.ravel()[rows], predicted.ravel()[rows]
        against.points(observed, predicted, kind, colour)
        residuals.points(predicted, observed - predicted, kind, colour)
    section.figure(
        f"{name}-validation",
        f"Predictions of {name} at runs that the fit had not seen, and their errors.",
        [against, residuals],
    )
