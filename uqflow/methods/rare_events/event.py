"""An event as a function of standard normal space, its *margin*, which is at least 0 where the event happens.

    a > b                 a - b, in their own unit if it is the whole event, and else over its spread
    a == b, a != b        a constant: positive where it holds, and negative where it does not
    A and B, A or B       the smaller margin, and the larger
    not A                 minus A's margin
    a failed run          plus or minus infinity, as it counts as the event or as safe

The event's own truth decides the sign, so that a margin of exactly 0 is on the right side of both > and >=.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import reduce

import numpy as np

from uqflow.errors import StepError, StudyError
from uqflow.formulas.expression import CONSTANTS, evaluate
from uqflow.formulas.syntax import Node, parse_formula
from uqflow.inputs.joint import Inputs
from uqflow.methods.rare_events.printed import PrintedValues
from uqflow.methods.rare_events.series_terms import SeriesTerms
from uqflow.methods.rare_events.strata import Stratum
from uqflow.models.formula import check_categories
from uqflow.models.model import Model, Output, Runs
from uqflow.numerics.arrays import Array, Rng

_JUST_SAFE = -np.finfo(float).tiny
_LARGEST_MARGIN = 1e150
"""Its square is still finite. Infinity is kept for failed runs."""
_EQUALITY_MARGIN = 3
"""An equality has no distance, so it counts as this many spreads from its limit: it hides no other comparison's slope
where it holds, and outweighs them where it does not."""
_ONE_DEVIATION = (0.84, 0.16)
"""For a normal law these quantiles are two deviations apart. Unlike the deviation, they ignore a few wild runs."""
_TRIAL_LENGTH = 10_000
"""Of the series on which an event is tried before any run: long enough for any likely index."""
_LATTICE_DIGITS = 6
"""A limit within a millionth of a printed step from a printed value is on it, but for floating-point error."""
_SEEDS = 2**29
"""A shared seed is under this, so that a solver's 32-bit integer can hold it."""
_FAILED_QUANTILES, _FAILED_DEVIATIONS = (0.1, 0.9), 0.2
"""See ``finite_margins``. A failed run placed further out would bend a regression around it."""
_COARSE = 1e-3
"""A printed step under this share of an output's spread moves a probability by well under 1%."""


def read_event(text: str, inputs: Inputs, outputs: Mapping[str, Output] | None) -> Node:
    """Parse an event, and check it as far as the outputs are known."""
    tree = parse_formula(text)
    values = inputs.arguments(inputs.medians())
    shapes_are_known = outputs is not None or "[" not in text
    if outputs is None:  # only a run can tell, so any other name is taken for a scalar output
        outputs = {name: Output() for name in tree.names() if name not in {*values, *CONSTANTS}}
    values |= {name: np.ones((1, _TRIAL_LENGTH) if output.series else 1) for name, output in outputs.items()}
    check_categories(tree, inputs)
    for comparison in _comparisons(tree):
        if comparison.kind != "compare":
            raise StudyError("an event is a comparison, such as sag > 2.5, or several joined by 'and' and 'or'")
        if shapes_are_known and evaluate(comparison, values, 1).ndim > 1:
            raise StudyError("this compares a whole series or vector; take one number of it, as in max(curve) > 3")
    return tree


def _comparisons(node: Node) -> list[Node]:
    """The terms that `and`, `or` and `not` join."""
    if node.kind not in ("and", "or", "not"):
        return [node]
    return [leaf for part in node.parts for leaf in _comparisons(part)]


@dataclass(frozen=True)
class Closest:
    """The run that came nearest to the limit."""

    margin: float
    point: Array
    outputs: dict[str, float]
    """The scalar outputs that the event names."""


@dataclass(frozen=True)
class Probed:
    """The first runs of a search for other regions: the origin and then the probes, (n, d), and their margins (n,)."""

    points: Array
    margins: Array
    radius: float


