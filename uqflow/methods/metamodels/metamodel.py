"""What all metamodel steps share: preparing the runs, fitting each output, and validating the fit.

A kind of metamodel subclasses ``MetamodelMethod``, and only has to say how one number is fitted. Failed runs, repeated
points, series, a stochastic solver's noise and the test design are dealt with here.
"""

from __future__ import annotations

import re
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np

from uqflow.errors import StepError, StudyError
from uqflow.methods.base import HIDDEN, Context, Forecast, Method, Of, OptionalStep, OutputName, Plan, Quantity, Result
from uqflow.methods.blind_spots import unseen_states
from uqflow.methods.held_out import HeldOut
from uqflow.methods.metamodels.beyond_runs import spread_beyond_runs
from uqflow.methods.metamodels.fitted import FittedMetamodel
from uqflow.methods.metamodels.noise import REPEATS, Noise, NoisyModel, noise_share, pure_noise
from uqflow.methods.metamodels.predictor import Constant, OutputPredictor
from uqflow.methods.metamodels.summary import Comparison, Moments, OutputSummary, show_comparisons, show_quality
from uqflow.methods.metamodels.training import OutputRuns, ScalarFit, Training, as_scalars
from uqflow.methods.metamodels.validation import POOR_Q2, q2, q2_text
from uqflow.methods.sample import Sample
from uqflow.models.model import Model
from uqflow.models.series import Series
from uqflow.numerics.arrays import Array, Rng, is_constant
from uqflow.options import Whole
from uqflow.report.views import Section
from uqflow.wording import count, percent

NOTABLE_NOISE = 0.05
"""The share of the variance from which it matters whether it is noise: as much as most steps let a metamodel miss."""
_FEWEST_RUNS = 4
"""With fewer, a fit that leaves one out has too little left to be judged."""
_MOST_OUTPUTS_DETAILED = 12
"""Only this many outputs get tables and figures, so that the report stays readable."""


@dataclass
class MetamodelResult(Result):
    """A metamodel step's result. Its mappings are by output."""

    outputs: dict[str, dict[str, Any]]
    """The fields of each of the ``summaries``."""
    size: int
    """The runs that succeeded."""
    failed: int
    fitted: FittedMetamodel = field(metadata=HIDDEN)
    points: Array = field(metadata=HIDDEN)
    """The distinct points that it was fitted to."""
    summaries: dict[str, OutputSummary] = field(default_factory=dict, metadata=HIDDEN)
    held_out: dict[str, HeldOut] = field(default_factory=dict, metadata=HIDDEN)
    """The errors that later steps add to their intervals."""
    noises: dict[str, Noise] = field(default_factory=dict, metadata=HIDDEN)
    """Empty unless the solver is stochastic."""
    caveats: dict[str | None, list[str]] = field(default_factory=dict, metadata=HIDDEN)
    """Warnings about the runs that every step on this metamodel repeats. Those under None concern every output."""

    def model(self, noise_rng: Rng | None = None) -> Model:
        """The metamodel as a model that steps can run. Given a generator, it is as random as the solver."""
        if self.noises and noise_rng:
            return NoisyModel(self.fitted, self.noises, noise_rng)
        return self.fitted.model()


