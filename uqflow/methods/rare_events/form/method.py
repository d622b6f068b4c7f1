"""The FORM and SORM steps: find the design point, approximate the probability there, and then check or correct it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from uqflow.errors import StepError, StudyError
from uqflow.methods import charts
from uqflow.methods.base import Context, Forecast, Plan
from uqflow.methods.batches import Rounds
from uqflow.methods.rare_events.details import Approximation, ClosestRun, SurfaceCheck
from uqflow.methods.rare_events.estimate import Estimate, by_importance
from uqflow.methods.rare_events.event import LimitState
from uqflow.methods.rare_events.form.approximation import Approximated, approximate
from uqflow.methods.rare_events.form.design_point import (
    Curvatures,
    DesignPoint,
    iteration_runs,
    looks_ahead,
    measure_curvatures,
    search,
)
from uqflow.methods.rare_events.form.line_check import FEWEST_LINES, TOLERANCE, check_by_lines, ends_beyond
from uqflow.methods.rare_events.other_regions import find_other_region, negligible_beside
from uqflow.methods.rare_events.rare_event import RareEvent
from uqflow.methods.rare_events.result import RareEventResult
from uqflow.numerics.arrays import Array, Rng
from uqflow.numerics.mixtures import Mixture
from uqflow.options import Count
from uqflow.report.views import Section
from uqflow.wording import count, number, percent

_DEFAULT_ITERATIONS, _FEWEST_ITERATIONS = 30, 2
"""What a budget pays for. A plane needs two: to reach it, and to confirm. What a search leaves goes to checks."""
_USUAL_ITERATIONS = 4
"""For forecasts: the moves to the design point of a mildly curved limit."""
_MOST_KEPT_FOR_CHECKS = 16
"""The search leaves two runs for each input, up to this many."""
_FEWEST_CHECKS = 2 * FEWEST_LINES
"""The lines get half of what is left. With fewer runs, neither they nor the probes can show anything."""
_NEAR = 0.05
"""A run came near the limit if it was within this share of the range of all the runs' margins."""
_LARGEST_INDEX = 38
"""Beyond it a probability is under the least double: the search has met a flat spot, not a limit."""
_SAME_SEED_REPEATS, _OWN_SEED_REPEATS, _NOISE_DIVISOR = 4, 60, 3
"""A few repeats show whether a solver obeys its seed. 60 give its noise to 9%, but take at most a third of the runs
that are left."""
_FAILING_DRAWS = 1000
"""They cost no run, and tell the search for other regions where the approximation puts its probability."""
_FITTED_SHARE, _DEFENSIVE_SHARE = 0.7, 0.3
"""Of the sample: the latter has no variance under 1, which bounds the weights if the curvatures mislead."""
_FAR_ABOVE, _ROUGH = 2, 0.1
"""A sampled probability over this multiple of the approximation, with a cv over this, rests on a few heavy weights."""
_LEAST_DISTANCE = 1e-6
"""A design point at the origin has no direction, so its importance factors are taken this far along the gradient."""


