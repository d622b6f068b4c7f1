"""The inputs' law, split by how improbable the values of its discrete inputs are.

A sample seldom holds a value of probability 1e-3, and no slope leads to it. But its probability is known, so the law is
split into strata of known mass, and each is studied by itself.

A value's *rarity* is the number of decades by which it is less likely than its input's commonest value, rounded. A
stratum holds the points whose rarities have one sum. Two valves, each stuck with 1e-3, give the sums 0, 3 and 6. Twenty
components at 1% give 0, 2, 4... So there are few strata however many inputs there are, and the states in one of them
are about as likely as each other. This way of splitting is uqflow's own.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr, ndtri

from uqflow.inputs.joint import Inputs
from uqflow.inputs.law import TINY
from uqflow.numerics.arrays import Array
from uqflow.wording import number

RARE_RATIO = 20
"""A value is rare if the commonest is over this many times likelier. The first runs of any method hold the others."""
_LARGEST_SUM = 60
"""Sums of rarities are told apart up to this one; no probability of interest is as small."""
_MOST_WHOLE_NUMBERS = 100_000
"""A law lists no more of them than this as its atoms."""
_INSIDE = 1e-9
"""Keeps a point off the edge between two values, where rounding could give it the other one."""
_BELOW_ONE = 1 - 1e-13
"""Keeps a probability under the last of a law's cumulated masses, whatever their rounding."""
_VALUES_NAMED = 3


@dataclass(frozen=True)
class Discrete:
    """A discrete input and its column. The arrays have an entry for each of its values, in rising order."""

    column: int
    values: Array
    masses: Array
    rarities: Array

    @classmethod
    def of(cls, inputs: Inputs, column: int) -> Discrete:
        values, masses = inputs.laws[column].atoms
        ratios = masses.max() / np.maximum(masses, TINY)
        return cls(column, values, masses, np.where(ratios > RARE_RATIO, np.rint(np.log10(ratios)), 0).astype(int))

    def score(self, chosen: Array, shares: Array) -> Array:
        """The normal score that lies these shares of the way through the probability of the chosen values."""
        before = np.append(0, np.cumsum(self.masses))
        after = np.append(np.cumsum(self.masses[::-1])[::-1], 0)
        below = before[chosen] + shares * self.masses[chosen]
        above = after[chosen + 1] + (1 - shares) * self.masses[chosen]
        # The smaller tail keeps its digits, however rare the value.
        return np.where(below < above, 1, -1) * ndtri(np.minimum(below, above))


