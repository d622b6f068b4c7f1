"""An event as a margin in standard normal space: at least 0 where it happens, and the higher the nearer."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import reduce

import numpy as np

from uqflow.errors import StepError, StudyError
from uqflow.formulas.expression import CONSTANTS, evaluate
from uqflow.formulas.syntax import Node, parse_formula
from uqflow.inputs.joint import Inputs
from uqflow.methods.rare_events.printed import Printed
from uqflow.methods.rare_events.series_terms import SeriesTerms
from uqflow.methods.rare_events.strata import Stratum
from uqflow.models.formula import check_words
from uqflow.models.model import Model, Output, Runs
from uqflow.numerics.arrays import Array

_BELOW = -np.finfo(float).tiny
_COARSE = 1e-3
"""A printed step under this share of an output's spread moves a probability by well under 1%."""


def read_event(text: str, inputs: Inputs, outputs: Mapping[str, Output] | None) -> Node:
    """Parse an event, and check it as far as the outputs are known."""
    tree = parse_formula(text)
    values = inputs.arguments(inputs.medians())
    names = outputs if outputs is not None else {n: Output() for n in tree.names() if n not in {*values, *CONSTANTS}}
    values |= {name: np.ones((1, 10_000) if output.series else 1) for name, output in names.items()}
    check_words(tree, inputs)
    for comparison in _comparisons(tree):
        if comparison.kind != "compare":
            raise StudyError("an event is a comparison, such as sag > 2.5, or several joined by 'and' and 'or'")
        if (outputs is not None or "[" not in text) and evaluate(comparison, values, 1).ndim > 1:
            raise StudyError("this compares a whole series or vector; take one number of it, as in max(curve) > 3")
    return tree


def _comparisons(node: Node) -> list[Node]:
    return [leaf for part in node.parts for leaf in _comparisons(part)] if node.kind in ("and", "or", "not") else [node]


@dataclass(frozen=True)
class Closest:
    """The run that came nearest to the limit."""

    margin: float
    point: Array
    outputs: dict[str, float]
    """The scalar outputs that the event names."""