class MetamodelMethod(Method):
    poor_q2: ClassVar[float] = POOR_Q2
    """A Q2 under this is reported by the metamodel's own step."""

    of: Of
    test: OptionalStep = None
    """A second design step, on whose runs the predictions are checked."""
    output: OutputName = None
    repeats: Whole = REPEATS
    """For a stochastic solver: how many of the points are run again, to tell its noise from what the fit misses."""

    # What a kind of metamodel defines.

    def fit(self, training: Training, values: Array, rng: Rng) -> ScalarFit:
        """Fit and cross-validate one number, from its (k,) values at the training points. They are not all equal."""
        raise NotImplementedError

    def size_problem(self, size: int, dimension: int) -> str | None:
        """Why this kind cannot be fitted to so many distinct points; None if it can."""
        if size < _FEWEST_RUNS:
            return f"a metamodel needs at least {_FEWEST_RUNS} distinct runs that succeed, not {size}"
        return None

    def moments(
        self, output: OutputPredictor, training: Training, values: Array, noise_variance: Array, rng: Rng
    ) -> Moments | None:
        """A fitted output's moments, if this kind gives them.

        ``values`` are (k,), or (k, m) for a series. The solver's ``noise_variance`` has the shape of one of their rows.
        """
        return None

    def show_output(self, name: str, summary: OutputSummary, context: Context, section: Section) -> None:
        """Show what is particular to this kind."""

    # What all kinds share.

    def plan(self, plan: Plan) -> Forecast:
        table, _ = plan.table(self.of)
        if self.test == self.of:
            raise StudyError("a test needs other runs than the fit; name another design, or remove this key", "test")
        if self.test:
            plan.table(self.test, "test")
        plan.check_output(self.output, self.of, scalar=False)
        if table.size is not None and (problem := self.size_problem(table.size, plan.inputs.dimension)):
            raise StudyError(problem, "of")
        outputs = table.outputs
        if outputs and self.output is not None:
            outputs = {self.output: outputs[self.output]}
        return Forecast(self.repeats if plan.stochastic else 0, at_most=plan.stochastic, outputs=outputs, is_model=True)

    def run(self, context: Context) -> MetamodelResult:
        test = context.sample(self.test) if self.test else None
        sample = context.sample(self.of)
        is_solvers_table = not context.held_out  # and not another metamodel's, which the solver cannot repeat
        reruns = None
        if context.model.stochastic and self.repeats and is_solvers_table:
            points = context.rng.permutation(sample.successful().points)[: self.repeats]
            runs = context.model.seeded(points, context.rng.integers(2**32, size=len(points)))
            reruns = Sample(sample.inputs, points, sample.scheme, runs)
        return self.build(sample, context.rng, test, context.model.stochastic, reruns)

    def build(
        self,
        table: Sample,
        rng: Rng,
        test: Sample | None = None,
        stochastic: bool = False,
        reruns: Sample | None = None,
    ) -> MetamodelResult:
        """Fit each output of a table, and validate it. ``reruns`` repeat some runs of a stochastic solver."""
        sample = table.successful()
        points = np.unique(sample.points, axis=0)
        metamodel = FittedMetamodel(
            method=self._name_in_studies(),
            names=sample.inputs.names,
            labels=[list(law.labels) for law in sample.inputs.laws],
            ranges=np.array([points.min(axis=0), points.max(axis=0)]),
            outputs={},
        )
        result = MetamodelResult({}, len(sample), table.runs.failed, metamodel, points)
        if result.failed:
            sample = replace(sample, weights=None)  # what is left is no longer a quadrature
            result.warnings.append(
                f"{result.failed:,} of {count(len(table), 'run')} failed; "
                "the metamodel still predicts where they lie, with nothing to go on."
            )
        result.caveats[None] = [*table.caveats, *unseen_states(sample.inputs, points)]
        for name in sample.outputs(self.output):
            runs = OutputRuns.of(sample, name)
            self._add_output(result, runs, Training.of(runs, sample, stochastic), reruns, rng)
        result.warnings += [text for texts in result.caveats.values() for text in texts]
        if test:
            _add_test(result, test.successful(), table.points)
        for name, summary in result.summaries.items():
            _add_verdict(result, name, self.poor_q2)
            result.outputs[name] = summary.fields()
        return result

    def _name_in_studies(self) -> str:
        """The class's name in snake case: ``neural_network`` for ``NeuralNetwork``."""
        return re.sub("(?<=.)(?=[A-Z])", "_", type(self).__name__).lower()

    def _add_output(
        self, result: MetamodelResult, runs: OutputRuns, training: Training, reruns: Sample | None, rng: Rng
    ) -> None:
        """Fit one output, and enter it in the result."""
        if problem := self.size_problem(*training.points.shape):
            raise StepError(problem)
        name, observed = runs.name, runs.values
        values = training.averaged(observed)
        output, scalars = as_scalars(values, runs.time)
        fits = [self._fit_scalar(training, column, rng) for column in scalars.T]
        output.predictors = [fit.predictor for fit in fits]
        held_out = output.combine(np.column_stack([fit.held_out for fit in fits]))[training.rows]

        summary = OutputSummary(q2(observed, held_out), np.sqrt(np.mean((observed - held_out) ** 2)))
        summary.comparisons.append(Comparison("cross-validation", observed, held_out))
        if runs.time is None:
            summary.details = fits[0].details
        else:
            summary.components = len(fits)
        result.fitted.outputs[name] = output
        result.summaries[name] = summary
        result.caveats[name] = list(runs.caveats)

        noise_variance = np.zeros(observed.shape[1:])
        if training.stochastic:
            _add_noise(result, runs, held_out, reruns, rng)
            noise_variance = result.noises[name].residuals.var(axis=0).reshape(noise_variance.shape)
        summary.moments = self.moments(output, training, values, noise_variance, rng)

        warnings = fits[0].warnings  # of a series, only the main component's
        if summary.moments:
            warnings += summary.moments.warnings
        result.warnings += [f"{name}: {text}" for text in warnings]
        beyond = spread_beyond_runs(output, training.inputs, training.points) if runs.time is None else 0.0
        result.held_out[name] = HeldOut(observed, held_out, summary.noise_share or 0.0, beyond)

    def _fit_scalar(self, training: Training, values: Array, rng: Rng) -> ScalarFit:
        if is_constant(values):
            held_out = np.full(len(values), values[0])
            return ScalarFit(Constant(float(values[0])), held_out, warnings=("it is the same in every run.",))
        return self.fit(training, values, rng)

    def quantities(self, result: MetamodelResult) -> dict[str, Quantity]:
        return {f"Q2 of {name}": Quantity(summary.q2) for name, summary in result.summaries.items()}

    def show(self, result: MetamodelResult, context: Context, section: Section) -> None:
        for index, (name, summary) in enumerate(result.summaries.items()):
            show_quality(name, summary, context, section)
            if index < _MOST_OUTPUTS_DETAILED:
                self.show_output(name, summary, context, section)
                show_comparisons(name, summary.comparisons, context, section)


