"""Sobol indices: the shares of an output's variance that are due to each of independent inputs [SciPy-sobol].

    first order   S_i = var(E[y | x_i]) / var(y)
    total         T_i = 1 - var(E[y | every input but x_i]) / var(y)

The step makes runs of its own for ``pick_freeze``, on a scrambled Sobol sequence. Blocks in which a discrete input has
a rare value are drawn more often, and weighed down. Or it reads a table, for ``main_effects``.
"""

from __future__ import annotations

import numpy as np

from uqflow.errors import StudyError, unknown
from uqflow.inputs.joint import Inputs
from uqflow.inputs.rare_values import raise_rare_values
from uqflow.methods.base import Context, Forecast, Method, ModelStep, OptionalStep, OutputName, Plan, Quantity
from uqflow.methods.designs.sequences import MAX_DIMENSION, sobol
from uqflow.methods.sensitivity import indices
from uqflow.methods.sensitivity.blocks import block_outputs, run_blocks, table_outputs
from uqflow.methods.sensitivity.figures import show_indices
from uqflow.methods.sensitivity.indices import SensitivityResult
from uqflow.methods.sensitivity.main_effects import first_order_indices
from uqflow.methods.sensitivity.pick_freeze import PickFreeze
from uqflow.numerics.arrays import Array, Rng
from uqflow.options import Count, OneOrMore
from uqflow.report.views import Section

