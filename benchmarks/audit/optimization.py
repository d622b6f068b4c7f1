"""Optima. A value is right if it is within 10% of the true optimum, or if its interval holds the mean at its point."""

import inspect

import numpy as np

from audit.cell import NORMAL, STEP, UNIFORM, Cell, Claim, in_large_batches, near

RNG = np.random.default_rng(0)
"""Each repeat's copy of a stochastic function has one of its own."""
SQUARE = {"a": UNIFORM, "b": UNIFORM}
BOWL = "1 + 4 * (a - 0.3)^2 + 2 * (b - 0.6)^2"


def cell(feature, inputs, model, claims, more=None, budget=24, constraints=(), **options):
    step = {"optimization": "ego", "minimize": "y", "budget": budget, "constraints": list(constraints)}
    study = {"inputs": inputs, "model": {"formula": model}, "steps": {STEP: step}, **(more or {})}
    if callable(model):
        study["model"] = {"python": f"model.py:{model.__name__}", "vectorized": True, "stochastic": True}
        head = "import numpy as np\nRNG = np.random.default_rng({})\n"
        options["files"] = lambda rng: {"model.py": head.format(rng.integers(2**32)) + inspect.getsource(model)}
    return Cell("optimization.ego", feature, study, claims, **({"repeats": 40} | options))


def noisy_bowl(a, b):
    return 1 + 4 * (a - 0.3) ** 2 + 2 * (b - 0.6) ** 2 + 0.1 * RNG.standard_normal(len(a))


def noisy_constraint(a, b):
    return {"y": (4 * a - 2) ** 2 + (4 * b - 2) ** 2, "stress": 7 - 4 * a - 4 * b + 0.3 * RNG.standard_normal(len(a))}


def bowl_at(fields):
    return 1 + 4 * (fields["point"]["a"] - 0.3) ** 2 + 2 * (fields["point"]["b"] - 0.6) ** 2


ONE = [near("value", 1)]
NO_LUCKY_DRAW = [
    Claim("interval", lambda fields: fields["interval"][0] <= bowl_at(fields) <= fields["interval"][1]),
    Claim("the mean at the point", lambda fields: bowl_at(fields) <= 1.1),
]
RARE = {"distribution": "discrete", "values": ["usual", "odd"], "weights": [0.999, 0.001]}
SKEWED = {"distribution": "lognormal", "mu_log": 0, "sigma_log": 1}
CELLS = [
    cell("smooth", SQUARE, BOWL, ONE, benign=True),
    cell("skewed", {"a": SKEWED, "b": UNIFORM}, "exp((log(a) - 1)^2 / 4 + 2 * (b - 0.6)^2)", ONE),
    cell("kink", SQUARE, "1 + 2 * abs(a - 0.3) + abs(b - 0.6)", ONE),
    cell("threshold", SQUARE, BOWL + " + 0.5 * (b < 0.55)", ONE),
    cell("rare state", SQUARE | {"w": RARE}, BOWL + " + (w == 'usual')", ONE, budget=32),
    cell("dependence", SQUARE, BOWL, ONE, more={"correlation": [["a", "b", 0.7]]}),
    cell("many inputs", {"x": NORMAL | {"size": 10}}, "1 + sum((x - 1)^2)", ONE, budget=32),
    cell("four digits", SQUARE, f"round(1000 * ({BOWL})) / 1000", ONE),
    cell("failures", SQUARE, BOWL + " + 0 * sqrt(0.5 - a)", ONE),
    cell("noise", SQUARE, noisy_bowl, NO_LUCKY_DRAW, budget=40, repeats=200),
    cell("a noisy constraint", SQUARE, noisy_constraint, [near("value", 2)], budget=40, constraints=["stress < 1"]),
]
CELLS += [in_large_batches(own) for own in CELLS]
