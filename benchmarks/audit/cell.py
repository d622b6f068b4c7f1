"""One cell of the audit: a method on a study whose true answers are known, and what happens over many repeats."""

import contextlib
import os
import tempfile
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

import uqflow

STEP = "it"
"""The name of the step that a cell judges. Only its own warnings count."""
TOLERANCE = 0.1
"""A number with no interval is wrong if it is further than this share from the truth."""
MOST_SILENT_MISSES = 0.07
MOST_BENIGN_WARNINGS = 0.1
LARGE_BATCH = 48

NORMAL = {"distribution": "normal", "mean": 0, "std": 1}
UNIFORM = {"distribution": "uniform", "min": 0, "max": 1}


@dataclass(frozen=True)
class Claim:
    """One number that the step prints."""

    name: str
    holds: Callable[[Mapping[str, Any]], bool]
    """Whether the step's fields are right about it. Giving no number is not being wrong."""


def field_at(fields, path):
    for key in path.split("."):
        fields = None if fields is None else fields.get(key)
    return fields


def near(path, truth, scale=None):
    """A number with no interval is within 10% of the truth, or of ``scale`` where the truth may be 0."""

    def holds(fields):
        value = field_at(fields, path)
        return value is None or abs(value - truth) <= TOLERANCE * abs(scale or truth)

    return Claim(path, holds)


def within(path, interval_path, truth, scale=None):
    """The number's interval holds the truth, to rounding. Where the step gives none, the number is near it."""

    def holds(fields):
        if (interval := field_at(fields, interval_path)) is None:
            return near(path, truth, scale).holds(fields)
        low, high, rounding = *interval, 1e-9 * abs(scale or truth)
        return (low is None or low - rounding <= truth) and (high is None or truth <= high + rounding)

    return Claim(path, holds)


@dataclass(frozen=True)
class Cell:
    method: str
    """As in the registry, such as propagation.statistics."""
    feature: str
    study: Mapping[str, Any]
    claims: Sequence[Claim]
    repeats: int = 200
    """At first. A cell whose rate is too near the limit to call gets more."""
    benign: bool = False
    """Smooth and well sampled, so that it should seldom warn."""
    files: Callable[[np.random.Generator], Mapping[str, str]] | None = None
    """The text of the files that the study names, drawn anew for each repeat."""
    variant: str = ""
    """What tells cells of one method and feature apart, such as their design."""

    @property
    def name(self):
        return f"{self.method}{f' ({self.variant})' if self.variant else ''}: {self.feature}"


def in_large_batches(cell):
    """The same cell in a study for many workers."""
    return replace(cell, study={**cell.study, "batch": LARGE_BATCH}, variant=f"batch {LARGE_BATCH}")


@dataclass
class Tally:
    repeats: int = 0
    silent_misses: Counter = field(default_factory=Counter)
    """By claim."""
    warned: int = 0
    """Refusals count too."""
    needless: int = 0
    """Warned, though every number was there and right."""
    warnings: Counter = field(default_factory=Counter)

    @property
    def worst(self):
        """The count of silent misses of the claim that has most."""
        return max(self.silent_misses.values(), default=0)

    def __add__(self, other):
        return Tally(*(getattr(self, name) + getattr(other, name) for name in vars(self)))


def run_once(cell, seed, folder, report):
    """The judged step's fields, as a user would get them; or the refusal."""
    for name, text in cell.files(np.random.default_rng([seed, 1])).items() if cell.files else ():
        (folder / name).write_text(text)
    try:
        with contextlib.chdir(folder):
            return uqflow.run(cell.study, seed=seed, report=report)[STEP]
    except uqflow.StepError as error:
        return error.results[STEP]
    except uqflow.StudyError as error:
        if f"steps.{STEP}" not in str(error):
            raise
        return {"error": str(error), "warnings": []}


def measure(cell, seeds, report=False):
    tally = Tally()
    for seed in seeds:
        with tempfile.TemporaryDirectory(dir="/dev/shm" if os.access("/dev/shm", os.W_OK) else None) as folder:
            fields = run_once(cell, seed, Path(folder), report)
        said = [*fields["warnings"], *([fields["error"]] if "error" in fields else [])]
        if any("a fault in the method" in text for text in said):
            raise RuntimeError(f"{cell.name}, seed {seed}: {said}")
        wrong = [] if "error" in fields else [claim.name for claim in cell.claims if not claim.holds(fields)]
        tally.repeats += 1
        if said:
            tally.warned += 1
            tally.needless += not wrong and "error" not in fields
            tally.warnings[said[0]] += 1
        else:
            tally.silent_misses.update(wrong)
    return tally