SMALLEST_SIZE = 8
"""The intervals come from the spread between blocks, and say nothing with fewer."""
FEWEST_TABLE_RUNS = 50
"""The fit along each input then has 6 terms, and its outer bins a tenth of the runs each."""
MOST_INPUTS = MAX_DIMENSION // 2
"""The two points of a block are the halves of one point of the sequence."""
_OPTIONS_OF_OWN_RUNS = ("size", "groups", "second_order", "drop_failed", "model")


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

    def _factors(self, inputs: Inputs) -> dict[str, list[int]]:
        """The columns of each factor by its name: the groups, and then each input that is in none."""
        known = {name: [column] for column, name in enumerate(inputs.names)}
        known |= {variable.name: list(range(at.start, at.stop)) for variable, at in inputs.blocks()}  # whole vectors
        groups = {}
        for group, members in self.groups.items():
            for name in members:
                if name not in known:
                    raise StudyError(unknown("input", name, known), "groups", group)
            groups[group] = sorted({column for name in members for column in known[name]})
        grouped = [column for columns in groups.values() for column in columns]
        singles = {name: [column] for column, name in enumerate(inputs.names) if column not in grouped}
        groups_overlap = len(set(grouped)) < len(grouped)
        names_clash = any(name in groups for name in singles)
        has_empty_group = not all(groups.values())
        if groups_overlap or names_clash or has_empty_group:
            raise StudyError("each group needs a name and inputs of its own", "groups")
        return groups | singles

    def plan(self, plan: Plan) -> Forecast:
        factors = self._factors(plan.inputs)
        _check_independent(factors, plan.inputs)
        plan.check_output(self.output, self.of, scalar=False)
        if self.of is not None:
            self._check_table(plan, self.of)
            return Forecast()
        if self.size < SMALLEST_SIZE or not 1 <= plan.inputs.dimension <= MOST_INPUTS:
            raise StudyError(
                f"this takes a size of at least {SMALLEST_SIZE}, and from 1 to {MOST_INPUTS:,} uncertain inputs", "size"
            )
        layout = PickFreeze(factors, self.second_order, plan.stochastic).layout
        return Forecast(plan.check_size(self.size * layout.runs))

    def _check_table(self, plan: Plan, of: str) -> None:
        for key in _OPTIONS_OF_OWN_RUNS:
            if key in self.model_fields_set:
                raise StudyError("this needs runs of the step's own; remove it, or 'of'", key)
        size = plan.sample(of).size
        if size and size < FEWEST_TABLE_RUNS:
            raise StudyError(f"indices from a table need at least {FEWEST_TABLE_RUNS} runs", "of")

    def run(self, context: Context) -> SensitivityResult:
        return self._from_table(context, self.of) if self.of else self._from_own_runs(context)

    def _from_own_runs(self, context: Context) -> SensitivityResult:
        inputs = context.inputs
        design = PickFreeze(self._factors(inputs), self.second_order, context.model.stochastic)
        a, b, weights = _base_points(inputs, self.size, context.rng)
        from_b = design.taken_from_b(inputs.dimension)

        def points_of(blocks: slice) -> Array:
            return np.where(from_b, b[blocks, None], a[blocks, None])

        runs = run_blocks(context, self.size, design.layout, points_of)
        warnings: list[str] = []
        outputs = {}
        for name, output in block_outputs(runs, design.layout, self.output, self.drop_failed, warnings).items():
            if output is None:
                kinds = ("first", "total", "first_interval", "total_interval")
                outputs[name] = indices.blank_fields(kinds, list(design.factors))
                continue
            held_out = context.held_out.get(name)
            outputs[name] = design.indices(output.values, weights[output.blocks], held_out)
            warnings += indices.convergence_warnings(name, outputs[name], ("first", "total"), held_out)
        return SensitivityResult(outputs, calls=len(runs), warnings=warnings)

    def _from_table(self, context: Context, of: str) -> SensitivityResult:
        table, names = context.sample(of), context.inputs.names
        sample = table.successful()
        warnings = table.warnings("these indices", self.output)
        outputs = {}
        for name, output in table_outputs(sample.runs, self.output, warnings).items():
            if output is None:
                outputs[name] = indices.blank_fields(("first", "first_interval"), names)
                continue
            held_out = context.held_out.get(name)
            estimate, fit_reaches = first_order_indices(sample.points[output.blocks], output.values[:, 0])
            outputs[name] = indices.index_fields("first", names, estimate, held_out, fit_reaches)
            cure = "more runs, or a metamodel"
            warnings += indices.convergence_warnings(name, outputs[name], ("first",), held_out, cure)
        return SensitivityResult(outputs, calls=0, warnings=warnings)

    def quantities(self, result: SensitivityResult) -> dict[str, Quantity]:
        return indices.index_quantities(result, "first" if self.of else "total")

    def show(self, result: SensitivityResult, context: Context, section: Section) -> None:
        if self.of:
            show_indices(result, section, ["first"], "first-order Sobol index")
            if context.model.stochastic:
                section.note("The indices are shares of the whole variance, the solver's noise included.")
            return
        show_indices(result, section, ["first", "total"], "total Sobol index")
        section.note(
            "The intervals treat the blocks as independent. They are a Sobol sequence, "
            "so the intervals are conservative."
        )
        for name, found in result.outputs.items():
            if "second" in found:
                largest_first = sorted(found["second"], key=found["second"].get, reverse=True)
                rows = [[pair, found["second"][pair], *found["second_interval"][pair]] for pair in largest_first]
                section.table(f"Second-order indices of {name}", ["pair", "index", "from", "to"], rows)


def _check_independent(factors: dict[str, list[int]], inputs: Inputs) -> None:
    """Inputs that depend on each other must lie within one factor."""
    for tied in inputs.dependent_sets():
        if not any(tied <= set(columns) for columns in factors.values()):
            names = " and ".join(inputs.names[column] for column in sorted(tied)[:3])
            raise StudyError(
                f"Sobol indices need independent inputs, and {names} are dependent; use sensitivity: "
                "shapley, or put them in one of 'groups'"
            )


def _base_points(inputs: Inputs, size: int, rng: Rng) -> tuple[Array, Array, Array]:
    """The points A and B of each block, both with shape (size, d), and the blocks' (size,) importance weights."""
    unit_a, unit_b = np.hsplit(sobol(size, 2 * inputs.dimension, rng), 2)
    unit_a, weights_a = raise_rare_values(inputs, unit_a)
    unit_b, weights_b = raise_rare_values(inputs, unit_b)
    return inputs.from_independent(unit_a), inputs.from_independent(unit_b), weights_a * weights_b
