"""Importance sampling of processes, and optimisation: python benchmarks/processes.py [pool] [heated] [large] [ego]"""

import sys
import time
from pathlib import Path

import numpy as np
from common import header, main, row
from scipy import linalg

from uqflow.methods.base import Context
from uqflow.study.study import load_study

ROOT = Path(__file__).parent.parent
sys.path[:0] = [str(ROOT / "tests"), str(ROOT / "tests/pdmp"), str(ROOT / "tests/methods/optimization")]
from test_ego import BRANIN, RANGES  # noqa: E402
from test_processes import HEATED, POOL  # noqa: E402

POOL_BOILS = 2.128e-6
"""From the process's forward equation on a grid, extrapolated."""
HEAD = (
    "process",
    "committor",
    "repeats",
    "error",
    "bias",
    "intervals that hold",
    "times below Monte Carlo's variance",
    "seconds",
)


def repeated(study, repeats):
    """The results of the study's one step for so many seeds, and the mean processor seconds of one."""
    study = load_study(study)
    (step,) = study.steps
    start = time.process_time()
    results = [step.method.run(Context(study.inputs, study.model.ready, step.rng(seed))) for seed in range(repeats)]
    return results, (time.process_time() - start) / repeats


def holds(interval, exact):
    return interval is not None and interval[0] <= exact <= interval[1]


def measure(label, process, exact, repeats, committor="chain", budget=20_000):
    """Print a row of ``HEAD``. The error is the root mean square over the repeats, relative to the exact value."""
    step = {"rare_event": "graph_is", "committor": committor, "budget": budget}
    results, seconds = repeated({"model": {"process": process}, "steps": {"p": step}}, repeats)
    errors = np.array([result.probability / exact - 1 for result in results])
    squared_error = np.mean(errors**2)
    monte_carlo_squared_error = (1 - exact) / (exact * budget)
    row(
        label,
        committor,
        repeats,
        f"{np.sqrt(squared_error):.2%}",
        f"{errors.mean():+.2%}",
        f"{np.mean([holds(result.interval, exact) for result in results]):.0%}",
        f"{monte_carlo_squared_error / squared_error:,.0f}",
        seconds,
    )


def pool():
    """The study in studies/pool, with each committor."""
    header(*HEAD)
    for committor in ("chain", "hitting_time"):
        measure("cooling pool", POOL, POOL_BOILS, repeats=100, committor=committor)


def heated():
    """Rates that follow a non-linear flow, and failures on demand. Plain Monte Carlo gives the reference."""
    header(*HEAD)
    step = {"rare_event": "monte_carlo", "budget": 10**6}
    (plain,), _ = repeated({"model": {"process": HEATED}, "steps": {"p": step}}, repeats=1)
    label = f"non-linear, against Monte Carlo good to {plain.cv:.1%}"
    measure(label, HEATED, plain.probability, repeats=10, budget=4000)


def large():
    """Sixteen alike, of which five down is a failure. The number down is a birth-and-death chain, so it is exact."""
    header(*HEAD)
    size, fatal = 16, 5
    failure_rate, repair_rate, horizon = 2e-4, 0.05, 1000
    names = [f"c{index}" for index in range(size)]
    process = {
        "horizon": horizon,
        "components": {name: {"failure_rate": failure_rate, "repair_rate": repair_rate} for name in names},
        "failure": f"{' + '.join(names)} < {size - fatal + 1}",
    }
    down = np.arange(fatal + 1)
    rates = np.diag(failure_rate * (size - down[:-1]), 1) + np.diag(repair_rate * down[1:], -1)
    rates[fatal] = 0  # the mission is over
    generator = rates - np.diag(rates.sum(axis=1))
    measure(f"{size} components", process, linalg.expm(horizon * generator)[0, fatal], repeats=40)


def hartmann():
    """The inputs and the formula of Hartmann's function in three dimensions: four wells in the unit cube."""
    depths = (1, 1.2, 3, 3.2)
    scales = [[3, 10, 30], [0.1, 10, 35], [3, 10, 30], [0.1, 10, 35]]
    centres = [[0.3689, 0.117, 0.2673], [0.4699, 0.4387, 0.747], [0.1091, 0.8732, 0.5547], [0.0381, 0.5743, 0.8828]]
    inputs = {"x": {"distribution": "uniform", "min": 0, "max": 1, "size": 3}}
    inputs |= {f"s{k}": scale for k, scale in enumerate(scales)}
    inputs |= {f"c{k}": centre for k, centre in enumerate(centres)}
    return inputs, "".join(f" - {depth} * exp(-sum(s{k} * (x - c{k})^2))" for k, depth in enumerate(depths))


def ego():
    """How often the optimiser finds a known minimum."""
    header("function", "runs, in batches of 4", "seeds of 20 within 1% of the minimum")
    for name, inputs, formula, minimum, budget in (
        ("Branin", RANGES, BRANIN, 0.397887, 40),
        ("Hartmann-3", *hartmann(), -3.86278, 60),
    ):
        step = {"optimization": "ego", "minimize": "y", "budget": budget}
        results, _ = repeated({"inputs": inputs, "model": {"formula": formula}, "steps": {"o": step}}, repeats=20)
        row(name, budget, sum(result.value - minimum <= 0.01 * abs(minimum) for result in results))


if __name__ == "__main__":
    main({part.__name__: part for part in (pool, heated, large, ego)})
