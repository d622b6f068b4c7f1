"""Morris's screening by elementary effects [R-sensitivity-Morris], in a radial design.

Each block is a base point of a Latin hypercube, and that point with each input moved in turn. If a move takes an input
from the probability u to u', its elementary effect is

    e = (y after the move - y at the base) / (u' - u).

Over the blocks, mu is the mean of e, mu_star that of |e|, and sigma the standard deviation of e.

The moves are uqflow's own. Morris's fixed grid with a fixed step is blind to whatever lies between its values or
repeats at its step. So here moves vary in length, and every value of a discrete input is moved to.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Annotated, NamedTuple

import numpy as np
from numpy.ma import MaskedArray
from pydantic import Field
from scipy.special import stdtrit

from uqflow.errors import StudyError
from uqflow.inputs.law import Law
from uqflow.inputs.rare_values import states
from uqflow.methods.base import Context, Forecast, Method, ModelStep, OutputName, Plan, Quantity
from uqflow.methods.blind_spots import unseen_states
from uqflow.methods.sample import require_a_success, scalars_of
from uqflow.methods.sensitivity import indices
from uqflow.methods.sensitivity.blocks import CONSTANT_SPAN, Layout, constant_warning, run_blocks
from uqflow.methods.sensitivity.figures import show_indices
from uqflow.methods.sensitivity.indices import Fields, SensitivityResult
from uqflow.numerics.arrays import NEAR_ZERO, Array, Rng
from uqflow.options import Count
from uqflow.report.views import Panel, Section
from uqflow.wording import count, number

FAR_TAIL = 0.001
"""Each input is moved once to this probability from either end, so that an effect in a tail is not an exact zero."""
SHORTEST_MOVES = (0.1, 0.25)
"""The range of the least move, in probability. Shorter ones magnify jumps and noise; with a longer least move, all
would be near one half, and miss an effect of that period."""
UNSETTLED = 0.4
"""An interval is vague if its half-width is over this share of the largest mu_star. Inputs that are close to each other
overlap at any size, so only an overlap with a vague interval brings a warning."""
LOUD_NOISE = 0.15
"""The share of the largest mu_star that noise alone may give an input. It then mimics 2% of the leader's variance."""

# These limits keep the figure legible.
_MOST_PLANES = 6
_MOST_NAMED = 8
_LEAST_NAMED = 0.05
"""An input under this share of the largest mu_star is drawn without its name."""


@dataclass(frozen=True)
class Moves:
    """The moves of one input. Each array has a value for each block."""

    start: Array
    end: Array
    length: Array
    """What the change in the output is divided by, to give the elementary effect. It is negative for a move down."""
    is_discrete: bool = False


def _stratified(size: int, rng: Rng) -> Array:
    """One column of a Latin hypercube."""
    return (rng.permutation(size) + rng.random(size)) / size


def _continuous_moves(law: Law, size: int, shortest: float, rng: Rng) -> Moves:
    """Moves of at least ``shortest`` in probability. One that passes 1 goes on from 0, so that the ends are uniform."""
    start = _stratified(size, rng)
    end = (start + shortest + (1 - 2 * shortest) * _stratified(size, rng)) % 1
    # The two outermost ends go on into the tails, unless that would shorten their moves.
    highest, lowest = end.argmax(), end.argmin()
    if end[highest] > start[highest]:
        end[highest] = max(end[highest], 1 - FAR_TAIL)
    if end[lowest] < start[lowest]:
        end[lowest] = min(end[lowest], FAR_TAIL)
    return Moves(law.from_unit(start), law.from_unit(end), end - start)


def _discrete_moves(values: Array, probabilities: Array, size: int, rng: Rng) -> Moves:
    """Moves from a value j, drawn from the law, to another value k. Each of the m values has its turn as k.

    The variance along the input is the sum over the pairs of p_j p_k (y_j - y_k)^2. A pair is drawn with a chance of
    about (p_j + p_k) / (m - 1), so with w = p_j p_k (m - 1) / (p_j + p_k), w (y_j - y_k)^2 estimates that variance.
    A uniform input has the variance 1 / 12. So if an effect is the change times sqrt(12 w), its root mean square is
    the slope along a uniform input that brings the same variance, and the two kinds of input can be ranked together.
    """
    m = len(values)
    start = np.searchsorted(np.cumsum(probabilities)[:-1], _stratified(size, rng), side="right")
    # Each move goes to the least visited other value. Being a start counts as one visit, and fractions break ties.
    is_a_start = np.bincount(start, minlength=m).clip(max=1)
    visits = is_a_start + rng.random(m) / 2
    end = np.empty(size, dtype=int)
    for block, own in enumerate(start):
        end[block] = np.where(np.arange(m) == own, np.inf, visits).argmin()
        visits[end[block]] += 1
    p_start, p_end = probabilities[start], probabilities[end]
    weight = p_start * p_end * (m - 1) / (p_start + p_end)
    return Moves(values[start], values[end], np.sign(end - start) / np.sqrt(12 * weight), is_discrete=True)


