"""Sobol indices: by pick and freeze on a scrambled Sobol sequence, or first-order ones from any sample.

Total indices are Jansen's. First-order ones mix Saltelli's estimator, which is best for small indices, with Janon's,
which is best for large ones, in the proportion of least variance. Neither SciPy nor OpenTURNS offers that, groups
and series together.

Blocks in which a discrete input has a rare value are drawn more often, and weighed down. For a stochastic solver the
noise is one more factor: B has a seed of its own, and what noise the common seed leaves is taken off the total indices.
"""

from __future__ import annotations

from itertools import combinations
from typing import Any

import numpy as np

from uqflow.errors import StudyError, unknown
from uqflow.inputs.joint import Inputs
from uqflow.inputs.rare_values import raise_rare_values
from uqflow.methods.base import Context, Forecast, Method, ModelStep, OptionalStep, OutputName, Plan, Quantity
from uqflow.methods.designs.sequences import MAX_DIMENSION, sobol
from uqflow.methods.held_out import HeldOut
from uqflow.methods.sensitivity import indices
from uqflow.methods.sensitivity.blocks import Layout, run_blocks, varying, whole_blocks
from uqflow.methods.sensitivity.indices import SensitivityResult, Z, ratio, with_intervals
from uqflow.methods.sensitivity.main_effects import main_effect
from uqflow.numerics.arrays import Array
from uqflow.numerics.ranks import ranks
from uqflow.options import Count, OneOrMore
from uqflow.report.views import Section

_KINDS = ("first", "total", "first_interval", "total_interval")
LONG_TAIL_ALLOWANCE = 0.1
"""A table that has missed part of a long tail understates its own error. Intervals grow by this share for each unit of
kurtosis over 3, which the audit's heavy tails call for."""


