"""Rare-event methods against exact values: python benchmarks/rare_events.py [PART...]

REPEATS in the environment sets another number of repeats, and ONLY keeps the rows whose label holds its text.
No repeat is left out, converged or not. Each repeat uses one core.
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import multiprocessing
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
from common import header, main, row
from problems import ASIAN, OWN, PUBLISHED, SMOOTH, Problem, linear
from scipy import stats

from uqflow.methods.base import Context
from uqflow.models.blocks import BlockModel
from uqflow.study.study import load_study

PROBLEMS = PUBLISHED | OWN | {f"{name}, disguised": problem.disguised() for name, problem in PUBLISHED.items()}
PROBLEMS |= {"Asian option": ASIAN, "linear 10": linear(10)}
PROBLEMS |= {
    "Gamma(10) at 1e-6": Problem(
        10, lambda x: x.sum(axis=1), stats.gamma.isf(1e-6, 10), {"distribution": "exponential", "rate": 1}
    )
}
HEAD = (
    "problem",
    "method",
    "repeats",
    "calls",
    "error",
    "bias",
    "intervals that hold",
    "converged",
    "missed without a warning",
    "own seconds",
)


class Repeat(NamedTuple):
    error: float
    """Relative to the exact value. A step that gives no value counts as giving 0."""
    holds: bool
    """Whether its interval holds the exact value."""
    converged: bool
    calls: int
    seconds: float
    """Of the method itself, without the model's."""


def once(name, step, seed):
    problem, spent = PROBLEMS[name], 0.0

    def block(points):
        nonlocal spent
        start = time.process_time()
        values = problem.margin(points)
        spent += time.process_time() - start
        return {"y": values}

    inputs = {"x": problem.law | {"size": problem.dimension}}
    event = {"event": "y >= 0"} if "rare_event" in step else {}
    study = load_study(
        {"inputs": inputs, **problem.dependence, "model": {"formula": "0"}, "steps": {"p": step | event}}
    )
    start = time.process_time()
    result = study.steps[0].method.run(Context(study.inputs, BlockModel(block), study.steps[0].rng(seed), Path()))
    seconds = time.process_time() - start - spent
    value = next(getattr(result, key) for key in ("probability", "mean", "value") if hasattr(result, key))
    low, high = result.interval or (None, None)
    holds = low is not None and high is not None and low <= problem.exact <= high
    return Repeat((value or 0) / problem.exact - 1, holds, result.converged, result.calls, seconds)


def measure(name, label, repeats, **step):
    """Print the row of one problem and method."""
    if os.environ.get("ONLY", "") not in f"{name} {label}":
        return
    repeats = int(os.environ.get("REPEATS", repeats))
    with multiprocessing.get_context("fork").Pool() as pool:
        found = pool.starmap(once, [(name, step, seed) for seed in range(repeats)], chunksize=1)
    errors = np.array([repeat.error for repeat in found])
    row(
        name,
        label,
        repeats,
        f"{np.mean([repeat.calls for repeat in found]):,.0f}",
        f"{np.sqrt(np.mean(errors**2)):.1%}",
        f"{errors.mean():+.1%}",
        f"{np.mean([repeat.holds for repeat in found]):.0%}",
        f"{np.mean([repeat.converged for repeat in found]):.0%}",
        f"{np.mean([repeat.converged and not repeat.holds for repeat in found]):.0%}",
        float(np.median([repeat.seconds for repeat in found])),
    )