class _Screening(NamedTuple):
    """What the effects say of each of d inputs, or NaN if failures leave too few. Fields are keys of the result."""

    mu: Array
    mu_star: Array
    sigma: Array
    mu_star_interval: Array
    """With shape (d, 2)."""


def _screening(effects: MaskedArray, is_discrete: Array) -> _Screening:
    """From the (blocks, d) effects, which are masked where a run failed.

    mu_star is the mean of |e|^p, to the power 1 / p. p is 1, but 2 for a discrete input, as ``_discrete_moves`` needs.
    """
    powers = np.where(is_discrete, 2, 1)
    sizes = abs(effects) ** powers
    counts = effects.count(axis=0)
    mu_star = sizes.mean(axis=0) ** (1 / powers)
    error_of_mean_size = sizes.std(axis=0, ddof=1) / np.ma.sqrt(counts)
    error = error_of_mean_size / (powers * mu_star ** (powers - 1) + NEAR_ZERO)  # over the slope of mu_star^p
    half = stdtrit(np.maximum(counts - 1, 1), 0.975) * error
    return _Screening(
        mu=np.ma.filled(effects.mean(axis=0), np.nan),
        mu_star=np.ma.filled(mu_star, np.nan),
        sigma=np.ma.filled(effects.std(axis=0, ddof=1), np.nan),
        mu_star_interval=np.ma.filled(np.ma.column_stack([mu_star - half, mu_star + half]), np.nan),
    )


class _Noise(NamedTuple):
    """Of a stochastic solver. Fields are keys of the result."""

    noise: float
    """Its standard deviation."""
    mu_star_of_noise: float
    """The largest mu_star that it would give an idle input."""


def _noise(blocks: MaskedArray, layout: Layout, lengths: Array) -> _Noise:
    """From the (blocks, runs of a block) outputs, and the (blocks, d) lengths of the moves."""
    same_seed = blocks[:, layout.same_seed_repeat] - blocks[:, layout.repeated]
    fresh_seed = blocks[:, layout.fresh_seed_repeat] - blocks[:, layout.repeated]
    deviation = np.ma.sqrt((fresh_seed**2).mean() / 2)
    idle_mu_star = abs(same_seed).mean() * np.abs(1 / lengths).mean(axis=0).max()
    return _Noise(float(np.ma.filled(deviation, np.nan)), float(np.ma.filled(idle_mu_star, np.nan)))


def _warnings(name: str, screening: _Screening, noise: _Noise | None) -> list[str]:
    """A warning if noise or too few blocks leave the ranking unsure."""
    mu_star = np.nan_to_num(screening.mu_star)
    leader, largest = mu_star.argmax(), mu_star.max()
    if noise is not None and noise.mu_star_of_noise > LOUD_NOISE * largest:
        return [
            f"The solver's noise alone gives an input a mu_star of about {number(noise.mu_star_of_noise, 2)} for "
            f"{name}. Have the solver take uqflow's seed, or use sensitivity: sobol, which takes the noise off."
        ]
    # Both tests are false for NaN, so an input without an interval counts as vague, and as a rival of the leader.
    low, high = screening.mu_star_interval.T
    is_precise = (high - low) / 2 <= UNSETTLED * largest
    is_clearly_lower = high < low[leader]
    is_rival = ~is_clearly_lower & (np.arange(len(low)) != leader)
    if (is_rival & ~(is_precise & is_precise[leader])).any():
        return [f"The ranking for {name} has not converged; use a larger size."]
    return []


def _layout(dimension: int, stochastic: bool) -> Layout:
    """The base point, which is the one repeated, and then a move of each input."""
    return Layout(1 + dimension, stochastic)