class Form(RareEvent):
    """Finds the likeliest failing point and takes the limit there for a plane. It costs a few runs an input, and
    has no interval unless `size` adds importance sampling."""

    needs_checks = False

    size: Count | None = None
    """Runs of importance sampling around the design point, which correct the approximation and give an interval."""

    def _runs_after_search(self, dimension: int) -> int:
        return (self.size or 0) + min(_MOST_KEPT_FOR_CHECKS, 2 * dimension)

    def calls(self, dimension: int) -> int:
        return self.budget or _DEFAULT_ITERATIONS * iteration_runs(dimension) + self._runs_after_search(dimension)

    def least_budget(self, dimension: int) -> int:
        return _FEWEST_ITERATIONS * iteration_runs(dimension) + self._runs_after_search(dimension)

    def plan(self, plan: Plan) -> Forecast:
        if discrete := [variable.name for variable in plan.inputs.variables if variable.law.discrete]:
            raise StudyError(f"there is no slope along {discrete[0]}, which is discrete; use auto or subset")
        return super().plan(plan)

    def rounds(self, dimension: int, budget: int, batch: int | None) -> Rounds:
        """The first gradient, the iterations, and then the sample and the probes, or else three rounds of checks."""
        moves = min(_USUAL_ITERATIONS, budget // iteration_runs(dimension) - 1)
        per_move = 1 if looks_ahead(dimension, batch) else 2
        return Rounds(1 + moves * per_move + (2 if self.size else 3), iteration_runs(dimension) // per_move)

    def curvatures(self, limit: LimitState, at: DesignPoint) -> Curvatures:
        return Curvatures.of_plane(limit.dimension)

    def estimate(self, limit: LimitState, rng: Rng) -> Estimate:
        # A stochastic solver is searched with one seed, which makes it a smooth function if it obeys that seed.
        noise_with_one_seed = _noise_with_one_seed(limit, rng) if limit.model.stochastic else 0.0
        at = search(limit, self._runs_after_search(limit.dimension), noise_with_one_seed, rng)
        is_out_of_reach = not _came_near(limit) or abs(at.index) > _LARGEST_INDEX
        if not at.converged and is_out_of_reach and not self.size:
            return _no_estimate(limit)
        curvatures = self.curvatures(limit, at)
        limit.seed = None
        noise = 0.0
        if limit.model.stochastic:
            repeats = min(_OWN_SEED_REPEATS, (limit.left - (self.size or 0)) // _NOISE_DIVISOR)
            at, noise = _with_own_seeds(limit, at, repeats)

        approximated = approximate(at, curvatures, noise)
        found, summary = approximated.found, approximated.summary
        if self.size:
            found = _sampled(limit, approximated, self.size, rng)
        elif not at.converged:
            found.problems.append("the search did not settle on a design point; raise the budget, or use auto")
        elif not found.problems:
            summary.check = _check(limit, approximated, noise, rng)

        if at.converged or _came_near(limit):
            found.details.approximation = _with_design_point(summary, limit, at)
        else:
            found.details.approximation = replace(summary, index=None, probability=None, closest=_closest_run(limit))
        return found

    def show(self, result: RareEventResult, context: Context, section: Section) -> None:
        super().show(result, context, section)
        summary = result.estimate.details.approximation
        assert summary is not None
        if summary.closest:
            _show_closest_run(summary.closest, context, section)
        else:
            _show_design_point(summary, context, section)


class Sorm(Form):
    """FORM, corrected for the limit's curvature at the design point, for inputs * (inputs - 1) more runs."""

    def _runs_after_search(self, dimension: int) -> int:
        return super()._runs_after_search(dimension) + dimension * (dimension - 1)

    def rounds(self, dimension: int, budget: int, batch: int | None) -> Rounds:
        of_form = super().rounds(dimension, budget, batch)
        return of_form._replace(number=of_form.number + 1)

    def curvatures(self, limit: LimitState, at: DesignPoint) -> Curvatures:
        return measure_curvatures(limit, at) if limit.dimension > 1 else super().curvatures(limit, at)


def _repeat(limit: LimitState, point: Array, size: int) -> tuple[float, float]:
    """The mean and standard deviation of the margin over runs at one point."""
    margins = limit(np.tile(point, (size, 1)))
    if not np.isfinite(margins).all():
        raise StepError("a run failed while the solver's noise was being measured; use subset")
    return float(margins.mean()), float((margins - margins[0]).std(ddof=1))  # exactly 0 if they are all equal


def _noise_with_one_seed(limit: LimitState, rng: Rng) -> float:
    """Give the runs that follow one seed, and return the standard deviation that is left between them."""
    limit.share_seed(rng)
    _, noise = _repeat(limit, np.zeros(limit.dimension), _SAME_SEED_REPEATS)
    return noise


def _with_own_seeds(limit: LimitState, at: DesignPoint, repeats: int) -> tuple[DesignPoint, float]:
    """The design point with its mean margin over seeds, and the noise's standard deviation there."""
    if repeats < _SAME_SEED_REPEATS:
        raise StepError("no runs are left to measure the solver's noise; raise the budget, or use auto")
    margin, noise = _repeat(limit, at.point, repeats)
    return replace(at, margin=margin), noise


def _came_near(limit: LimitState) -> bool:
    """Whether the runs so far lie on both sides of the limit, or one lies close to it. Failed runs leave no scale."""
    if limit.closest is None or not np.isfinite([limit.lowest, limit.highest]).all():
        return False
    span = limit.highest - limit.lowest
    return bool(limit.lowest < 0 <= limit.highest or abs(limit.closest.margin) < _NEAR * span)


def _closest_run(limit: LimitState) -> ClosestRun:
    assert limit.closest is not None
    return ClosestRun(limit.inputs.describe(limit.closest.point), limit.closest.outputs)


def _no_estimate(limit: LimitState) -> Estimate:
    """The tangent at a point far from the limit says nothing of where the limit is."""
    found = Estimate.without_points(np.nan, limit.dimension)
    found.problems.append(
        "the search found no design point, and no run came near the limit. The limit may be out of reach, or the "
        "output too rough to follow; use auto or subset"
    )
    found.details.approximation = Approximation(closest=_closest_run(limit))
    return found


def _with_design_point(summary: Approximation, limit: LimitState, at: DesignPoint) -> Approximation:
    """Add the inputs' values there, and their importance factors: each one's share of the squared normal scores."""
    inputs = limit.inputs
    scores = inputs.couple(at.direction[None] * max(abs(at.index), _LEAST_DISTANCE))[0]
    return replace(
        summary,
        design_point=inputs.describe(inputs.from_normal(at.point[None])[0]),
        importance=dict(zip(inputs.names, scores**2 / (scores**2).sum(), strict=True)),
    )


def _sampled(limit: LimitState, approximated: Approximated, size: int, rng: Rng) -> Estimate:
    """The estimate by importance sampling around the design point."""
    fitted = Mixture.single(approximated.proposal)
    proposal = Mixture.of((_FITTED_SHARE, fitted), (_DEFENSIVE_SHARE, fitted.widened(floor=1)))
    points = proposal.sample(size, rng)
    found = by_importance(points, limit(points), proposal.log_ratio(points))
    if found.probability > _FAR_ABOVE * approximated.found.probability and found.cv > _ROUGH and not found.problems:
        found.problems.append(
            "much of the probability lies away from the design point, where few of the runs go; raise 'size', or use "
            "auto"
        )
    if region := find_other_region(limit, found, negligible_beside(found.probability, found.cv), rng):
        found.problems.append(region.problem(limit))
    return found


def _check(limit: LimitState, approximated: Approximated, noise: float, rng: Rng) -> SurfaceCheck | None:
    """Add warnings to the estimate, unless runs along the surface confirm it and probes find no other region."""
    found, surface = approximated.found, approximated.surface
    if limit.left < _FEWEST_CHECKS:
        found.warnings.append("No runs were left to check this approximation, which can be far off; raise the budget.")
        return None
    if limit.model.stochastic:
        found.warnings.append(
            "This takes the solver's noise for normal, and so few runs cannot show its tail: occasional spikes would "
            "make it far too low. Use subset or auto."
        )
    elif ends_beyond(limit, surface):
        found.warnings.append(
            "The event ends a little past the design point, as a band or a peak does, so this approximation is too "
            "high. Add 'size' to correct it by sampling, or use auto."
        )

    check = check_by_lines(limit, surface, found.probability, limit.left // 2, rng)
    if not check.confirms(found.probability):
        cause = "the solver's noise or the shape of the limit" if noise else "the shape of the limit"
        verdict = "is off" if check.refutes(found.probability) else "may be off"
        found.warnings.append(
            f"This approximation {verdict} by over {percent(TOLERANCE)}, because of {cause}: "
            f"{count(check.runs, 'run')} along it give roughly {number(check.probability, 2)}. Add 'size' to correct "
            "it by sampling, or use auto."
        )

    # The search for other regions needs to know where this one's probability lies, which one point does not show.
    points, shares = surface.draw_failing(_FAILING_DRAWS, rng)
    spread_out = replace(found, points=points, weights=found.probability * shares)
    if region := find_other_region(limit, spread_out, TOLERANCE / 2 * found.probability, rng):
        found.problems.append(region.problem(limit))
    return SurfaceCheck(check.runs, check.probability)


def _show_closest_run(closest: ClosestRun, context: Context, section: Section) -> None:
    if closest.outputs:
        values = ", ".join(f"{name} = {context.amount(name, value)}" for name, value in closest.outputs.items())
        section.answer(f"The closest run had {values}.")
    section.table("The closest run", ["input", "value"], closest.inputs.items(), brief=True)


def _show_design_point(summary: Approximation, context: Context, section: Section) -> None:
    values, importance = summary.design_point or {}, summary.importance or {}
    section.answer(f"The reliability index is {summary.index:.4g}.")
    if summary.check:
        section.note(
            f"An approximation has no interval. {count(summary.check.runs, 'run')} along the limit put the probability "
            f"near {number(summary.check.probability, 3)}; add 'size' for an interval."
        )
    ranked = sorted(importance, key=lambda name: -importance[name])
    rows = [[name, values[name], importance[name]] for name in ranked]
    section.table("The design point", ["input", "value", "importance"], rows, brief=True)
    panel = charts.ranked_bars(context.inputs.names, "share", {"": (np.array(list(importance.values())), None)})
    section.figure("importance", "The importance factors.", [panel])
