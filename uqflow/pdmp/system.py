"""A system's formulas, ready to be evaluated on many trajectories at once."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from uqflow.errors import Key, Problems, StepError, StudyError, unknown
from uqflow.files import missing
from uqflow.formulas.expression import FUNCTIONS, evaluate
from uqflow.formulas.syntax import Node, parse_formula
from uqflow.inputs.joint import Inputs
from uqflow.models.function import Source
from uqflow.numerics.arrays import Array, Rng
from uqflow.pdmp.options import SystemOptions
from uqflow.pdmp.switches import Bracket, curves_of, nodes, switches_of, timetable


class Jump(NamedTuple):
    component: int
    source: int
    target: int
    formula: Node
    """Its rate, or the condition that forces it."""
    miss: float = 0.0
    """For a forced jump: the chance that it goes to ``other`` instead."""
    other: int = 0


@dataclass
class State:
    """Of n trajectories."""

    modes: Array
    """Each component's state, by its position."""
    variables: Array
    time: Array
    parameters: Array
    """Each trajectory's point of the study's uncertain inputs."""
    widened: Array
    """Whether that point comes from another law than the inputs' own, and so may lie where no plain sample would.
    There a formula that is undefined, or a rate that is negative, counts as 0 and is no error."""

    def take(self, rows: Array) -> State:
        return State(self.modes[rows], self.variables[rows], self.time[rows], self.parameters[rows], self.widened[rows])

    def at(self, variables: Array, time: Array) -> State:
        return replace(self, variables=variables, time=time)


