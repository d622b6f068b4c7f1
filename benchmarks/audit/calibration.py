"""Cells for calibration. Each repeat draws new measurements from known parameters, which the intervals are to hold."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from audit.cell import STEP, Cell, within


def uniform(low, high):
    return {"distribution": "uniform", "min": low, "max": high}


def table(**columns):
    rows = zip(*(np.asarray(column).tolist() for column in columns.values()), strict=True)
    return ",".join(columns) + "\n" + "".join(",".join(map(str, row)) + "\n" for row in rows)


X = np.linspace(0, 10, 20)
LONG_X = np.linspace(0, 10, 60)
DECAY = {"a": uniform(50, 150), "tau": uniform(1, 8), "x": uniform(0, 10)}
TRUE_DECAY = {"a": 100, "tau": 3}
LINE = {"a": uniform(-10, 10), "b": uniform(-5, 5), "x": uniform(0, 10)}
TRUE_LINE = {"a": 1, "b": 0.5}
RNG = np.random.default_rng(0)
"""Each repeat's copy of a stochastic function has one of its own."""


def decay(x):
    return 100 * np.exp(-x / 3)


def line(x):
    return 1 + 0.5 * x


def measured(truth, sigma, x=X):
    """Independent normal errors."""
    return lambda rng: table(x=x, y=truth(x) + sigma * rng.standard_normal(len(x)))


def with_errors(truth, errors, x=X):
    return lambda rng: table(x=x, y=truth(x) + errors(rng, x))


def autoregressive(correlation):
    def errors(rng, x):
        found = rng.standard_normal(len(x))
        for k in range(1, len(x)):
            found[k] = correlation * found[k - 1] + np.sqrt(1 - correlation**2) * found[k]
        return found

    return errors


@dataclass(frozen=True)
class Problem:
    name: str
    inputs: Mapping[str, Any]
    model: str | Callable
    """A formula for y, or a vectorised function."""
    truths: Mapping[str, float]
    measurements: Callable
    """From a generator to the text of the table."""
    options: Mapping[str, Any] = field(default_factory=dict)
    stochastic: bool = False
    benign: bool = False
    more: Mapping[str, Any] = field(default_factory=dict)

    def cell(self, kind, repeats, **options):
        step = {"calibration": kind, "observations": "seen.csv", "parameters": list(self.truths)}
        model = {"formula": self.model}
        if callable(self.model):
            model = {"python": f"model.py:{self.model.__name__}", "vectorized": True, "stochastic": self.stochastic}
        study = {"inputs": self.inputs, "model": model, "steps": {STEP: step | self.options | options}, **self.more}

        def files(rng):
            found = {"seen.csv": self.measurements(rng)}
            if callable(self.model):
                head = f"import numpy as np\nRNG = np.random.default_rng({rng.integers(2**32)})\n"
                found["model.py"] = head + inspect.getsource(self.model)
            return found

        claims = [
            within(f"parameters.{name}.estimate", f"parameters.{name}.interval", truth)
            for name, truth in self.truths.items()
        ]
        return Cell(f"calibration.{kind}", self.name, study, claims, repeats, self.benign, files)


def four_digits(a, tau, x):
    return {"y": np.array([float(f"{value:.3e}") for value in 1000 + a * np.exp(-x / tau)])}


def rough(a, tau, x):
    """As a solver with an adaptive step is."""
    return {"y": a * np.exp(-x / tau) + 0.1 * np.sin(1e7 * (a * tau + x))}


def random_solver(a, tau, x):
    return {"y": a * np.exp(-x / tau) + 2 * RNG.standard_normal(len(x))}


def slightly_random_solver(a, tau, x):
    return {"y": a * np.exp(-x / tau) + 0.15 * RNG.standard_normal(len(x))}


def curve(a, tau, start):
    time = np.linspace(0, 10, 20)
    return {"y": {"time": time, "values": start[:, None] + a[:, None] * np.exp(-time / tau[:, None])}}