class LimitState:
    """The margin as a function: called on points (n, d) of normal space, it runs the model and returns margins (n,).

    It counts the model's calls, and never makes more than ``budget``.
    """

    def __init__(
        self,
        event: Node,
        inputs: Inputs,
        model: Model,
        budget: int,
        failed_is_event: bool = True,
        batch: int | None = None,
    ) -> None:
        self.event, self.inputs, self.model, self.budget = event, inputs, model, budget
        self.batch = batch
        """The study's, if it has one."""
        self.recall = model.recall
        self.dimension = inputs.dimension
        self.from_normal: Callable[[Array], Array] = inputs.from_normal
        self.failed_margin = np.inf if failed_is_event else -np.inf
        self.calls = self.failed = 0
        self.failed_far_out = 0
        """Of the failed runs, those that only looked for other regions, far from any likely input."""
        self.reserve = 0
        """Calls that a method leaves for the checks after it. It still sizes its samples by ``left``, and cuts the
        last one short, so that its points are the same with and without checks."""
        self.probed: Probed | None = None
        """Set by a method that has run the checks' probes in its own last round."""
        self.seed: int | None = None
        """If set, the runs of a stochastic model share their random numbers."""
        self.between_printed = False
        """Whether to put the limit halfway between two values that the solver can print, where it truly lies."""
        self.lowest, self.highest = np.inf, -np.inf
        """The range of the margins so far."""
        self.closest: Closest | None = None
        self.last_runs: Runs | None = None
        """The last batch's outputs."""
        self.warnings: list[str] = []
        self._comparisons: dict[tuple[int, ...], _Comparison] = {}
        """Each inequality met so far, by its path from the root of the event."""
        self._whole: LimitState | None = None
        """For a stratum's limit state: that of the whole law."""

    def within(self, stratum: Stratum) -> LimitState:
        """The same event in a stratum's own normal space. Its calls count here too; give it a ``budget``."""
        part = LimitState(self.event, self.inputs, self.model, 0, self.failed_margin > 0, self.batch)
        part.dimension = len(stratum.free)
        part.from_normal = stratum.from_normal
        part._whole = self
        # These two are shared, so that margins have one scale in all strata, and each warning comes once.
        part._comparisons = self._comparisons
        part.warnings = self.warnings
        return part

    def share_seed(self, rng: Rng) -> None:
        """Give all the runs that follow one seed, until ``seed`` is set to None."""
        self.seed = int(rng.integers(1, _SEEDS))

    @property
    def is_stratum(self) -> bool:
        return self._whole is not None

    @property
    def left(self) -> int:
        return self.budget - self.calls

    @property
    def spendable(self) -> int:
        """The calls that are left, less the reserve."""
        return max(0, self.left - self.reserve)

    @property
    def is_simple(self) -> bool:
        """Whether the margin is one side of a comparison minus the other, in their own unit."""
        return self.event.kind == "compare" and self.event.value in (("<",), ("<=",), (">",), (">=",))

    def printed_step(self, counts_too: bool = True, however_few: bool = False) -> float:
        """The step in the margin between two values that the solver can print; 0 if it prints all their digits.

        Without ``counts_too``, small whole numbers are taken for exact counts.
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
        self.calls += len(points)
        self.last_runs = runs
        self.lowest, self.highest = min(self.lowest, margins.min()), max(self.highest, margins.max())
        row = np.abs(margins).argmin()
        if abs(margins[row]) < (abs(self.closest.margin) if self.closest else np.inf):
            outputs = {name: float(runs.scalars[name][row]) for name in self.event.names() if name in runs.scalars}
            self.closest = Closest(float(margins[row]), points[row].copy(), outputs)

    def margins(self, points: Array, runs: Runs) -> Array:
        """The margins of runs that have been made. A run in which the event has no value counts as failed."""
        margins = np.full(len(points), np.nan)
        if runs.ok.any():
            terms = SeriesTerms(self.inputs.arguments(points), runs)
            tree = terms.replaced(self.event)
            truth = evaluate(tree, terms.values, len(points))
            if truth.ndim > 1:
                raise StepError("the event compares a whole series; take one number of it, as in max(curve) > 3")
            self._note_series_warnings(terms, truth[runs.ok])
            distance = np.nan_to_num(self._margin(tree, terms.values, len(points)))
            distance = np.clip(distance, -_LARGEST_MARGIN, _LARGEST_MARGIN)
            margins = np.where(truth > 0, np.maximum(distance, 0), np.minimum(distance, _JUST_SAFE))
            margins[np.isnan(truth) | ~runs.ok] = np.nan
        self.failed += int(np.isnan(margins).sum())
        return np.where(np.isnan(margins), self.failed_margin, margins)

    def _note_series_warnings(self, terms: SeriesTerms, truth: Array) -> None:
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
        """The margin of a part of the event, as in the table above. ``place`` is its path from the root."""
        if node.kind != "compare":
            parts = [self._margin(part, values, size, (*place, index)) for index, part in enumerate(node.parts)]
            if node.kind == "not":
                return -parts[0]
            return reduce(np.fmin if node.kind == "and" else np.fmax, parts)
        gaps = []  # one for each link of a chain such as a < b < c
        for index, (operator, left, right) in enumerate(zip(node.value, node.parts, node.parts[1:], strict=False)):
            if operator in ("==", "!="):
                holds = evaluate(Node("compare", (operator,), (left, right)), values, size)  # 1, 0 or NaN
                gaps.append(_EQUALITY_MARGIN * (2 * holds - 1))
                continue
            higher, lower = (left, right) if ">" in operator else (right, left)
            high, low = evaluate(higher, values, size), evaluate(lower, values, size)
            if (*place, index) not in self._comparisons:
                self._comparisons[*place, index] = _Comparison(high - low, self.is_simple)
            comparison = self._comparisons[*place, index]
            gaps.append(comparison.margin(high, low, "=" in operator, self.between_printed))
        return reduce(np.minimum, gaps)


class _Comparison:
    """One inequality of an event, as ``high`` > ``low``."""

    def __init__(self, first_gaps: Array, is_alone: bool) -> None:
        """Outputs come in any unit, so among several comparisons each is scaled by the spread of its first gaps."""
        self.spread = _spread(first_gaps[np.isfinite(first_gaps)])
        self.scale = self.spread if self.spread and not is_alone else 1.0
        self._high, self._low = PrintedValues(), PrintedValues()

    @property
    def sides(self) -> list[PrintedValues]:
        """Those that vary; or, while neither does, both."""
        return [side for side in (self._high, self._low) if len(side.values) > 1] or [self._high, self._low]

    def margin(self, high: Array, low: Array, or_equal: bool, between_printed: bool) -> Array:
        gaps = high - low
        self._high.see(high, gaps)
        self._low.see(low, gaps)
        if between_printed:
            gaps = gaps - self._true_limit(or_equal)
        return gaps / self.scale

    def _true_limit(self, or_equal: bool) -> float:
        """The gap at which the unrounded output meets the limit, if a rounded one is compared with a constant.

        The gaps then lie on a lattice. The limit is half a step under its first point at which the inequality holds.
        """
        if len(self.sides) != 1:
            return 0.0
        (output,) = self.sides
        step = output.step()
        if step <= _COARSE * self.spread:
            return 0.0
        offset = -self._low.at_limit if output is self._high else self._high.at_limit
        first = round(offset / step % 1, _LATTICE_DIGITS) % 1 * step
        if first == 0 and not or_equal:
            first = step
        return first - step / 2


def _spread(values: Array) -> float:
    """A robust standard deviation; or the range, if most of the values are equal."""
    if not values.size:
        return 0.0
    upper, lower = np.quantile(values, _ONE_DEVIATION)
    return (upper - lower) / 2 or np.ptp(values)


def finite_margins(margins: Array) -> Array:
    """Margins that a regression can take: a failed run's lies among the outermost, and clearly on its own side of 0."""
    known = margins[np.isfinite(margins)]
    if len(known) == len(margins) or not known.size:
        return np.nan_to_num(margins, posinf=1, neginf=-1)
    clear = _FAILED_DEVIATIONS * (known.std() or 1)  # equal margins have no scale
    low, high = np.quantile(known, _FAILED_QUANTILES)
    return np.nan_to_num(margins, posinf=max(high, clear), neginf=min(low, -clear))
