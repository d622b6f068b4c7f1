"""What a larger `batch` costs in accuracy, and what it saves in rounds: each method without one, and with 48.

    python benchmarks/batch.py [auto] [others] [ego]

*Rounds* is the mean number of calls of the model, and *seconds* the method's own time. REPEATS sets the repeats.
"""

import os
import time
from dataclasses import dataclass

import numpy as np
from common import header, main, row
from problems import OWN, SMOOTH, UNIFORM, Problem
from scipy.spatial.distance import pdist, squareform

from uqflow.methods.base import Context
from uqflow.models.blocks import BlockModel
from uqflow.study.study import load_study

BATCHES = (None, 48)
REPEATS = int(os.environ.get("REPEATS", 12))


@dataclass
class Repeat:
    result: object
    rounds: list
    """The points of each call."""
    seconds: float


def repeat(problem, step, batch, seed):
    inputs = {"x": problem.law | {"size": problem.dimension}}
    study = load_study({"inputs": inputs, "model": {"formula": "sum(x)"}, "steps": {"it": step}, **problem.dependence})
    rounds = []

    def block(points):
        rounds.append(points)
        return {"y": problem.margin(points)}

    context = Context(study.inputs, BlockModel(block), study.steps[0].rng(seed), batch=batch)
    start = time.process_time()
    result = study.steps[0].method.run(context)
    return Repeat(result, rounds, time.process_time() - start)


def effort(repeats):
    return f"{np.mean([len(one.rounds) for one in repeats]):.1f}", f"{np.median([one.seconds for one in repeats]):.2f}"


def probabilities(cases):
    header("problem", "step", "batch", "error", "bias", "hold", "warned", "silent misses", "rounds", "seconds")
    for name, method, budget, count in cases:
        problem, step = OWN[name], {"rare_event": method, "event": "y >= 0", "budget": budget}
        for batch in BATCHES:
            repeats = [repeat(problem, step, batch, seed) for seed in range(count)]
            results = [one.result for one in repeats]
            errors = np.array([result.probability / problem.exact - 1 for result in results])
            holds = np.array([bool(r.interval) and r.interval[0] <= problem.exact <= r.interval[1] for r in results])
            warned = np.array([bool(result.warnings) for result in results])
            shares = (f"{np.mean(share):.0%}" for share in (holds, warned, ~holds & ~warned))
            accuracy = f"{np.sqrt(np.mean(errors**2)):.1%}", f"{errors.mean():+.1%}"
            row(name, f"`{method}`, {budget:,}", batch or "", *accuracy, *shares, *effort(repeats))


def auto():
    probabilities((name, "auto", 200, REPEATS) for name in [*SMOOTH[1:], "kinked wedge, 3"])


def others():
    kriging = [(name, "active_kriging", 200, REPEATS // 2) for name in ("concave, 2", "island, 4")]
    subset = [(name, "subset", 1500, 25 * REPEATS) for name in ("concave, 2", "sum of exponentials, 20")]
    probabilities([*kriging, *subset])


def branin(unit):
    a, b = 15 * unit[:, 0] - 5, 15 * unit[:, 1]
    return (b - 5.1 / (4 * np.pi**2) * a**2 + 5 / np.pi * a - 6) ** 2 + 10 * (1 - 1 / (8 * np.pi)) * np.cos(a) + 10


def hartmann(unit):
    widths = np.array([[3, 10, 30], [0.1, 10, 35], [3, 10, 30], [0.1, 10, 35]])
    centres = 1e-4 * np.array([[3689, 1170, 2673], [4699, 4387, 7470], [1091, 8732, 5547], [381, 5743, 8828]])
    return -np.exp(-(widths * (unit[:, None] - centres) ** 2).sum(axis=2)) @ [1, 1.2, 3, 3.2]


OPTIMA = {
    "Branin, 2": Problem(2, branin, 0.397887, UNIFORM),
    "Hartmann, 3": Problem(3, hartmann, -3.86278, UNIFORM),
    "kink, 2": Problem(2, lambda x: 1 + np.abs(x - [0.3, 0.6]) @ [2, 1], 1, UNIFORM),
    "bowl, 5": Problem(5, lambda x: 1 + (x - 0.3) ** 2 @ np.arange(1, 6), 1, UNIFORM),
}


def ego():
    """*Gap* is the median over the batches of the median distance from a point to the nearest other of its batch."""
    header("problem", "batch", "median error", "worst", "warned", "silent misses", "gap", "rounds", "seconds")
    step = {"optimization": "ego", "minimize": "y", "budget": 48}
    for name, problem in OPTIMA.items():
        for batch in BATCHES:
            repeats = [repeat(problem, step, batch, seed) for seed in range(REPEATS)]
            errors = np.array([abs(one.result.value / problem.exact - 1) for one in repeats])
            warned = np.array([bool(one.result.warnings) for one in repeats])
            gap = np.median([nearest_gap(points) for one in repeats for points in one.rounds[1:]])
            shares = f"{warned.mean():.0%}", f"{np.mean((errors > 0.1) & ~warned):.0%}"
            accuracy = f"{np.median(errors):.3%}", f"{errors.max():.2%}"
            row(name, batch or "", *accuracy, *shares, f"{gap:.2g}", *effort(repeats))


def nearest_gap(points):
    distances = squareform(pdist(points))
    np.fill_diagonal(distances, np.inf)
    return np.median(distances.min(axis=1))


if __name__ == "__main__":
    main({"auto": auto, "others": others, "ego": ego})