class Morris(Method):
    """A cheap screening, for size * (inputs + 1) runs. mu_star ranks the inputs, and sigma shows curvature or
    interactions. An effect is the output's change for each unit of the input's probability."""

    size: Annotated[Count, Field(ge=2)] = 20
    """The number of blocks, each of which moves every input once."""
    levels: Annotated[Count, Field(multiple_of=2, le=1000)] = 4
    """A move crosses at least one of this many equally likely slices, counted as no fewer than 4 nor more than 10."""
    output: OutputName = None
    model: ModelStep = None

    def plan(self, plan: Plan) -> Forecast:
        if plan.inputs.copulas:
            raise StudyError("moving one input at a time needs independent inputs; use sensitivity: shapley or hsic")
        plan.check_scalars(self.output)
        return Forecast(plan.check_size(self.size * _layout(plan.inputs.dimension, plan.stochastic).runs))

    def _moves(self, law: Law, rng: Rng) -> Moves:
        if known := states(law):
            values, probabilities = known
            if len(values) > 1:
                return _discrete_moves(values, probabilities, self.size, rng)
        shortest = float(np.clip(1 / self.levels, *SHORTEST_MOVES))
        return _continuous_moves(law, self.size, shortest, rng)

    def run(self, context: Context) -> SensitivityResult:
        inputs = context.inputs
        layout = _layout(inputs.dimension, context.model.stochastic)
        moves = [self._moves(law, context.rng) for law in inputs.laws]
        starts = np.column_stack([own.start for own in moves])
        ends = np.column_stack([own.end for own in moves])
        is_moved = np.eye(layout.width, inputs.dimension, k=-1, dtype=bool)  # run 1 + i moves input i

        def points_of(blocks: slice) -> Array:
            return np.where(is_moved, ends[blocks, None], starts[blocks, None])

        runs = run_blocks(context, self.size, layout, points_of)
        require_a_success(runs)
        warnings = unseen_states(inputs, np.vstack([starts, ends]), "Use a larger size.")
        if runs.failed:
            warnings.append(f"{count(runs.failed, 'run')} failed; the effects next to them are left out.")
        outputs = {}
        for name, values in scalars_of(runs, self.output).items():
            if np.nanmax(values) - np.nanmin(values) <= CONSTANT_SPAN * np.nanmax(np.abs(values)):
                warnings.append(constant_warning(name))
                outputs[name] = indices.blank_fields(("mu", "mu_star", "sigma"), inputs.names)
                continue
            screening, noise = _analyse(values.reshape(self.size, layout.runs), moves, layout)
            outputs[name] = _fields(inputs.names, screening, noise)
            warnings += _warnings(name, screening, noise)
        return SensitivityResult(outputs, calls=len(runs), warnings=warnings)

    def quantities(self, result: SensitivityResult) -> dict[str, Quantity]:
        return {name: Quantity(found.value) for name, found in indices.index_quantities(result, "mu_star").items()}

    def show(self, result: SensitivityResult, context: Context, section: Section) -> None:
        show_indices(result, section, ["sigma", "mu_star"], "mean absolute effect")
        panels = []
        for name, found in list(result.outputs.items())[:_MOST_PLANES]:
            if "noise" in found:
                section.answer(f"The solver's noise in {name} has deviation {context.amount(name, found['noise'], 2)}.")
            mu_star = np.array(list(found["mu_star"].values()), dtype=float)
            sigma = np.array(list(found["sigma"].values()), dtype=float)
            if np.isfinite(mu_star).any():
                panels.append(_plane(mu_star, sigma, context.inputs.names, context.label(name)))
        caption = "The Morris plane. Inputs to the right matter; those high up act non-linearly or together."
        section.figure("plane", caption, panels)


def _analyse(values: Array, moves: list[Moves], layout: Layout) -> tuple[_Screening, _Noise | None]:
    """From one output's (blocks, runs of a block) values, in which a failed run is NaN."""
    blocks = np.ma.masked_invalid(values)
    lengths = np.column_stack([own.length for own in moves])
    effects = (blocks[:, 1 : layout.width] - blocks[:, :1]) / lengths
    screening = _screening(effects, np.array([own.is_discrete for own in moves]))
    return screening, _noise(blocks, layout, lengths) if layout.stochastic else None


def _fields(names: list[str], screening: _Screening, noise: _Noise | None) -> Fields:
    found: Fields = {kind: dict(zip(names, values, strict=True)) for kind, values in screening._asdict().items()}
    return found if noise is None else found | noise._asdict()


def _plane(mu_star: Array, sigma: Array, names: list[str], label: str) -> Panel:
    """The inputs in the plane of mu_star and sigma, with the leading ones named."""
    largest = np.nanmax(mu_star)
    leading = np.argsort(-np.nan_to_num(mu_star))[:_MOST_NAMED]
    named = [column for column in leading if mu_star[column] > _LEAST_NAMED * largest]
    panel = Panel(f"mu* for {label}", "sigma")
    panel.line([0, largest], [0, largest], colour="grey", dashed=True)
    panel.points(mu_star, sigma)
    return panel.names(mu_star[named], sigma[named], [names[column] for column in named])