def cross_entropy():
    """At the budgets of [ElMasri2022], and under its names for the variants."""
    header(*HEAD)
    kinds = {"m*": "mean", "d": "diagonal", "P": "eigen", "red": "gradient", "full": "full"}
    for name, budget, labels in (
        ("linear 100", 8000, ["iCE-m*", "CE-m*", "iCE-d", "CE-d", "iCE-red"]),
        ("linear 300", 8000, ["iCE-m*", "CE-m*", "iCE-d"]),
        ("linear 100", 30_000, ["iCE-P"]),
        ("parabola 100", 8000, ["iCE-m*", "CE-m*", "iCE-d"]),
        ("parabola 300", 8000, ["iCE-m*", "CE-m*"]),
        ("narrow", 15_000, ["iCE-P", "CE-P"]),
        ("portfolio", 8000, ["iCE-m*", "CE-m*", "iCE-d"]),
        ("linear 10", 4000, ["iCE-full"]),
    ):
        for label in labels:
            algorithm, projection = label.split("-")
            options = {"smooth": algorithm == "iCE", "covariance": kinds[projection], "budget": budget}
            measure(name, label, 200, rare_event="cross_entropy", **options)
    measure("four-branch 3.5", "iCE-m*, 4 components", 200, rare_event="cross_entropy", components=4, budget=20_000)
    measure("four-branch 3.5", "iCE-m*, 1 component", 50, rare_event="cross_entropy", budget=8000)
    measure("Asian option", "expectation", 200, propagation="expectation", budget=4000)


def subset():
    header(*HEAD)
    for name in ("four-branch 5", "linear 100", "parabola 100", "portfolio"):
        measure(name, "conditional", 200, rare_event="subset", budget=8300)
    for name, kernel in (
        ("four-branch 5", "componentwise"),
        ("plane at 1e-2, 2", "random_walk"),
        ("four-branch 5", "random_walk"),
    ):
        measure(name, kernel, 200, rare_event="subset", kernel=kernel, budget=8300)


def vae():
    header(*HEAD)
    for name, prior in (("four-branch 3.5", "vamp"), ("four-branch 3.5", "mixture"), ("four-branch 5", "vamp")):
        repeats = 120 if prior == "vamp" else 24  # enough to tell how often the default's intervals hold
        measure(
            name,
            f"vae, {prior}",
            repeats,
            rare_event="subset",
            kernel="vae",
            kernel_options={"prior": prior},
            size=10_000,
        )


def kriging():
    header(*HEAD)
    for name in ("concave, 2", "product of lognormals, 8"):
        measure(name, "bayesian_is", 200, rare_event="bayesian_is", budget=500)
    measure("concave, 2", "active_kriging", 200, rare_event="active_kriging", budget=60, size=8)
    measure("concave, 2", "form with sampling", 200, rare_event="form", size=1000)
    measure("linear 10", "form with sampling", 200, rare_event="form", size=1000)


def vessel(exact=8.636e-04, repeats=50):
    header("studies/vessel, bayesian_is", "calls", "error", "Monte Carlo's variance over its own")
    study = load_study(Path(__file__).parent.parent / "studies/vessel")
    step = study.steps[0]
    found = [step.method.run(Context(study.inputs, study.model.ready, step.rng(seed))) for seed in range(repeats)]
    square = np.mean([(result.probability - exact) ** 2 for result in found])
    row(
        f"{repeats} repeats",
        found[0].calls,
        f"{np.sqrt(square) / exact:.1%}",
        round(exact * (1 - exact) / found[0].calls / square),
    )


def auto():
    """On the published problems, disguised so that neither their axes nor their scale can help."""
    header(*HEAD)
    for name in (name for name in PUBLISHED if name != "four-branch 3.5"):
        budget = {"narrow": 15_000, "four-branch 5": 20_000}.get(name, 8000)
        measure(f"{name}, disguised", "auto", 50, rare_event="auto", budget=budget)


def own():
    """`auto` against subset simulation, on the other shapes."""
    header(*HEAD)
    for name in OWN:
        measure(name, "auto", 10, rare_event="auto", budget=5000)
        measure(name, "subset", 50, rare_event="subset", budget=5000)


def small():
    """`auto`'s kriging route, and a far quantile."""
    header(*HEAD)
    for name in SMOOTH:
        measure(name, "auto", 10, rare_event="auto", budget=300)
    measure("Gamma(10) at 1e-6", "extreme", 20, quantile="extreme", level=1 - 1e-6, budget=5000)


if __name__ == "__main__":
    main({part.__name__: part for part in (cross_entropy, subset, vae, kriging, vessel, auto, own, small)})
