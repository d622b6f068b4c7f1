"""FORM and SORM: the limit as a plane at the design point, or with Hohenbichler's correction for its curvature."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import log_ndtr, ndtr

from uqflow.errors import StepError, StudyError
from uqflow.methods import charts
from uqflow.methods.base import Context, Forecast, Plan
from uqflow.methods.rare_events.estimate import PROBES, Estimate, by_importance
from uqflow.methods.rare_events.event import LimitState
from uqflow.methods.rare_events.form.design_point import DesignPoint, curvatures, search
from uqflow.methods.rare_events.form.line_check import FEWEST_LINES, TOLERANCE, Surface, check_by_lines, ends_beyond
from uqflow.methods.rare_events.other_regions import find_other_region, negligible_beside
from uqflow.methods.rare_events.rare_event import RareEvent, RareEventResult
from uqflow.numerics.arrays import Array, Rng
from uqflow.numerics.mixtures import Gaussian, Mixture
from uqflow.options import Count
from uqflow.report.views import Section
from uqflow.wording import count, number, percent

_NEAR = 0.05
"""A run came near the limit if it was within this share of the range of all the runs' margins."""
_SAME_SEED_REPEATS, _OWN_SEED_REPEATS = 4, 60
_FEWEST_CHECKS = FEWEST_LINES + 8
"""With fewer runs left than this, neither the surface nor the space around it is checked to any purpose."""
_FAILING_DRAWS = 1000
_FAR_ABOVE, _ROUGH = 2, 0.1
"""A sampled probability over this multiple of the approximation, with a cv over this, rests on a few heavy weights."""
_LARGEST_INDEX = 38
"""Beyond it a probability is under the least double: the search has met a flat spot, not a limit."""