class LimitState:
    """Counts the model's calls, and never makes more than ``budget``. A failed run has an infinite margin."""

    def __init__(self, event: Node, inputs: Inputs, model: Model, budget: int, failed_is_event: bool = True) -> None:
        self.event, self.inputs, self.model, self.budget = event, inputs, model, budget
        self.dimension = inputs.dimension
        self.from_normal: Callable[[Array], Array] = inputs.from_normal
        self.failed_margin = np.inf if failed_is_event else -np.inf
        self.calls = self.failed = 0
        self.failed_far_out = 0
        """Of the failed runs, those that only looked for other regions, far from any likely input."""
        self.reserve = 0
        """Calls that a method leaves for the checks after it. It still sizes its samples by ``left``, and cuts the
        last one short, so that its points are the same with and without checks."""
        self.seed: int | None = None
        """If set, the runs of a stochastic model share their random numbers."""
        self.between_printed = False
        """Whether to put the limit halfway between two values that the solver can print, where it truly lies."""
        self.lowest, self.highest = np.inf, -np.inf
        """The range of the margins so far."""
        self.closest: Closest | None = None
        self.last_runs: Runs | None = None
        self.warnings: list[str] = []
        self._comparisons: dict[tuple[int, ...], _Comparison] = {}
        self._whole: LimitState | None = None

    def within(self, stratum: Stratum) -> LimitState:
        """The same event in a stratum's own normal space. Its calls count here too; give it a ``budget``."""
        part = LimitState(self.event, self.inputs, self.model, 0, self.failed_margin > 0)
        part.dimension, part.from_normal, part._whole = len(stratum.free), stratum.from_normal, self
        part._comparisons, part.warnings = self._comparisons, self.warnings
        return part

    @property
    def left(self) -> int:
        return self.budget - self.calls

    @property
    def spendable(self) -> int:
        return max(0, self.left - self.reserve)

    @property
    def is_simple(self) -> bool:
        """Whether the margin is one side of a comparison minus the other, in their own unit."""
        return self.event.kind == "compare" and self.event.value in (("<",), ("<=",), (">",), (">=",))

    def printed_step(self, counts_too: bool = True, however_few: bool = False) -> float:
        """The step in the margin between two values that the solver can print; 0 if it prints all their digits.

        ``however_few`` takes short values for rounded ones even before there are enough of them to tell.
        """
        steps = [
            (side.possible_step() if however_few else side.step()) / comparison.scale
            for comparison in self._comparisons.values()
            for side in comparison.sides
            if counts_too or not side.is_count()
        ]
        return max(steps, default=0.0)

    def __call__(self, normal: Array) -> Array:
        return self.at(self.from_normal(normal)) if len(normal) else np.empty(0)

    def at(self, points: Array) -> Array:
        """Run the model at points of the inputs' own space."""
        if len(points) > self.left:
            raise StepError(f"a budget of {self.budget:,} runs is too small for this method; raise it")
        runs = self.model(points) if self.seed is None else self.model.seeded(points, np.full(len(points), self.seed))
        failed_before = self.failed
        margins = self.margins(points, runs)
        self._record(points, runs, margins)
        if self._whole:
            self._whole.failed += self.failed - failed_before
            self._whole._record(points, runs, margins)
        return margins

    def _record(self, points: Array, runs: Runs, margins: Array) -> None:
        self.calls, self.last_runs = self.calls + len(points), runs
        self.lowest, self.highest = min(self.lowest, margins.min()), max(self.highest, margins.max())
        row = np.abs(margins).argmin()
        if abs(margins[row]) < (abs(self.closest.margin) if self.closest else np.inf):
            outputs = {name: float(runs.scalars[name][row]) for name in self.event.names() if name in runs.scalars}
            self.closest = Closest(float(margins[row]), points[row].copy(), outputs)

    def margins(self, points: Array, runs: Runs) -> Array:
        """Of runs that have been made."""
        margins = np.full(len(points), np.nan)
        if runs.ok.any():
            terms = SeriesTerms(self.inputs.arguments(points), runs)
            tree = terms.replaced(self.event)
            truth = evaluate(tree, terms.values, len(points))
            if truth.ndim > 1:
                raise StepError("the event compares a whole series; take one number of it, as in max(curve) > 3")
            self._pass_on(terms, truth[runs.ok])
            distance = np.clip(np.nan_to_num(self._margin(tree, terms.values, len(points))), -1e150, 1e150)
            margins = np.where(truth > 0, np.maximum(distance, 0), np.minimum(distance, _BELOW))
            margins[np.isnan(truth) | ~runs.ok] = np.nan
        self.failed += int(np.isnan(margins).sum())
        return np.where(np.isnan(margins), self.failed_margin, margins)

    def _pass_on(self, terms: SeriesTerms, truth: Array) -> None:
        """Say what had to be done to the series. If the event fits none of the first runs, it is a mistake."""
        warnings = terms.warnings
        if terms.unfit:
            if np.isnan(truth).all() and not self._comparisons:
                raise terms.unfit
            warnings.append(
                "Some runs have too short a series for the event, and count as failed. An index of -1 takes the last "
                "value, and 'short_runs: hold' on the output holds it."
            )
        self.warnings += [warning for warning in dict.fromkeys(warnings) if warning not in self.warnings]

    def _margin(self, node: Node, values: Mapping[str, Array], size: int, place: tuple[int, ...] = ()) -> Array:
        """``place`` is the node's path from the root of the event."""
        if node.kind != "compare":
            parts = [self._margin(part, values, size, (*place, index)) for index, part in enumerate(node.parts)]
            return -parts[0] if node.kind == "not" else reduce(np.fmin if node.kind == "and" else np.fmax, parts)
        gaps = []
        for index, (operator, left, right) in enumerate(zip(node.value, node.parts, node.parts[1:], strict=False)):
            if operator in ("==", "!="):
                gaps.append(6 * evaluate(Node("compare", (operator,), (left, right)), values, size) - 3)
                continue
            high, low = (evaluate(side, values, size) for side in ((left, right) if ">" in operator else (right, left)))
            if (*place, index) not in self._comparisons:
                self._comparisons[*place, index] = _Comparison(high - low, self.is_simple)
            comparison = self._comparisons[*place, index]
            gaps.append(comparison.margin(high, low, "=" in operator, self.between_printed))
        return reduce(np.minimum, gaps)


class _Comparison:
    """One inequality of an event, as ``high`` > ``low``."""

    def __init__(self, first_gaps: Array, is_alone: bool) -> None:
        """Outputs come in any unit, so among several comparisons each is scaled by the spread of its first gaps."""
        known = first_gaps[np.isfinite(first_gaps)]
        self.spread = (np.subtract(*np.quantile(known, [0.84, 0.16])) / 2 or np.ptp(known)) if known.size else 0.0
        self.scale = 1.0 if is_alone else self.spread or 1.0
        self._high, self._low = Printed(), Printed()

    @property
    def sides(self) -> list[Printed]:
        """Those that vary; or, while neither does, both."""
        return [side for side in (self._high, self._low) if len(side.values) > 1] or [self._high, self._low]

    def margin(self, high: Array, low: Array, or_equal: bool, between_printed: bool) -> Array:
        gaps = high - low
        self._high.see(high, gaps)
        self._low.see(low, gaps)
        if between_printed and len(self.sides) == 1 and (step := self.sides[0].step()) > _COARSE * self.spread:
            # The gaps lie on a lattice of this step. Find its first point at which the inequality holds.
            constant = -self._low.at_limit if self.sides[0] is self._high else self._high.at_limit
            first = round(constant / step % 1, 6) % 1 * step
            if not first and not or_equal:
                first = step
            gaps = gaps - (first - step / 2)
        return gaps / self.scale


def finite(margins: Array) -> Array:
    """Margins that a regression can take: a failed run's lies just past the others, on its own side of 0."""
    known = margins[np.isfinite(margins)]
    if len(known) == len(margins) or not known.size:
        return np.nan_to_num(margins, posinf=1, neginf=-1)
    reach = 0.2 * (known.std() or 1)
    return np.nan_to_num(
        margins, posinf=max(np.quantile(known, 0.9), reach), neginf=min(np.quantile(known, 0.1), -reach)
    )