class System:
    def __init__(self, options: SystemOptions, inputs: Inputs, folder: Path) -> None:
        self.options, self.inputs, self.horizon = options, inputs, options.horizon
        self.components = list(options.components)
        self.states = [component.states or ["working", "failed"] for component in options.components.values()]
        self.regimes = math.prod(map(len, self.states))
        self.low = np.array([-np.inf if v.min is None else v.min for v in options.variables.values()])
        self.high = np.array([np.inf if v.max is None else v.max for v in options.variables.values()])
        self.functions: dict[str, Callable[..., Any]] = {}
        self.files: list[Path] = []
        self.defined: dict[str, Node] = {}
        self._folder, self._problems = folder, Problems()
        taken = ["time", *inputs.arguments(inputs.medians())]
        for section, names in (
            ("components", options.components),
            ("variables", options.variables),
            ("define", options.define),
        ):
            for name in names:
                if name in taken:
                    self._problems.add(f"'{name}' already names something else; rename it", section, name)
                taken.append(name)
        for name, text in options.define.items():
            self.defined[name] = self._read(text, "define", name)
        self.random, self.forced = self._read_jumps()
        self.flows = [
            self._read(variable.rate, "variables", name, "rate") for name, variable in options.variables.items()
        ]
        self.failure = self._read(options.failure, "failure", condition=True)
        self.critical = self._read(options.critical, "critical") if options.critical else None
        self._problems.raise_any()
        moving = {"time", *options.variables}
        conditions = [self.failure, *(jump.formula for jump in self.forced)]
        self.has_thresholds_only = all(self._is_threshold(tree, moving) for tree in conditions)
        """Whether each condition, once it holds along a straight path, goes on holding."""
        self.is_steady = not moving & self.needs([*self.flows, *(jump.formula for jump in self.random)])
        self.formulas = [*self.flows, *(jump.formula for jump in self.random), *conditions]
        self._sort_switches([tree for tree in self.formulas if not self._is_plain_condition(tree, conditions)])

    def _is_plain_condition(self, tree: Node, conditions: list[Node]) -> bool:
        """A threshold on a variable is its own switch, and a step already stops where it starts to hold."""
        is_condition = any(tree is other for other in conditions)
        return is_condition and "time" not in self.needs([tree]) and self._is_threshold(tree, {*self.options.variables})

    def _sort_switches(self, trees: list[Node]) -> None:
        """By what it takes to find when each changes."""
        variables = set(self.options.variables)
        own = {*self.components, *(variable.name for variable in self.inputs.variables)}
        self.fixed_switches: list[Node] = []
        """Of time alone: they are in the ``timetable``."""
        self.own_switches: list[Node] = []
        """Of time, and of a trajectory's inputs or components: they are found before each step."""
        self.variable_switches: list[Node] = []
        """Of the variables: they are found along each step, once it is made."""
        self._curves: list[Node] = []
        for node in nodes(trees, self.defined):
            for switch in (part for whole in switches_of(node) for part in self._components_of(whole)):
                needs = self.needs([switch])
                if needs & variables:
                    self.variable_switches.append(switch)
                elif "time" in needs:
                    (self.own_switches if needs & own else self.fixed_switches).append(switch)
            for curve in curves_of(node):
                if "time" in self.needs([curve]):
                    self._curves += self._components_of(curve)

    def _components_of(self, tree: Node) -> list[Node]:
        """One formula for each number that it gives, since time may be compared with a vector of dates."""
        found = evaluate(tree, self.values(self.initial(1), [tree]), 1)
        return [tree] if found.ndim == 1 else [Node("index", k, (tree,)) for k in range(found.shape[1])]

    @cached_property
    def timetable(self) -> Bracket:
        """The times at which every trajectory stops. Curves are taken in the first regime, at the inputs' medians."""
        if not self.fixed_switches and not self._curves:
            return Bracket(np.array([np.inf]), np.array([np.inf]))
        return timetable(
            lambda times: self.along_time(times, self.fixed_switches),
            lambda times: self.along_time(times, self._curves),
            self.horizon,
        )

    def along_time(self, times: Array, trees: Sequence[Node]) -> Array:
        """The formulas at these times, with all else as it is at the start."""
        return self.columns(replace(self.initial(len(times)), time=times), trees)

    def _is_threshold(self, tree: Node, moving: set[str]) -> bool:
        changing = [part for part in tree.parts if moving & self.needs([part])]
        simple = tree.kind == "compare" and tree.value[0] not in ("==", "!=") and len(tree.parts) == 2
        return not moving & self.needs([tree]) or (
            simple and len(changing) == 1 and changing[0].kind == "name" and changing[0].value in moving
        )

    def _read_jumps(self) -> tuple[list[Jump], list[Jump]]:
        random: list[Jump] = []
        forced: list[Jump] = []
        for column, (name, component) in enumerate(self.options.components.items()):
            place = self.states[column].index
            for index, jump in enumerate(component.jumps()):
                keys: tuple[Key, ...] = (
                    ("transitions", index) if component.states else (("failure_rate", "repair_rate")[index],)
                )
                found = Jump(
                    column,
                    place(jump.source),
                    place(jump.to),
                    self._read(jump.rate or jump.when or "", "components", name, *keys, condition=bool(jump.when)),
                )
                if jump.on_demand:
                    found = found._replace(miss=jump.on_demand.probability, other=place(jump.on_demand.to))
                if found.formula.kind == "negate" and not found.formula.names():
                    self._problems.add("a rate cannot be negative; correct it", "components", name, *keys)
                (random if jump.when is None else forced).append(found)
        return random, forced

    def _read(self, text: str, *keys: Key, condition: bool = False) -> Node:
        with self._problems.under(*keys):
            tree = parse_formula(text)
            self._inspect(tree)
            if condition and self._moves(tree):
                raise StudyError("this is a number, not a condition; compare it, as in level >= 50")
            if evaluate(tree, self.values(self.initial(1), [tree], every=True), 1).ndim > 1:
                raise StudyError("this gives a vector; take one number of it")
            return tree
        return Node("number", 0.0)

    def _moves(self, node: Node) -> bool:
        """Whether it is arithmetic on time or a variable, and so passes through values without resting on them."""
        if node.kind == "name":
            defined = self.defined.get(node.value)
            return node.value in ("time", *self.options.variables) or (defined is not None and self._moves(defined))
        return node.kind in ("chain", "negate", "power") and any(map(self._moves, node.parts))

    def _inspect(self, node: Node) -> None:
        """Load the user's functions that it calls, and check the states that it names."""
        if node.kind == "compare" and {"==", "!="} & set(node.value) and any(map(self._moves, node.parts)):
            raise StudyError("a moving value may pass a level without ever equalling it; use >= or <=")
        if node.kind == "call" and node.value not in FUNCTIONS | self.functions and self.options.functions:
            if not (self._folder / self.options.functions).is_file():
                raise StudyError(missing(self._folder / self.options.functions))
            source = Source.find(f"{self.options.functions}:{node.value}", self._folder)
            self.functions[node.value], self.files = source.load(), source.files()
        named = [part.value for part in node.parts if part.kind == "name" and part.value in self.components]
        for word in (part.value for part in node.parts if part.kind == "word" and named):
            if word not in (states := self.options.components[named[0]].states or []):
                raise StudyError(
                    unknown(f"state of {named[0]}", word, states) if states else f"{named[0]} is 1 or 0; write it alone"
                )
        for part in node.parts:
            self._inspect(part)

    def needs(self, trees: Sequence[Node]) -> set[str]:
        names = {name for tree in trees for name in tree.names()}
        for name in reversed(self.defined):
            if name in names:
                names |= set(self.defined[name].names())
        return names

    def initial(self, size: int, rng: Rng | None = None) -> State:
        """Without ``rng``, uncertain inputs are at their medians."""
        points = self.inputs.sample(size, rng) if rng else np.repeat(self.inputs.medians(), size, axis=0)
        return self.starting_at(points, np.zeros(size, dtype=bool))

    def starting_at(self, points: Array, widened: Array) -> State:
        start = np.array([variable.initial for variable in self.options.variables.values()], dtype=float)
        modes = np.zeros((len(points), len(self.components)), dtype=np.int8)
        return State(modes, np.tile(start, (len(points), 1)), np.zeros(len(points)), points, widened)

    def values(self, state: State, trees: Sequence[Node], every: bool = False) -> Mapping[str, Any]:
        """The names that these formulas use, or ``every`` name."""
        needs = self.needs(trees)
        values: dict[str, Any] = {"time": state.time, **self.functions, **self.inputs.arguments(state.parameters)}
        values |= dict(zip(self.options.variables, np.clip(state.variables, self.low, self.high).T, strict=True))
        for column, (name, component) in enumerate(self.options.components.items()):
            if every or name in needs:
                modes = state.modes[:, column]
                values[name] = np.array(component.states, dtype=object)[modes] if component.states else 1.0 - modes
        for name, tree in self.defined.items():
            if every or name in needs:
                values[name] = evaluate(tree, values, len(state.time))
        return values

    def columns(self, state: State, trees: Sequence[Node]) -> Array:
        values, size = self.values(state, trees), len(state.time)
        found = np.empty((size, len(trees)))
        for column, tree in enumerate(trees):
            found[:, column] = tree.value if tree.kind == "number" else evaluate(tree, values, size)
        if state.widened.any():
            found[np.isnan(found) & state.widened[:, None]] = 0
        return found

    def _active(self, state: State, jumps: Sequence[Jump]) -> Array:
        return state.modes[:, [jump.component for jump in jumps]] == np.array(
            [jump.source for jump in jumps], dtype=np.int8
        )

    def rates(self, state: State) -> Array:
        """Of each random jump; 0 where its component is in another state."""
        rates = np.where(
            self._active(state, self.random), self.columns(state, [jump.formula for jump in self.random]), 0
        )
        if not (rates < 0).any():
            return rates
        if (negative := rates[~state.widened] < 0).any():
            name = self.components[self.random[int(negative.any(axis=0).argmax())].component]
            raise StepError(f"a rate of {name} becomes negative; bound its formula with max(..., 0)")
        return np.maximum(rates, 0)

    def conditions(self, state: State) -> Array:
        """Whether failure holds, and then whether each forced jump is due."""
        found = self.columns(state, [self.failure, *(jump.formula for jump in self.forced)])
        if np.isnan(found).any():
            raise StepError("a condition of the process is undefined along a trajectory; correct its formula")
        return np.column_stack([found[:, 0] != 0, (found[:, 1:] != 0) & self._active(state, self.forced)])
