"""Where each of many trajectories is."""

from __future__ import annotations

from dataclasses import dataclass, replace

from uqflow.numerics.arrays import Array


@dataclass
class State:
    """The state of n trajectories, each at a time of its own."""

    modes: Array
    """(n, components). Each component's state, as its position in that component's list."""
    variables: Array
    """(n, variables)."""
    time: Array
    """(n,)."""
    parameters: Array
    """(n, inputs). Each trajectory's point of the study's uncertain inputs."""
    widened: Array
    """(n,). Whether that point comes from another law than the inputs' own, and so may lie where no plain sample would.
    There a formula that is undefined, or a rate that is negative, counts as 0 and is no error."""

    def take(self, rows: Array) -> State:
        """A copy of some of the trajectories, by their indices or a mask."""
        return State(self.modes[rows], self.variables[rows], self.time[rows], self.parameters[rows], self.widened[rows])

    def at(self, variables: Array, time: Array) -> State:
        """The same trajectories, in the same regimes, elsewhere on their flow."""
        return replace(self, variables=variables, time=time)