class Form(RareEvent):
    """Finds the likeliest failing point and takes the limit there for a plane. It costs a few runs an input, and
    has no interval unless `size` adds importance sampling."""

    needs_checks = False

    size: Count | None = None
    """Runs of importance sampling around the design point, which correct the approximation and give an interval."""

    def _extra(self, dimension: int) -> int:
        return (self.size or 0) + min(PROBES, 2 * dimension)

    def calls(self, dimension: int) -> int:
        return self.budget or 30 * (2 * dimension + 5) + self._extra(dimension)

    def least_budget(self, dimension: int) -> int:
        return 2 * (2 * dimension + 5) + self._extra(dimension)

    def plan(self, plan: Plan) -> Forecast:
        if discrete := [variable.name for variable in plan.inputs.variables if variable.law.discrete]:
            raise StudyError(f"there is no slope along {discrete[0]}, which is discrete; use auto or subset")
        return super().plan(plan)

    def curvatures(self, limit: LimitState, at: DesignPoint) -> tuple[Array, Array]:
        """The limit's principal curvatures, and their directions as rows. A plane has none."""
        return np.empty(0), np.empty((0, limit.dimension))

    def estimate(self, limit: LimitState, rng: Rng) -> Estimate:
        left_over = _share_seed(limit, rng) if limit.model.stochastic else 0.0
        at = search(limit, self._extra(limit.dimension), left_over, rng)
        is_out_of_reach = not _came_near(limit) or abs(at.index) > _LARGEST_INDEX
        if not at.found and is_out_of_reach and not self.size:
            return _no_estimate(limit)
        bends, axes = self.curvatures(limit, at)
        limit.seed, noise = None, 0.0
        if limit.model.stochastic:
            at, noise = _with_own_seeds(limit, at, min(_OWN_SEED_REPEATS, (limit.left - (self.size or 0)) // 3))
        found, surface, near = _approximate(at, bends, axes, noise)
        details = found.details | _describe(limit, at) | {"approximation": found.probability}
        if self.size:
            found = _sampled(limit, near, found.probability, self.size, rng)
        elif not at.found:
            found.problems.append("the search did not settle on a design point; raise the budget, or use auto")
        elif not found.problems:
            _check(limit, found, surface, noise, rng)
        found.details |= details
        if not at.found and not _came_near(limit):
            found.details |= _no_estimate(limit).details
        return found

    def show(self, result: RareEventResult, context: Context, section: Section) -> None:
        super().show(result, context, section)
        details = result.details
        if details["index"] is None:
            values = details["closest"]["outputs"]
            if reached := ", ".join(f"{name} = {context.amount(name, value)}" for name, value in values.items()):
                section.answer(f"The closest run had {reached}.")
            section.table("The closest run", ["input", "value"], details["closest"]["inputs"].items(), brief=True)
            return
        section.answer(f"The reliability index is {details['index']:.4g}.")
        if check := details.get("check"):
            section.note(
                f"An approximation has no interval. {count(check['runs'], 'run')} along the limit put the probability "
                f"near {number(check['probability'], 3)}; add 'size' for an interval."
            )
        rows = [[name, details["design_point"][name], share] for name, share in details["importance"].items()]
        section.table(
            "The design point", ["input", "value", "importance"], sorted(rows, key=lambda row: -row[2]), brief=True
        )
        shares = {"": (np.array(list(details["importance"].values())), None)}
        section.figure(
            "importance", "The importance factors.", [charts.ranked_bars(context.inputs.names, "share", shares)]
        )


class Sorm(Form):
    """FORM, corrected for the limit's curvature at the design point, for inputs * (inputs - 1) more runs."""

    def _extra(self, dimension: int) -> int:
        return super()._extra(dimension) + dimension * (dimension - 1)

    def curvatures(self, limit: LimitState, at: DesignPoint) -> tuple[Array, Array]:
        return curvatures(limit, at) if limit.dimension > 1 else super().curvatures(limit, at)


def _repeats(limit: LimitState, point: Array, size: int) -> Array:
    margins = limit(np.tile(point, (size, 1)))
    if not np.isfinite(margins).all():
        raise StepError("a run failed while the solver's noise was being measured; use subset")
    return margins


def _share_seed(limit: LimitState, rng: Rng) -> float:
    """Give the runs that follow one seed, and return the standard deviation that is left between them."""
    limit.seed = int(rng.integers(1, 2**29))
    margins = _repeats(limit, np.zeros(limit.dimension), _SAME_SEED_REPEATS)
    return float((margins - margins[0]).std(ddof=1))


def _with_own_seeds(limit: LimitState, at: DesignPoint, size: int) -> tuple[DesignPoint, float]:
    """The design point with its mean margin over seeds, and the noise's standard deviation there."""
    if size < _SAME_SEED_REPEATS:
        raise StepError("no runs are left to measure the solver's noise; raise the budget, or use auto")
    margins = _repeats(limit, at.point, size)
    return replace(at, margin=float(margins.mean())), float((margins - margins[0]).std(ddof=1))


def _came_near(limit: LimitState) -> bool:
    if limit.lowest < 0 <= limit.highest and np.isfinite([limit.lowest, limit.highest]).all():
        return True
    return limit.closest is not None and abs(limit.closest.margin) < _NEAR * (limit.highest - limit.lowest) < np.inf


def _no_estimate(limit: LimitState) -> Estimate:
    """The tangent at a point far from the limit says nothing of where the limit is."""
    assert limit.closest is not None
    found = Estimate(np.nan, np.nan, None, np.empty((0, limit.dimension)), np.empty(0), np.empty(0))
    found.problems.append(
        "the search found no design point, and no run came near the limit. The limit may be out of reach, or the "
        "output too rough to follow; use auto or subset"
    )
    closest = {"inputs": limit.inputs.describe(limit.closest.point), "outputs": limit.closest.outputs}
    found.details = {"index": None, "design_point": None, "importance": None, "approximation": None, "closest": closest}
    return found


def _approximate(at: DesignPoint, bends: Array, axes: Array, noise: float) -> tuple[Estimate, Surface, Gaussian]:
    """The estimate, the surface that it takes for the limit, and a proposal for sampling around it.

    A solver's noise counts as one more normal input. The limit is then nearer, and flatter, by the factor
    slope / sqrt(slope^2 + noise^2). With psi = phi(index) / Phi(-index), Hohenbichler's probability is
    Phi(-index) / sqrt(prod(1 + psi curvature)).
    """
    shrink = at.slope / np.hypot(at.slope, noise)
    index = at.index * shrink
    side, beyond = np.sign(index) or 1, float(ndtr(-abs(index)))
    psi = np.exp(-(index**2) / 2 - log_ndtr(-abs(index))) / np.sqrt(2 * np.pi)
    factors = 1 + side * bends * shrink * psi
    probability = float(ndtr(-index))
    found = Estimate(probability, np.nan, None, at.point[None], np.zeros(1), np.array([probability]))
    found.decay = psi * beyond / max(probability, 1e-300) * shrink / at.slope
    found.details = {"index": index}
    if noise:
        found.details["noise_share"] = 1 - shrink**2
    if len(bends):
        found.details |= {"form": probability, "curvatures": bends}
        if factors.min() < 0.1:
            found.problems.append("the limit curves too much toward the origin for this correction; use auto")
        else:
            beyond = min(1.0, float(beyond / np.sqrt(factors).prod()))
            found.probability = beyond if side > 0 else 1 - beyond
    variances = 1 / np.maximum(factors, 0.3) if side > 0 else np.ones(len(bends))
    near = Gaussian(index * shrink * at.direction, variances, axes) if side > 0 else Gaussian.at(0 * at.point)
    return found, Surface(at.direction, at.index, at.slope, bends, axes, variances), near


def _describe(limit: LimitState, at: DesignPoint) -> dict[str, Any]:
    scores = limit.inputs.couple(at.direction[None] * max(abs(at.index), 1e-6))[0]
    return {
        "design_point": limit.inputs.describe(limit.inputs.from_normal(at.point[None])[0]),
        "importance": dict(zip(limit.inputs.names, scores**2 / (scores**2).sum(), strict=True)),
    }


def _look_around(limit: LimitState, found: Estimate, counted: Estimate, negligible: float, rng: Rng) -> None:
    """``counted`` holds weighted points of the region that the estimate covers."""
    if region := find_other_region(limit, counted, negligible, rng):
        found.problems.append(region.problem(limit))


def _sampled(limit: LimitState, near: Gaussian, approximation: float, size: int, rng: Rng) -> Estimate:
    """By importance sampling around the design point."""
    proposal = Mixture.of((0.7, Mixture([near], [1])), (0.3, Mixture([near.widened(floor=1)], [1])))
    points = proposal.sample(size, rng)
    found = by_importance(points, limit(points), proposal.log_ratio(points))
    if found.probability > _FAR_ABOVE * approximation and found.cv > _ROUGH and not found.problems:
        found.problems.append(
            "much of the probability lies away from the design point, where few of the runs go; raise 'size', or use "
            "auto"
        )
    _look_around(limit, found, found, negligible_beside(found.probability, found.cv), rng)
    return found


def _check(limit: LimitState, found: Estimate, surface: Surface, noise: float, rng: Rng) -> None:
    """Warn unless runs along the surface confirm the approximation, and probes find no other region."""
    if limit.left < _FEWEST_CHECKS:
        found.warnings.append("No runs were left to check this approximation, which can be far off; raise the budget.")
        return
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
    found.details["check"] = {"runs": check.runs, "probability": check.probability}
    points, shares = surface.draw_failing(_FAILING_DRAWS, rng)
    counted = replace(found, points=points, weights=found.probability * shares)
    _look_around(limit, found, counted, TOLERANCE / 2 * found.probability, rng)
    if check.confirms(found.probability):
        return
    cause = "the solver's noise or the shape of the limit" if noise else "the shape of the limit"
    verdict = "is off" if check.refutes(found.probability) else "may be off"
    found.warnings.append(
        f"This approximation {verdict} by over {percent(TOLERANCE)}, because of {cause}: {count(check.runs, 'run')} "
        f"along it give roughly {number(check.probability, 2)}. Add 'size' to correct it by sampling, or use auto."
    )
