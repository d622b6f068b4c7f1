"""The output of validate: what each step will cost in runs and in rounds, and whether workers will stand idle.

Time is counted in *turns*, each as long as one run. A round of n runs takes ceil(n / workers) of them. A study takes as
many as its longest chain of steps, or as all its runs need if that is more.
"""

from __future__ import annotations

import math
from collections.abc import Mapping

from uqflow.cli.screen import Screen
from uqflow.errors import listing
from uqflow.methods.base import Forecast
from uqflow.methods.batches import OWN_SIZE
from uqflow.study.study import Study
from uqflow.wording import count

_WORTH_SAYING = 0.8
"""Idle workers are reported only if the cure would bring the study's time under this share of what it is."""


def print_plan(screen: Screen, study: Study) -> None:
    rows = []
    for step in study.steps:
        runs = _cost(step.forecast.runs, step.forecast.at_most)
        if step.metamodel:
            rows.append([step.name, step.label, f"0 runs ({runs} of {step.metamodel})", ""])
        else:
            rows.append([step.name, step.label, runs, _rounds(step.forecast)])
    costly = _costly(study)
    runs = _cost(sum(forecast.runs for forecast in costly.values()), any(own.at_most for own in costly.values()))
    screen.say(f"{study.name} is valid, with {count(study.inputs.dimension, 'uncertain input')}.", "bold")
    for variable in study.inputs.variables:
        if variable.fit:
            best = variable.fit["candidates"][0]
            screen.say(f"{variable.name} is fitted as {best}, with p = {best.p_value:.2g}.", indent=2)
    screen.table([*rows, ["total", "", runs, ""]], ["step", "method", "cost", "rounds"])
    for note in _batch_notes(study):
        screen.say(note, wrap=True)
    for warning in study.warnings + _idle_warnings(study):
        screen.warn(warning)


def _costly(study: Study) -> dict[str, Forecast]:
    """The forecasts of the steps that run the model itself."""
    return {step.name: step.forecast for step in study.steps if step.forecast.runs and not step.metamodel}


def _cost(runs: int, at_most: bool) -> str:
    return f"at most {count(runs, 'run')}" if at_most else count(runs, "run")


def _round_size(forecast: Forecast) -> int:
    return forecast.round_size or math.ceil(forecast.runs / forecast.rounds)


def _rounds(forecast: Forecast) -> str:
    if not forecast.runs:
        return ""
    rounds = count(forecast.rounds, "round")
    if forecast.rounds > 1 and forecast.round_size:
        return f"about {rounds} of {count(forecast.round_size, 'run')}"
    return rounds


def _batch_notes(study: Study) -> list[str]:
    """Which steps take less than the study's batch, and why."""
    batch = study.options.batch or 0
    return [
        f"{name} asks for {count(_round_size(forecast), 'run')} at a time, not {batch:,}: {forecast.held_back}."
        for name, forecast in _costly(study).items()
        if forecast.held_back and _round_size(forecast) < batch
    ]


def _turns(study: Study, forecasts: Mapping[str, Forecast], workers: int) -> float:
    ends: dict[str, float] = {}
    for step in study.steps:
        ends[step.name] = max((ends[needed] for needed in step.references.values()), default=0)
        if forecast := forecasts.get(step.name):
            ends[step.name] += forecast.rounds * math.ceil(_round_size(forecast) / workers)
    return max(*ends.values(), sum(forecast.runs for forecast in forecasts.values()) / workers)


def _idle_warnings(study: Study) -> list[str]:
    """A warning if the study would end much sooner with as large a batch as it has workers."""
    workers, batch = study.execution.workers, study.options.batch
    if not workers or not study.model.prepared or study.model.vectorized:
        return []
    now = _costly(study)
    cured = {name: forecast for name, forecast in study.forecasts_with(max(workers, batch or 0)).items() if name in now}
    faster = [name for name in now if cured[name].rounds < now[name].rounds and now[name].round_size]
    warnings = []
    if faster and _turns(study, cured, workers) < _WORTH_SAYING * _turns(study, now, workers):
        longest = max(faster, key=lambda name: now[name].rounds)
        cause = f"'batch: {batch}'" if batch else "With no 'batch', this study"
        warnings.append(
            f"{cause} would leave many of the {workers:,} workers idle: {longest} takes {_rounds(now[longest])}. "
            f"Set 'batch: {workers}' at the top of the study, which makes that {count(cured[longest].rounds, 'round')}."
        )
    return warnings + _own_size_warnings(study, cured, workers)


def _own_size_warnings(study: Study, cured: Mapping[str, Forecast], workers: int) -> list[str]:
    """A warning for steps that would still hold the study up, since no batch overrules their own sizes."""
    held = [name for name, own in cured.items() if own.held_back == OWN_SIZE and 2 * _round_size(own) <= workers]
    others = {name: forecast for name, forecast in cured.items() if name not in held}
    if not held or _turns(study, others, workers) >= _WORTH_SAYING * _turns(study, cured, workers):
        return []
    return [f"The 'size' of {listing(held)} would leave many of the {workers:,} workers idle; raise it to {workers}."]
