"""The first-order variance formula, var(y) = g' C g, with the gradient g by central differences at the means."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from uqflow import charts
from uqflow.arrays import Array
from uqflow.designs.radical import halton
from uqflow.digits import rounding
from uqflow.errors import StepError, StudyError
from uqflow.inputs.copulas import GaussianCopula
from uqflow.inputs.joint import Inputs
from uqflow.inputs.polynomials import hermite
from uqflow.method import Context, Forecast, Method, ModelStep, OutputName, Plan, Quantity, Result
from uqflow.models.series import Series
from uqflow.options import Number
from uqflow.propagation.figures import IN_BRIEF, show_series
from uqflow.propagation.moments import moment_quantities
from uqflow.sample import Sample, Scheme
from uqflow.views import Section
from uqflow.wording import digits_for, percent

_FINE, _COARSE = 0.05, 1.0
_SCHEME = Scheme("steps around the means", representative=False)


@dataclass
class TaylorResult(Result):
    outputs: dict[str, dict[str, Any]]
    calls: int
    step: float


def correlation_blocks(inputs: Inputs) -> list[tuple[list[int], Array]]:
    """The Pearson correlations of the dependent inputs, which their rank correlations only approach."""
    blocks = []
    for copula in inputs.copulas:
        laws = [inputs.laws[column] for column in copula.columns]
        if isinstance(copula, GaussianCopula):  # Mehler's formula, on each input's Hermite coefficients
            z = np.linspace(-10, 10, 4001)
            basis = hermite(40).values(z, 40)[1:] * np.exp(-(z**2) / 2) * (z[1] - z[0]) / np.sqrt(2 * np.pi)
            terms = np.array([basis @ (law.from_normal(z) - law.mean) / (law.std or 1) for law in laws]).T
            block = sum(np.outer(term, term) * copula.correlation**k for k, term in enumerate(terms, 1))
        else:
            from scipy.special import ndtri

            scores = copula.couple(ndtri(halton(50_000, len(laws), np.random.default_rng(0))))
            block = np.corrcoef([law.from_normal(column) for law, column in zip(laws, scores.T, strict=True)])
        blocks.append((copula.columns, np.where(np.eye(len(laws)), 1, np.nan_to_num(block))))
    return blocks


class Taylor(Method):
    """The mean and standard deviation of a model that is nearly linear, and each input's share of the variance, from
    two runs an input."""

    output: OutputName = None
    step: Annotated[Number, Field(gt=0, le=3)] | None = None
    """The finite-difference step, in standard deviations. By default 0.05; or 1, in a second round, if the solver
    prints too few digits for that."""
    model: ModelStep = None

    def plan(self, plan: Plan) -> Forecast:
        plan.check_output(self.output, scalar=False)
        for variable in plan.inputs.variables:
            if variable.law.discrete and variable.declared.get("distribution") != "integer":
                raise StudyError(
                    f"there is no slope along {variable.name}, which takes a few values; use a design and statistics"
                )
        runs = plan.check_size(1 + plan.inputs.dimension * (2 if self.step else 4))
        return Forecast(runs, at_most=not self.step)

    def run(self, context: Context) -> TaylorResult:
        blocks, calls = correlation_blocks(context.inputs), 1
        for step in [self.step] if self.step else [_FINE, _COARSE]:
            outputs, blurred, curved = self._expand(context, step, blocks)
            calls += 2 * context.inputs.dimension
            if not blurred:
                break
        warnings = [
            f"{name} changes too little for the digits that the solver prints, so its slopes are unreliable."
            for name in blurred
        ]
        warnings += [
            f"{name} is far from linear here, so this formula may be far off; use a design and statistics."
            for name in curved
        ]
        return TaylorResult(outputs, calls, step, warnings=warnings)

    def _expand(
        self, context: Context, step: float, blocks: list[tuple[list[int], Array]]
    ) -> tuple[dict[str, Any], list[str], list[str]]:
        inputs, size = context.inputs, context.inputs.dimension
        std, low, high, whole = (
            np.array([getattr(law, key) for law in inputs.laws]) for key in ("std", "low", "high", "integer")
        )
        centre = np.array(
            [
                round(law.mean)
                if law.integer
                else law.median
                if abs(law.mean - law.median) < 1e-12 * law.std
                else law.mean
                for law in inputs.laws
            ],
            dtype=float,
        )
        reach = np.where(
            whole,
            np.maximum(1, np.round(step * std)),
            np.minimum(step * std, 0.9 * np.minimum(centre - low, high - centre)),
        )
        above, below = np.minimum(centre + reach, high), np.maximum(centre - reach, low)
        points = np.tile(centre, (1 + 2 * size, 1))
        points[1 + np.arange(size), np.arange(size)], points[1 + size + np.arange(size), np.arange(size)] = above, below
        sample = Sample(inputs, points, _SCHEME, context.model(points))
        if failures := sample.failures():
            raise StepError(f"the formula needs every run, and {sample.runs.failed} failed: {failures[0]['reason']}")
        width = np.where(above > below, above - below, np.inf)
        per_std, offset = (std / width)[:, None], np.array([law.mean for law in inputs.laws]) - centre
        outputs, blurred, curved = {}, [], []
        for name, found in sample.outputs(self.output).items():
            time, values = found.on_grid() if isinstance(found, Series) else (None, found[:, None])
            up, down = values[1 : 1 + size] - values[0], values[1 + size :] - values[0]
            gradient, effects = (up - down) / width[:, None], (up - down) * per_std
            tied = effects.copy()
            for columns, correlation in blocks:
                tied[columns] = correlation @ effects[columns]
            variance = np.maximum((effects * tied).sum(axis=0), 0)
            mean = values[0] + offset @ gradient
            widest = int(variance.argmax())
            noise = rounding(values[:, widest])
            blurred += [name] * bool(noise * per_std.max() > 0.005 * np.sqrt(variance[widest]))
            even = np.isclose(above - centre, centre - below)
            curvature = even * np.maximum(np.abs(up + down)[:, widest] - 2 * noise, 0) * 4 * per_std[:, 0] ** 2
            curved += [name] * bool((curvature**2).sum() / 2 >= 0.1 * variance[widest])
            if time is not None:
                outputs[name] = {"time": time, "mean": mean, "std": np.sqrt(variance)}
                continue
            shares = (effects * tied)[:, 0] / (variance[0] or np.nan)
            outputs[name] = {"mean": mean[0], "std": np.sqrt(variance[0]), "variance": variance[0]}
            outputs[name] |= {
                key: dict(zip(inputs.names, v, strict=True))
                for key, v in (("gradient", gradient[:, 0]), ("shares", shares))
            }
        return outputs, blurred, curved

    def quantities(self, result: TaylorResult) -> dict[str, Quantity]:
        return moment_quantities(result.outputs)

    def show(self, result: TaylorResult, context: Context, section: Section) -> None:
        panels = []
        for index, (name, found) in enumerate(result.outputs.items()):
            if "time" in found:
                show_series(name, found, context, section, draw=index < IN_BRIEF)
                continue
            shares = np.array(list(found["shares"].values()))
            first = int(np.argmax(np.nan_to_num(shares)))
            leader = f"; {context.inputs.names[first]} brings {percent(shares[first], 3)} of the variance" * bool(
                found["std"]
            )
            mean = context.amount(name, found["mean"], digits_for(found["mean"], found["std"]))
            section.answer(
                f"To first order, {name} has mean {mean} "
                f"and standard deviation {context.amount(name, found['std'])}{leader}."
            )
            panels.append(
                charts.ranked_bars(context.inputs.names, f"share of the variance of {name}", {"": (shares, None)})
            )
        section.figure(
            "shares", "Each input's share, which includes half of each of its covariance terms.", panels[:IN_BRIEF]
        )