class Sobol(Method):
    """The share of each output's variance due to each input alone (first) and with its interactions (total).
    It costs size * (inputs + 2) runs; with `of` it costs none, and gives first-order indices only."""

    size: Count = 1024
    """The number of blocks, best a power of 2."""
    of: OptionalStep = None
    """A design of at least 50 runs to read instead."""
    output: OutputName = None
    groups: dict[str, OneOrMore[str]] = {}
    """Inputs that count as one, by a name of your choice. Dependent inputs may share a group."""
    second_order: bool = False
    """Also the index of each pair, for size * (2 inputs + 2) runs."""
    drop_failed: bool = False
    """Leave out every block with a failed run, instead of stopping."""
    model: ModelStep = None

    def factors(self, inputs: Inputs) -> dict[str, list[int]]:
        known = {name: [column] for column, name in enumerate(inputs.names)}
        known |= {variable.name: list(range(inputs.dimension))[at] for variable, at in inputs.blocks()}
        factors = {}
        for group, members in self.groups.items():
            for name in set(members) - set(known):
                raise StudyError(unknown("input", name, known), "groups", group)
            factors[group] = sorted({column for name in members for column in known[name]})
        grouped = [column for columns in factors.values() for column in columns]
        single = {name: [column] for column, name in enumerate(inputs.names) if column not in grouped}
        if len(set(grouped)) < len(grouped) or single.keys() & factors.keys() or not all(factors.values()):
            raise StudyError("each group needs a name and inputs of its own", "groups")
        return factors | single

    def _layout(self, factors: int, stochastic: bool) -> Layout:
        """A block is A, B, then A with each factor from B; for second order, then B with each factor from A."""
        mirrored = range(2 + factors, 2 + 2 * factors) if self.second_order else range(0)
        return Layout(2 + factors + len(mirrored), stochastic, second_seed=(1, *mirrored))

    def plan(self, plan: Plan) -> Forecast:
        factors = self.factors(plan.inputs)
        for tied in plan.inputs.dependent_sets():
            if not any(tied <= set(columns) for columns in factors.values()):
                names = " and ".join(plan.inputs.names[column] for column in sorted(tied)[:3])
                raise StudyError(
                    f"Sobol indices need independent inputs, and {names} are dependent; use sensitivity: "
                    "shapley, or put them in one of 'groups'"
                )
        plan.check_output(self.output, self.of, scalar=False)
        if self.of is None:
            if self.size < 8 or not 0 < 2 * plan.inputs.dimension <= MAX_DIMENSION:
                raise StudyError(
                    f"this takes a size of at least 8, and from 1 to {MAX_DIMENSION // 2:,} uncertain inputs", "size"
                )
            return Forecast(plan.check_size(self.size * self._layout(len(factors), plan.stochastic).runs))
        for key in self.model_fields_set & {"size", "groups", "second_order", "drop_failed", "model"}:
            raise StudyError("this needs runs of the step's own; remove it, or 'of'", key)
        if (plan.sample(self.of).size or 50) < 50:
            raise StudyError("indices from a table need at least 50 runs", "of")
        return Forecast()

    def run(self, context: Context) -> SensitivityResult:
        if self.of:
            return self._from_table(context, self.of)
        inputs, factors = context.inputs, self.factors(context.inputs)
        halves = np.hsplit(sobol(self.size, 2 * inputs.dimension, context.rng), 2)
        (a, weights_a), (b, weights_b) = (raise_rare_values(inputs, half) for half in halves)
        a, b = inputs.from_independent(a), inputs.from_independent(b)
        from_b = np.zeros((len(factors), inputs.dimension), dtype=bool)
        for row, columns in zip(from_b, factors.values(), strict=True):
            row[columns] = True
        pattern = np.vstack([np.zeros_like(from_b[0]), np.ones_like(from_b[0]), from_b, *[~from_b] * self.second_order])
        layout = self._layout(len(factors), context.model.stochastic)
        runs = run_blocks(context, self.size, layout, lambda rows: np.where(pattern, b[rows, None], a[rows, None]))
        warnings: list[str] = []
        kept, whole = whole_blocks(runs, layout.runs, self.drop_failed, warnings)
        outputs: dict[str, Any] = varying(kept, layout.runs, context, self.output, warnings)
        for name, output in outputs.items():
            if output:
                weights, held_out = (weights_a * weights_b)[whole][output.blocks], context.held_out.get(name)
                outputs[name] = self._estimate(output.values, weights, layout, list(factors), held_out)
                warnings += indices.unsettled(name, outputs[name], ("first", "total"), held_out)
        return SensitivityResult(indices.or_nothing(outputs, list(factors), _KINDS), len(runs), warnings=warnings)

    def _estimate(
        self, values: Array, weights: Array, layout: Layout, names: list[str], held_out: HeldOut | None
    ) -> dict[str, Any]:
        """``values`` has the shape (blocks, runs of a block, times), and ``weights`` one number for each block."""
        # Every term below is a product of two values, so each value carries the root of its block's weight.
        values = values - np.average(values[:, :2].mean(axis=1), axis=0, weights=weights)
        values *= np.sqrt(weights)[:, None, None]
        a, b, mixed = values[:, :1], values[:, 1:2], values[:, 2 : 2 + len(names)]
        variances = (values**2).mean(axis=1).sum(axis=1) + 1e-300  # of all the runs, which beats that of A and B
        small, small_influence = ratio((b * (mixed - a)).sum(axis=2), variances)
        gap, gap_influence = ratio(((b - mixed) ** 2 / 2).sum(axis=2), variances)
        difference = -gap_influence - small_influence
        share = np.clip(-(small_influence * difference).sum(axis=0) / ((difference**2).sum(axis=0) + 1e-300), 0, 1)
        first, influence = small + share * (1 - gap - small), small_influence + share * difference
        found = with_intervals("first", names, first, influence, held_out)

        from_a = ((values - a) ** 2 / 2).sum(axis=2)
        left_noise = from_a[:, [layout.width]] if layout.stochastic else 0.0
        found |= with_intervals("total", names, *ratio(from_a[:, 2 : 2 + len(names)] - left_noise, variances), held_out)
        if layout.stochastic:
            found |= indices.noise_share(from_a[:, -1], variances, held_out)
        if self.second_order and len(names) > 1:
            i, j = np.array(list(combinations(range(len(names)), 2))).T
            mirrored = values[:, 2 + len(names) : layout.width]
            # The mirrored run of i shares i and j with the mixed run of j; what A and B share with each cancels.
            terms = np.einsum("nit,njt->nij", mirrored - b, mixed - a)
            pairs = [f"{names[p]}, {names[q]}" for p, q in zip(i, j, strict=True)]
            found |= with_intervals("second", pairs, *ratio((terms[:, i, j] + terms[:, j, i]) / 2, variances), held_out)
        return found

    def _from_table(self, context: Context, of: str) -> SensitivityResult:
        whole, names = context.sample(of), context.inputs.names
        sample, warnings = whole.successful(), whole.warnings("these indices", self.output)
        outputs: dict[str, Any] = varying(sample.runs, 1, context, self.output, warnings)
        for name, output in outputs.items():
            if not output:
                continue
            values, held_out = output.values[:, 0], context.held_out.get(name)
            fits = [main_effect(column, values) for column in ranks(sample.points[output.blocks]).T]
            variances = (values**2).sum(axis=1) * len(values) / (len(values) - 1)
            missed, influence = ratio(np.column_stack([fit.unbiased_squares for fit in fits]), variances)
            kurtosis = np.mean(variances**2) / variances.mean() ** 2
            influence *= np.clip(1 + LONG_TAIL_ALLOWANCE * (kurtosis - 3), 1, 1.5)
            of_fit = np.array([np.hypot(Z * fit.chance_error, 2 * fit.overlooked) for fit in fits]) / variances.mean()
            outputs[name] = with_intervals("first", names, 1 - missed, influence, held_out, of_fit)
            warnings += indices.unsettled(name, outputs[name], ("first",), held_out, "more runs, or a metamodel")
        return SensitivityResult(indices.or_nothing(outputs, names, _KINDS[::2]), 0, warnings=warnings)

    def quantities(self, result: SensitivityResult) -> dict[str, Quantity]:
        return indices.index_quantities(result, "first" if self.of else "total")

    def show(self, result: SensitivityResult, context: Context, section: Section) -> None:
        kinds = ["first"] if self.of else ["first", "total"]
        indices.show_indices(result, section, kinds, f"{'first-order' if self.of else 'total'} Sobol index")
        if not self.of:
            section.note(
                "The intervals treat the blocks as independent. They are a Sobol sequence, "
                "so the intervals are conservative."
            )
        if self.of and context.model.stochastic:
            section.note("The indices are shares of the whole variance, the solver's noise included.")
        for name, found in result.outputs.items():
            if "second" in found:
                rows = [[pair, value, *found["second_interval"][pair]] for pair, value in found["second"].items()]
                section.table(
                    f"Second-order indices of {name}",
                    ["pair", "index", "from", "to"],
                    sorted(rows, key=lambda row: -row[1]),
                )
