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
    """The results of the study's one step, and the processor's seconds for each."""
    study, start = load_study(study), time.process_time()
    (step,) = study.steps
    results = [step.method.run(Context(study.inputs, study.model.ready, step.rng(seed))) for seed in range(repeats)]
    return results, (time.process_time() - start) / repeats


def measure(label, process, exact, repeats, committor="chain", budget=20_000):
    step = {"rare_event": "graph_is", "committor": committor, "budget": budget}
    found, seconds = repeated({"model": {"process": process}, "steps": {"p": step}}, repeats)
    errors = np.array([result.probability / exact - 1 for result in found])
    held = np.mean([bool(result.interval and result.interval[0] <= exact <= result.interval[1]) for result in found])
    ratio = (1 - exact) / (exact * np.mean(errors**2) * budget)
    row(
        label,
        committor,
        repeats,
        f"{np.sqrt(np.mean(errors**2)):.2%}",
        f"{errors.mean():+.2%}",
        f"{held:.0%}",
        f"{ratio:,.0f}",
        seconds,
    )


def pool():
    header(*HEAD)
    for committor in ("chain", "hitting_time"):
        measure("cooling pool", POOL, 2.128e-6, 100, committor)


def heated():
    header(*HEAD)
    (plain,), _ = repeated(
        {"model": {"process": HEATED}, "steps": {"p": {"rare_event": "monte_carlo", "budget": 10**6}}}, 1
    )
    measure(f"non-linear, against Monte Carlo good to {plain.cv:.1%}", HEATED, plain.probability, 10, budget=4000)


def large():
    """Sixteen alike, of which five down is a failure: the count is a birth-and-death chain."""
    header(*HEAD)
    names, down = [f"c{index}" for index in range(16)], np.arange(6)
    process = {"horizon": 1000, "components": {name: {"failure_rate": 2e-4, "repair_rate": 0.05} for name in names}}
    rates = np.diag(2e-4 * (16 - down[:-1]), 1) + np.diag(0.05 * down[1:] * (down[1:] < 5), -1)
    exact = linalg.expm(1000 * (rates - np.diag(rates.sum(axis=1))))[0, 5]
    measure("16 components", process | {"failure": f"{' + '.join(names)} < 12"}, exact, 40)


def ego():
    header("function", "runs, in batches of 4", "seeds of 20 within 1% of the minimum")
    scales = [[3, 10, 30], [0.1, 10, 35], [3, 10, 30], [0.1, 10, 35]]
    centres = [[0.3689, 0.117, 0.2673], [0.4699, 0.4387, 0.747], [0.1091, 0.8732, 0.5547], [0.0381, 0.5743, 0.8828]]
    cube = {"x": {"distribution": "uniform", "min": 0, "max": 1, "size": 3}}
    cube |= {f"{letter}{k}": values[k] for letter, values in (("s", scales), ("c", centres)) for k in range(4)}
    hartmann = "".join(f" - {height} * exp(-sum(s{k} * (x - c{k})^2))" for k, height in enumerate((1, 1.2, 3, 3.2)))
    for name, inputs, formula, least, budget in (
        ("Branin", RANGES, BRANIN, 0.397887, 40),
        ("Hartmann-3", cube, hartmann, -3.86278, 60),
    ):
        step = {"optimization": "ego", "minimize": "y", "budget": budget}
        found, _ = repeated({"inputs": inputs, "model": {"formula": formula}, "steps": {"o": step}}, 20)
        row(name, budget, sum(result.value - least <= 0.01 * abs(least) for result in found))


if __name__ == "__main__":
    main({part.__name__: part for part in (pool, heated, large, ego)})