class Stratum:
    """The inputs' law, given that the rarities of ``discretes`` have one of these ``sums``.

    Let c_k(s) be the chance of ending in the stratum, if the inputs before the k-th have rarities that sum to s. With
    p_k(v) and r_k(v) the mass and rarity of its value v,

        c_k(s) = sum over v of p_k(v) c_{k+1}(s + r_k(v)).

    The terms over their sum are the k-th input's law in the stratum, given s. The stratum's mass is c_0(0).
    """

    def __init__(self, inputs: Inputs, discretes: list[Discrete], sums: Array) -> None:
        self.inputs, self.discretes = inputs, discretes
        self._laws: list[Array] = []
        """For each of ``discretes``: its law in the stratum, with a row for each sum of the rarities before it."""
        every_sum = np.arange(_LARGEST_SUM + 1)
        chances = np.isin(every_sum, sums).astype(float)
        for discrete in reversed(discretes):
            joint = chances[_added(every_sum, discrete)] * discrete.masses
            chances = joint.sum(axis=1)
            self._laws.insert(0, joint / np.where(chances > 0, chances, 1)[:, None])
        self.mass = float(chances[0])
        self._possible = self._possible_values()
        fixed = {d.column for d, own in zip(discretes, self._possible, strict=True) if own.sum() == 1}
        self.free = [column for column in range(inputs.dimension) if column not in fixed - set(inputs.coupled)]
        """The columns that still vary, and so are the coordinates of the stratum's own normal space."""

    def _possible_values(self) -> list[Array]:
        """For each of ``discretes``, which of its values occur in the stratum."""
        sums = np.zeros(1, dtype=int)
        possible: list[Array] = []
        for discrete, laws in zip(self.discretes, self._laws, strict=True):
            allowed = laws[sums] > 0
            possible.append(np.asarray(allowed.any(axis=0)))
            sums = np.unique(_added(sums, discrete)[allowed])
        return possible

    def from_normal(self, normal: Array) -> Array:
        """Points (n, d) of the stratum from independent standard normal coordinates (n, len(free)).

        Each discrete input takes its value by inverting its conditional law, and keeps its place within that value's
        probability, which matters to the inputs that a copula ties to it.
        """
        whole = np.zeros((len(normal), self.inputs.dimension))
        whole[:, self.free] = normal
        units = np.clip(ndtr(whole), TINY, _BELOW_ONE)
        sums = np.zeros(len(normal), dtype=int)
        for discrete, laws in zip(self.discretes, self._laws, strict=True):
            unit, ends = units[:, discrete.column], np.cumsum(laws, axis=1)
            chosen = np.empty(len(normal), dtype=int)
            for total in set(sums.tolist()):
                chosen[sums == total] = np.searchsorted(ends[total] / ends[total, -1], unit[sums == total])
            shares = 1 - (ends[sums, chosen] - unit) / laws[sums, chosen]  # how far through the chosen value
            whole[:, discrete.column] = discrete.score(chosen, np.clip(shares, _INSIDE, 1 - _INSIDE))
            sums = np.minimum(sums + discrete.rarities[chosen], _LARGEST_SUM)
        return self.inputs.from_normal(whole)

    def states(self, most: int) -> tuple[Array, Array] | None:
        """If the stratum is a list of at most ``most`` points: those, and their probabilities within it."""
        if self.inputs.copulas or not all(law.discrete for law in self.inputs.laws):
            return None
        widest = min(most, _MOST_WHOLE_NUMBERS)
        if any(law.support is None and law.high - law.low >= widest for law in self.inputs.laws):
            return None
        # Start from one empty state, and branch on each input in turn.
        points = np.zeros((1, self.inputs.dimension))
        masses = np.ones(1)
        sums = np.zeros(1, dtype=int)
        split = {discrete.column: laws for discrete, laws in zip(self.discretes, self._laws, strict=True)}
        for column in range(self.inputs.dimension):
            discrete = Discrete.of(self.inputs, column)
            laws = split[column] if column in split else np.tile(discrete.masses, (sums.max() + 1, 1))
            if np.count_nonzero(laws, axis=1)[sums].sum() > most:
                return None
            rows, chosen = np.nonzero(laws[sums])
            points, masses = points[rows], masses[rows] * laws[sums[rows], chosen]
            points[:, column] = discrete.values[chosen]
            sums = np.minimum(sums[rows] + discrete.rarities[chosen], _LARGEST_SUM)
        return points, masses

    @cached_property
    def description(self) -> str:
        """As it reads after "the states with", such as "stuck = 1"."""
        rare, certain = [], True
        for discrete, possible in zip(self.discretes, self._possible, strict=True):
            labels, name = self.inputs.laws[discrete.column].labels, self.inputs.names[discrete.column]
            if (values := discrete.values[possible & (discrete.rarities > 0)]).size:
                rare += [f"{name} = {labels[int(value)] if labels else number(value)}" for value in values]
                certain &= possible.sum() == 1
        if not rare:
            return "no rare value"
        if certain:
            return " and ".join(rare)
        named, others = ", ".join(rare[:_VALUES_NAMED]), len(rare) - _VALUES_NAMED
        return f"some of {named} and {others} more" if others > 0 else f"some of {named}"


def _added(sums: Array, discrete: Discrete) -> Array:
    """Each sum (n,) with each value's rarity added: (n, values)."""
    return np.minimum(sums[:, None] + discrete.rarities, _LARGEST_SUM)


def stratify(inputs: Inputs, most: int) -> list[Stratum]:
    """At most ``most`` strata, the least rare first; the last holds all that is left. Empty if no value is rare."""
    discretes = [Discrete.of(inputs, column) for column, law in enumerate(inputs.laws) if law.support]
    discretes = [discrete for discrete in discretes if discrete.rarities.any()]
    # Of inputs that depend on each other, only the one that is drawn first keeps its own law. Take the rarest.
    for tied in inputs.dependent_sets():
        rivals = sorted((d for d in discretes if d.column in tied), key=lambda d: -d.rarities.max())
        discretes = [d for d in discretes if d.column not in {rival.column for rival in rivals[1:]}]
    if not discretes:
        return []
    # So each copula is reordered to draw that input first.
    columns = {discrete.column for discrete in discretes}
    copulas = [
        copula.reordered(np.argsort([column not in columns for column in copula.columns], kind="stable"))
        for copula in inputs.copulas
    ]
    reordered = Inputs(inputs.variables, inputs.constants, copulas)
    sums = np.zeros(1, dtype=int)
    for discrete in discretes:
        sums = np.unique(_added(sums, discrete))
    groups = np.split(sums, np.arange(1, min(most, len(sums))))  # one sum each, and all the others in the last
    strata = [Stratum(reordered, discretes, group) for group in groups]
    return [stratum for stratum in strata if stratum.mass > 0]