def _add_noise(result: MetamodelResult, runs: OutputRuns, held_out: Array, reruns: Sample | None, rng: Rng) -> None:
    """Measure a stochastic solver's noise on an output that has just been fitted."""
    name, summary = runs.name, result.summaries[runs.name]
    predicted = np.where(np.isnan(held_out), result.fitted.outputs[name].predict(runs.points), held_out)
    result.noises[name] = Noise.of(runs.points, predicted, runs.values)

    values = runs.values.reshape(len(runs.points), -1)
    pure = pure_noise(*_with_reruns(runs, values, reruns))
    share = np.fmin(noise_share(runs.points, values, pure, rng), 1 - summary.q2)  # what is predicted is not noise
    summary.noise_share = share
    if pure is None and share > NOTABLE_NOISE:
        result.caveats[name].append(
            f"{percent(share, 2)} of the variance of {name} is taken for noise, but may be "
            "detail that the runs are too few to follow; repeat some points to tell."
        )


def _with_reruns(runs: OutputRuns, values: Array, reruns: Sample | None) -> tuple[Array, Array]:
    """An output's points and its (n, m) values, followed by those of the reruns that succeeded."""
    if reruns is None or not reruns.runs.ok.any() or runs.name not in reruns.outputs():
        return runs.points, values
    reruns = reruns.successful()
    output = reruns.outputs(runs.name)[runs.name]
    more = output.at(runs.time) if isinstance(output, Series) and runs.time is not None else np.asarray(output)[:, None]
    return np.vstack([runs.points, reruns.points]), np.vstack([values, more])


def _add_test(result: MetamodelResult, test: Sample, fitted_points: Array) -> None:
    """Compare each output's predictions with the successful runs of a second design."""
    seen = {point.tobytes() for point in fitted_points}
    if shared := sum(point.tobytes() in seen for point in test.points):
        result.warnings.append(f"{shared:,} of the test's points were also fitted, which flatters q2_test.")
    for name, output in result.fitted.outputs.items():
        tested, points = test.outputs(name)[name], test.points
        if isinstance(tested, Series) and output.time is not None:
            is_long_enough = ~tested.falls_short(output.time[0], output.time[-1]) | (tested.short_runs == "hold")
            if not is_long_enough.all():
                short = count(int(np.sum(~is_long_enough)), "run")
                result.warnings.append(f"The test of {name} leaves out {short} shorter than the metamodel.")
            if not is_long_enough.any():
                continue
            observed = tested.at(output.time)[is_long_enough]
            points = points[is_long_enough]
        else:
            observed = np.asarray(tested)
        predicted = output.predict(points)
        result.summaries[name].q2_test = q2(observed, predicted)
        result.summaries[name].comparisons.append(Comparison("test", observed, predicted))


def _add_verdict(result: MetamodelResult, name: str, poor_q2: float) -> None:
    """Give an output the Q2 by which later steps judge it, and warn if that is poor or unknown."""
    summary = result.summaries[name]
    lowest = summary.lowest_q2()
    if lowest is None:
        result.warnings.append(f"The metamodel of {name} is not validated; give it a 'test' design.")
        return
    noise_apart = min(1.0, lowest + (summary.noise_share or 0))  # no metamodel is meant to predict the noise
    result.fitted.outputs[name].q2 = noise_apart
    if noise_apart < poor_q2:
        result.warnings.append(
            f"The metamodel of {name} is poor (Q2 = {q2_text(lowest)}); use more runs, or another kind."
        )
