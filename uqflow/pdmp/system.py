"""A system's formulas: checked, sorted by what they depend on, and evaluated on many trajectories at once."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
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
from uqflow.pdmp.options import FAILED, WORKING, SystemOptions, TransitionOptions
from uqflow.pdmp.state import State
from uqflow.pdmp.switches import Bracket, curves_of, nodes, switches_of, timetable

_RATE_KEYS = ("failure_rate", "repair_rate")
"""Where the jumps of a component with no list of states are written, in the order of ``ComponentOptions.jumps``."""


class Jump(NamedTuple):
    """A change of one component's state. The component and the states are given by their positions."""

    component: int
    source: int
    target: int
    formula: Node
    """Its rate, or the condition that forces it."""
    miss: float = 0.0
    """For a forced jump: the chance that it fails on demand, and goes to ``other`` instead."""
    other: int = 0


class System:
    """The process of a study. Making one raises ``StudyError`` for whatever is wrong in its formulas."""

    def __init__(self, options: SystemOptions, inputs: Inputs, folder: Path) -> None:
        self.options, self.inputs, self.horizon = options, inputs, options.horizon
        self.components = list(options.components)
        self.states = [component.states or [WORKING, FAILED] for component in options.components.values()]
        self.regimes = math.prod(map(len, self.states))
        self.low = np.array([-np.inf if v.min is None else v.min for v in options.variables.values()])
        self.high = np.array([np.inf if v.max is None else v.max for v in options.variables.values()])
        self.functions: dict[str, Callable[..., Any]] = {}
        """The user's functions that the formulas call."""
        self.files: list[Path] = []
        """The source files of those."""
        self._folder, self._problems = folder, Problems()

        self._check_names()
        self.defined: dict[str, Node] = {}
        for name, text in options.define.items():  # one by one, since each may use those before it
            self.defined[name] = self._read(text, "define", name)
        self.random, self.forced = self._read_jumps()
        self.flows = [
            self._read(variable.rate, "variables", name, "rate") for name, variable in options.variables.items()
        ]
        self.failure = self._read(options.failure, "failure", condition=True)
        self.critical = self._read(options.critical, "critical") if options.critical else None
        self._problems.raise_any()

        moving = {"time", *options.variables}
        dynamics = [*self.flows, *(jump.formula for jump in self.random)]
        conditions = [self.failure, *(jump.formula for jump in self.forced)]
        self.formulas = [*dynamics, *conditions]
        self.is_steady = not moving & self.needs(dynamics)
        """Whether the flows and the rates are constant between jumps, so that the variables go in straight lines."""
        self.has_thresholds_only = all(self._is_threshold(tree, moving) for tree in conditions)
        """Whether each condition, once it holds along a straight line, goes on holding."""
        self._sort_switches([*dynamics, *(tree for tree in conditions if not self._is_its_own_switch(tree))])

    # Reading and checking the formulas.

    def _check_names(self) -> None:
        taken = {"time", *self.inputs.arguments(self.inputs.medians())}
        for section, names in (
            ("components", self.options.components),
            ("variables", self.options.variables),
            ("define", self.options.define),
        ):
            for name in names:
                if name in taken:
                    self._problems.add(f"'{name}' already names something else; rename it", section, name)
                taken.add(name)

    def _read_jumps(self) -> tuple[list[Jump], list[Jump]]:
        """The random jumps, and the forced ones."""
        random: list[Jump] = []
        forced: list[Jump] = []
        for column, (name, component) in enumerate(self.options.components.items()):
            for index, transition in enumerate(component.jumps()):
                keys: tuple[Key, ...] = ("transitions", index) if component.states else (_RATE_KEYS[index],)
                jump = self._read_jump(column, transition, "components", name, *keys)
                if transition.when is None:
                    random.append(jump)
                else:
                    forced.append(jump)
        return random, forced

    def _read_jump(self, component: int, transition: TransitionOptions, *keys: Key) -> Jump:
        states = self.states[component]
        formula = self._read(transition.rate or transition.when or "", *keys, condition=bool(transition.when))
        if formula.kind == "negate" and not formula.names():
            self._problems.add("a rate cannot be negative; correct it", *keys)
        jump = Jump(component, states.index(transition.source), states.index(transition.to), formula)
        if transition.on_demand:
            return jump._replace(miss=transition.on_demand.probability, other=states.index(transition.on_demand.to))
        return jump

    def _read(self, text: str, *keys: Key, condition: bool = False) -> Node:
        """Parse a formula, and try it at the start. If it is wrong, note the problem and give 0, so as to go on."""
        with self._problems.under(*keys):
            tree = parse_formula(text)
            self._inspect(tree)
            if condition and self._is_moving_number(tree):
                raise StudyError("this is a number, not a condition; compare it, as in level >= 50")
            if evaluate(tree, self.values(self.initial(1), [tree], every=True), 1).ndim > 1:
                raise StudyError("this gives a vector; take one number of it")
            return tree
        return Node("number", 0.0)

    def _is_moving_number(self, node: Node) -> bool:
        """Whether it is arithmetic on time or a variable, and so passes through values without resting on them."""
        if node.kind != "name":
            return node.kind in ("chain", "negate", "power") and any(map(self._is_moving_number, node.parts))
        if node.value in ("time", *self.options.variables):
            return True
        return node.value in self.defined and self._is_moving_number(self.defined[node.value])

    def _inspect(self, node: Node) -> None:
        """Check every operation of a formula, and load the user's functions that it calls."""
        tests_equality = node.kind == "compare" and {"==", "!="} & set(node.value)
        if tests_equality and any(map(self._is_moving_number, node.parts)):
            raise StudyError("a moving value may pass a threshold without ever equalling it; use >= or <=")
        if node.kind == "call" and node.value not in FUNCTIONS | self.functions and self.options.functions:
            self._load_function(self.options.functions, node.value)
        self._check_states(node)
        for part in node.parts:
            self._inspect(part)

    def _load_function(self, file: str, name: str) -> None:
        if not (self._folder / file).is_file():
            raise StudyError(missing(self._folder / file))
        source = Source.find(f"{file}:{name}", self._folder)
        self.functions[name] = source.load()
        self.files = source.files()

    def _check_states(self, node: Node) -> None:
        """In an operation such as pump == 'running', the quoted text must be a state of the component."""
        named = [part.value for part in node.parts if part.kind == "name" and part.value in self.components]
        if not named:
            return
        component = named[0]
        states = self.options.components[component].states
        for label in (part.value for part in node.parts if part.kind == "category"):
            if not states:
                raise StudyError(f"{component} is 1 or 0; write it alone")
            if label not in states:
                raise StudyError(unknown(f"state of {component}", label, states))

    # What the formulas depend on.

    def needs(self, trees: Sequence[Node]) -> set[str]:
        """The names that these formulas use, directly or through definitions."""
        names = {name for tree in trees for name in tree.names()}
        for name in reversed(self.defined):  # a definition uses only earlier ones, so one pass is enough
            if name in names:
                names |= set(self.defined[name].names())
        return names

    def _is_threshold(self, tree: Node, moving: set[str]) -> bool:
        """Whether a condition ignores the ``moving`` names, or is an inequality between one of them and a constant."""
        if not moving & self.needs([tree]):
            return True
        if tree.kind != "compare" or len(tree.parts) != 2 or tree.value[0] in ("==", "!="):
            return False
        changing = [part for part in tree.parts if moving & self.needs([part])]
        return len(changing) == 1 and changing[0].kind == "name" and changing[0].value in moving

    def _is_its_own_switch(self, condition: Node) -> bool:
        """A threshold on a variable needs no switch, since a step already stops where a condition starts to hold."""
        return "time" not in self.needs([condition]) and self._is_threshold(condition, set(self.options.variables))

    def _sort_switches(self, trees: list[Node]) -> None:
        """Take the formulas apart into switches, and sort those by what it takes to find when each changes."""
        self.fixed_switches: list[Node] = []
        """Of time alone: they are in the ``timetable``."""
        self.own_switches: list[Node] = []
        """Of time, and of a trajectory's own inputs or components: they are found before each step."""
        self.variable_switches: list[Node] = []
        """Of the variables: they are found along each step, once it is made."""
        self._curves: list[Node] = []
        for node in nodes(trees, self.defined):
            for whole in switches_of(node):
                for switch in self._scalars_of(whole):
                    self._add_switch(switch)
            for curve in curves_of(node):
                if "time" in self.needs([curve]):
                    self._curves += self._scalars_of(curve)

    def _add_switch(self, switch: Node) -> None:
        needs = self.needs([switch])
        if needs & set(self.options.variables):
            self.variable_switches.append(switch)
        elif "time" not in needs:
            return  # only a jump can change it
        elif needs & {*self.components, *(variable.name for variable in self.inputs.variables)}:
            self.own_switches.append(switch)
        else:
            self.fixed_switches.append(switch)

    def _scalars_of(self, tree: Node) -> list[Node]:
        """One formula for each number that it gives, since time may be compared with a vector of dates."""
        found = evaluate(tree, self.values(self.initial(1), [tree]), 1)
        return [tree] if found.ndim == 1 else [Node("index", k, (tree,)) for k in range(found.shape[1])]

    @cached_property
    def timetable(self) -> Bracket:
        """The times at which every trajectory stops. Curves are taken in the first regime, at the inputs' medians."""
        if not self.fixed_switches and not self._curves:
            return Bracket.never()
        return timetable(
            lambda times: self.along_time(times, self.fixed_switches),
            lambda times: self.along_time(times, self._curves),
            self.horizon,
        )

    # Evaluating the formulas.

    def initial(self, size: int, rng: Rng | None = None) -> State:
        """Trajectories at time 0. Their uncertain inputs are drawn, or without ``rng`` are at their medians."""
        points = np.repeat(self.inputs.medians(), size, axis=0) if rng is None else self.inputs.sample(size, rng)
        return self.starting_at(points, np.zeros(size, dtype=bool))

    def starting_at(self, points: Array, widened: Array) -> State:
        """A trajectory at time 0 for each point of the inputs. Every component is in its first state."""
        start = np.array([variable.initial for variable in self.options.variables.values()], dtype=float)
        modes = np.zeros((len(points), len(self.components)), dtype=np.int8)
        return State(modes, np.tile(start, (len(points), 1)), np.zeros(len(points)), points, widened)

    def values(self, state: State, trees: Sequence[Node], every: bool = False) -> Mapping[str, Any]:
        """The values of the names that these formulas use, or of ``every`` name."""
        needs = self.needs(trees)
        values: dict[str, Any] = {"time": state.time, **self.functions, **self.inputs.arguments(state.parameters)}
        # A stage of the integrator may overshoot a bound, beyond which a formula may be undefined.
        values |= dict(zip(self.options.variables, np.clip(state.variables, self.low, self.high).T, strict=True))
        for column, (name, component) in enumerate(self.options.components.items()):
            if every or name in needs:
                modes = state.modes[:, column]
                if component.states:
                    values[name] = np.array(component.states, dtype=object)[modes]
                else:
                    values[name] = 1.0 - modes  # 1 while it works
        for name, tree in self.defined.items():
            if every or name in needs:
                values[name] = evaluate(tree, values, len(state.time))
        return values

    def columns(self, state: State, trees: Sequence[Node]) -> Array:
        """(n, formulas). Their values on each trajectory."""
        values, size = self.values(state, trees), len(state.time)
        found = np.empty((size, len(trees)))
        for column, tree in enumerate(trees):
            found[:, column] = tree.value if tree.kind == "number" else evaluate(tree, values, size)
        if state.widened.any():
            found[np.isnan(found) & state.widened[:, None]] = 0
        return found

    def along_time(self, times: Array, trees: Sequence[Node]) -> Array:
        """(times, formulas). Their values at these times, with all else as it is at the start."""
        return self.columns(replace(self.initial(len(times)), time=times), trees)

    def _can_happen(self, state: State, jumps: Sequence[Jump]) -> Array:
        """(n, jumps). Whether each jump's component is in the state that the jump leaves."""
        sources = np.array([jump.source for jump in jumps], dtype=np.int8)
        return state.modes[:, [jump.component for jump in jumps]] == sources

    def rates(self, state: State) -> Array:
        """(n, random jumps). The rate of each; 0 where its component is in another state."""
        formulas = [jump.formula for jump in self.random]
        rates = np.where(self._can_happen(state, self.random), self.columns(state, formulas), 0)
        if not (rates < 0).any():
            return rates
        is_wrong = (rates[~state.widened] < 0).any(axis=0)
        if is_wrong.any():
            name = self.components[self.random[int(is_wrong.argmax())].component]
            raise StepError(f"a rate of {name} becomes negative; bound its formula with max(..., 0)")
        return np.maximum(rates, 0)

    def conditions(self, state: State) -> Array:
        """(n, 1 + forced jumps). Whether failure holds, and then whether each forced jump is due."""
        found = self.columns(state, [self.failure, *(jump.formula for jump in self.forced)])
        if np.isnan(found).any():
            raise StepError("a condition of the process is undefined along a trajectory; correct its formula")
        return np.column_stack([found[:, 0] != 0, (found[:, 1:] != 0) & self._can_happen(state, self.forced)])
