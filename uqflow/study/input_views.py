"""What the report shows of the inputs."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from uqflow.errors import listing
from uqflow.inputs.joint import Variable
from uqflow.methods import charts
from uqflow.report.views import MAX_ROWS, Panel, Section
from uqflow.study.study import Study
from uqflow.wording import as_in_yaml, digits_for, number, span

_MOST_DRAWN = 12
_MOST_BARS = 12
"""A discrete law with more values is drawn as a histogram."""
_BINS = 80


def _stated(options: Mapping[str, Any], head: str) -> str:
    def text(value: Any) -> str:
        if isinstance(value, list):
            return f"[{listing(map(text, value), 8)}]"
        return as_in_yaml(value)

    rest = [f"{key} {text(value)}" for key, value in options.items() if key not in (head, "unit", "description")]
    return f"{options[head]} ({', '.join(rest)})"


def _row(variable: Variable) -> list[str]:
    law = variable.law
    stated = _stated(variable.declared, "distribution")
    if law.labels:
        return [variable.name, stated, "", "", variable.unit, variable.description]
    low, high = law.from_unit(np.array([0.025, 0.975]))
    median = number(law.median, digits_for(law.median, high - low))
    return [variable.name, stated, median, span(low, high), variable.unit, variable.description]


def _law_panel(variable: Variable) -> Panel:
    law = variable.law
    label = f"{variable.name} ({variable.unit})" if variable.unit else variable.name
    if law.discrete and len(law.atoms[0]) <= _MOST_BARS:
        values, weights = law.atoms
        labels = [str(value) for value in variable.decode(values).tolist()]
        return Panel("probability", title=label, y_labels=labels).bars(weights)
    low, high = law.from_unit(np.array([0.001, 0.999]))
    edges = np.linspace(low, high, _BINS + 1)
    if law.integer:
        edges = np.unique(np.append(np.floor(edges) - 0.5, high + 0.5))
    with np.errstate(all="ignore"):
        return Panel(label, "density").histogram(edges, np.diff(law.tails(edges)[0]) / np.diff(edges))


def inputs_section(study: Study) -> Section:
    section = Section()
    inputs = study.inputs
    if inputs.variables:
        section.table(
            "Uncertain inputs",
            ["input", "law", "median", "95% of values", "unit", ""],
            map(_row, inputs.variables[:MAX_ROWS]),
        )
        section.tables[0].omitted = len(inputs.variables[MAX_ROWS:])
    if inputs.constants:
        section.note(
            f"Constants: {listing((f'{name} = {value}'[:80] for name, value in inputs.constants.items()), 40)}."
        )
    if isinstance(pairs := study.options.correlation, list) and pairs:
        section.table("Rank correlations", ["input", "input", "Spearman"], pairs)
    elif pairs:
        section.note(f"The rank correlations are those of {pairs['file'] if isinstance(pairs, dict) else pairs}.")
    for name, group in (study.options.copulas or {}).items():
        section.note(f"Copula {name}: {_stated(group, 'copula')}.")
    for variable in inputs.variables:
        if variable.fit:
            charts.candidates_table(section, variable.name, variable.fit["candidates"])
    some = f" (the first {_MOST_DRAWN})" if len(inputs.variables) > _MOST_DRAWN else ""
    drawn = inputs.variables[:_MOST_DRAWN]
    per_row = 3 if len(drawn) in (5, 6, 9) else 4  # whichever leaves the last row fuller
    section.figure("laws", f"The inputs' laws{some}.", map(_law_panel, drawn), min(len(drawn), per_row))
    return section