def curves(offset):
    """Four experiments, each of which is off as a whole by a normal error of this size."""

    def measurements(rng):
        start, time = np.repeat([0.0, 3, 6, 9], 10), np.tile(X[::2], 4)
        errors = np.repeat(offset * rng.standard_normal(4), 10) + rng.standard_normal(40)
        return table(start=start, time=time, y=start + decay(time) + errors)

    return measurements


def two_conditions(interaction):
    def measurements(rng):
        x, z = rng.uniform(0, 10, (2, 30))
        return table(x=x, z=z, y=0.5 * x + z + interaction * x * z + 0.3 * rng.standard_normal(30))

    return measurements


def two_outputs(bias):
    def measurements(rng):
        return table(x=X, y=line(X) + 0.3 * rng.standard_normal(20), w=(0.5 + bias) * X + rng.standard_normal(20))

    return measurements


def one_outlier(rng, x):
    return rng.standard_normal(len(x)) + 8 * (np.arange(len(x)) == rng.integers(len(x)))


FORMULA, STRAIGHT = "a * exp(-x / tau)", "a + b * x"
CURVES = {"a": DECAY["a"], "tau": DECAY["tau"], "start": uniform(0, 10)}
TWO = LINE | {"z": uniform(0, 10)}
BROKEN = [
    Problem("missing term", DECAY, FORMULA, TRUE_DECAY, measured(lambda x: decay(x) + 0.5 * x, 0.3, LONG_X)),
    Problem("missing interaction", TWO, "a * z + b * x", TRUE_LINE, two_conditions(0.05)),
    Problem("outputs that disagree", LINE, {"y": STRAIGHT, "w": "b * x"}, TRUE_LINE, two_outputs(0.3)),
    Problem("correlated errors", DECAY, FORMULA, TRUE_DECAY, with_errors(decay, autoregressive(0.8), LONG_X)),
    Problem("an offset in each experiment", CURVES, curve, TRUE_DECAY, curves(2)),
    Problem(
        "noise that grows with the signal",
        DECAY,
        FORMULA,
        TRUE_DECAY,
        with_errors(decay, lambda rng, x: 0.05 * decay(x) * rng.standard_normal(len(x)), LONG_X),
    ),
    Problem("an outlier", DECAY, FORMULA, TRUE_DECAY, with_errors(decay, one_outlier), {"noise": 1}),
    Problem(
        "truth beyond the prior",
        DECAY | {"tau": uniform(1, 2.95)},
        FORMULA,
        TRUE_DECAY,
        measured(decay, 1),
    ),
    Problem("failures at the truth", DECAY, FORMULA + " + 0 * sqrt(2.97 - tau)", TRUE_DECAY, measured(decay, 1)),
]
"""The methods' assumptions do not hold, so only a warning can be asked for. Fewer repeats show whether it comes."""
BOTH = [
    Problem("smooth", DECAY, FORMULA, TRUE_DECAY, measured(decay, 1), benign=True),
    Problem("smooth, stated noise", DECAY, FORMULA, TRUE_DECAY, measured(decay, 1), {"noise": 1}, benign=True),
    Problem("smooth series", CURVES, curve, TRUE_DECAY, curves(0), benign=True),
    Problem("smooth, two conditions", TWO, "a * z + b * x", TRUE_LINE, two_conditions(0), benign=True),
    Problem("smooth, two outputs", LINE, {"y": STRAIGHT, "w": "b * x"}, TRUE_LINE, two_outputs(0), benign=True),
    Problem("heavy tails", LINE, STRAIGHT, TRUE_LINE, with_errors(line, lambda rng, x: rng.standard_t(3, len(x)))),
    Problem(
        "wide prior",
        {"k": {"distribution": "loguniform", "min": 1e-7, "max": 0.1}, "x": uniform(1, 11)},
        "log10(k * x)",
        {"k": 3e-6},
        measured(lambda x: np.log10(3e-6 * x), 0.05, X + 1),
        {"noise": 0.05},
    ),
    Problem(
        "kink",
        {"a": uniform(0, 5), "c": uniform(1, 9), "x": uniform(0, 10)},
        "a * max(x - c, 0)",
        {"a": 1, "c": 6.2},
        measured(lambda x: np.maximum(x - 6.2, 0), 0.3),
    ),
    Problem(
        "threshold",
        {"a": uniform(0, 5), "c": uniform(1, 9), "x": uniform(0, 10)},
        "a * (x > c)",
        {"a": 1, "c": 6.1},
        measured(lambda x: 1.0 * (x > 6.1), 0.2),
    ),
    Problem(
        "few data for many parameters",
        LINE | {"c": uniform(-2, 2), "d": uniform(-1, 1)},
        "a + b * x + c * (x - 5)^2 + d * (x - 5)^3",
        TRUE_LINE | {"c": 0.1, "d": 0.02},
        measured(lambda x: line(x) + 0.1 * (x - 5) ** 2 + 0.02 * (x - 5) ** 3, 0.1, np.linspace(0, 10, 6)),
    ),
    Problem("four digits", DECAY, four_digits, TRUE_DECAY, measured(lambda x: 1000 + decay(x), 0.3), {"noise": 0.3}),
    Problem("four digits, large noise", DECAY, four_digits, TRUE_DECAY, measured(lambda x: 1000 + decay(x), 2)),
    Problem("two optima", LINE, "a + b^2 * x", {"a": 1, "b": -1}, measured(lambda x: 1 + x, 0.5)),
    Problem("noise", DECAY, random_solver, TRUE_DECAY, measured(decay, 0.5), {"noise": 0.5}, stochastic=True),
    Problem("slight noise", DECAY, slightly_random_solver, TRUE_DECAY, measured(decay, 0.5), stochastic=True),
]
LEAST_SQUARES = [
    Problem("skewed errors", LINE, STRAIGHT, TRUE_LINE, with_errors(line, lambda rng, x: rng.exponential(1, 20) - 1)),
    Problem("failures elsewhere", DECAY, FORMULA + " + 0 * sqrt(5 - tau)", TRUE_DECAY, measured(decay, 1), benign=True),
    Problem("rough solver", DECAY, rough, TRUE_DECAY, measured(decay, 0.2), {"noise": 0.2}),
    Problem(
        "far from linear",
        {"top": uniform(0, 100), "half": uniform(0.1, 200), "x": uniform(0, 10)},
        "top * x / (half + x)",
        {"top": 5, "half": 10},
        measured(lambda x: 5 * x / (10 + x), 0.25),
    ),
    Problem(
        "very wide prior",
        DECAY | {"tau": uniform(0.01, 1e5)},
        FORMULA,
        TRUE_DECAY,
        measured(decay, 1),
    ),
    Problem(
        "four digits, repeated measurements",
        DECAY | {"tau": 3},
        four_digits,
        {"a": 100},
        measured(lambda x: 1000 + decay(x), 0.3, np.full(20, 2.0)),
    ),
]
BAYESIAN = [
    Problem(
        "truth in the prior's tail",
        LINE | {"b": {"distribution": "normal", "mean": 0.3, "std": 0.04}},
        STRAIGHT,
        TRUE_LINE,
        measured(line, 0.4),
        {"noise": 0.4},
    ),
    Problem(
        "dependence",
        LINE
        | {
            "a": {"distribution": "normal", "mean": 1.3, "std": 1},
            "b": {"distribution": "normal", "mean": 0.6, "std": 0.3},
        },
        STRAIGHT,
        TRUE_LINE,
        measured(line, 0.4),
        more={"correlation": [["a", "b", 0.7]]},
        benign=True,
    ),
]

CELLS = [
    *(problem.cell("least_squares", 200) for problem in BOTH + LEAST_SQUARES),
    *(problem.cell("least_squares", 100) for problem in BROKEN),
    *(problem.cell("bayesian", 30, size=300, evaluate=False) for problem in BOTH + BAYESIAN),
    *(problem.cell("bayesian", 10, size=300, evaluate=False) for problem in BROKEN),
]
