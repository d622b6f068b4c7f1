"""Rare events on points, far quantiles and expectations, each on the same awkward outputs.

An `Output` knows the probability that y exceeds a value, in closed form or by quadrature. That gives the truth for all
three: the probability itself, its inverse for a quantile, and its integral for the mean excess over the limit.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np
from scipy import integrate, optimize, stats

from audit.cell import NORMAL, Cell, in_large_batches, within

sf, cdf, pdf, isf = stats.norm.sf, stats.norm.cdf, stats.norm.pdf, stats.norm.isf
TWO = {"a": NORMAL, "b": NORMAL}
PLANE = "(a + b) / sqrt(2)"


@dataclass(frozen=True)
class Output:
    feature: str
    inputs: Mapping
    formula: str
    """Of y; or, if it has a `def`, the text of a vectorized function called model."""
    limit: float
    beyond: Callable[[float], float]
    """The probability that y is over a value. Failed runs count."""
    more: Mapping = field(default_factory=dict)
    """Other keys of the study."""
    stochastic: bool = False

    def study(self, step, last="y"):
        """``last`` is a formula of y, which becomes the output."""
        if "def " not in self.formula:
            model = {"formula": {"y": self.formula, "out": last}}
        else:
            model = {"python": "model.py:model", "vectorized": True, "stochastic": self.stochastic}
        return {"inputs": dict(self.inputs), **self.more, "model": model, "steps": {"it": step}}

    def files(self, last="y"):
        """The function's noise is seeded anew for each repeat."""
        if "def " not in self.formula:
            return None
        head = "import numpy as np\nfrom numpy import maximum as max\nrng = np.random.default_rng({})\n"
        return lambda rng: {
            "model.py": head.format(rng.integers(2**32)) + f"{self.formula}\n    return {{'out': {last}}}"
        }


def over(function, low=-10, high=10, points=None):
    return integrate.quad(function, low, high, epsabs=0, epsrel=1e-8, limit=200, points=points)[0]


def normals(size):
    return {"x": NORMAL | {"size": size}}


def state(chance, values=(0, 1), **more):
    return {"distribution": "discrete", "values": list(values), "weights": [1 - chance, chance], **more}


def either(first, second):
    return first + second - first * second


def misleading(size, gentle, steep):
    """The output rises gently along one direction, and fails far more often along another."""
    return Output(
        f"a misleading slope, {size} inputs",
        normals(size),
        f"max(0.2 * ({gentle} - 6), 5 * ({steep} - 3.9))",
        0,
        lambda t: either(sf(6 + t / 0.2), sf(3.9 + t / 5)),
    )


def stuck_with_the_load(t, correlation=0.5):
    """The valve's score s is over isf(1e-3) when it is stuck, and y is normal given s."""
    own, edge = correlation / np.sqrt(2), isf(1e-3)

    def given(shift):
        return lambda s: pdf(s) * sf((t - shift - own * s) / np.sqrt(1 - own**2))

    return over(given(0), -10, edge) + over(given(3), edge, 12)


def rank(correlation):
    return float(6 / np.pi * np.arcsin(correlation / 2))


LOGNORMAL = {"distribution": "lognormal", "mu_log": 0, "sigma_log": 1}
BENIGN = Output(
    "smooth", TWO | {"c": NORMAL}, f"{PLANE} + 0.01 * c^2", 3.3, lambda t: over(lambda c: pdf(c) * sf(t - 0.01 * c * c))
)
CONTINUOUS = [
    Output(
        "skewed tails",
        {"x": {"distribution": "exponential", "rate": 1, "size": 4}},
        "sum(x)",
        14,
        lambda t: stats.gamma.sf(t, 4),
    ),
    Output("heavy tails", {"a": LOGNORMAL, "b": LOGNORMAL}, "a * b", 80, lambda t: sf(np.log(t) / np.sqrt(2))),
    Output(
        "a kink", TWO, "a - abs(b - 0.3)", 2.8, lambda t: over(lambda b: pdf(b) * sf(t + abs(b - 0.3)), points=[0.3])
    ),
    Output("a threshold", TWO, "a + 4 * (b > 3.1)", 3.3, lambda t: cdf(3.1) * sf(t) + sf(3.1) * sf(t - 4)),
    Output("two ways to fail", normals(5), "max(x[0], 2 * x[3] - 3.5)", 3.3, lambda t: either(sf(t), sf(t / 2 + 1.75))),
    Output(
        "dependence",
        {"x": {"distribution": "uniform", "min": 0, "max": 1, "size": 3}},
        "-log(max(x))",
        7,
        lambda t: (3 * np.exp(2 * min(t, 300)) - 2) ** -0.5,
        {"copulas": {"all": {"copula": "clayton", "inputs": "x", "theta": 2}}},
    ),
    Output(
        "few runs for many inputs",
        normals(30),
        "sum(x[1:]) / sqrt(29) + 0.08 * x[0]^2",
        3.3,
        lambda t: over(lambda c: pdf(c) * sf(t - 0.08 * c * c)),
    ),
    Output(
        "noise",
        TWO,
        "def model(a, b):\n    y = (a + b) / 2**0.5 + 0.3 * rng.standard_normal(len(a))",
        3.3,
        lambda t: sf(t / np.hypot(1, 0.3)),
        stochastic=True,
    ),
    Output("four printed digits", TWO, f"round(1000 + 50 * {PLANE})", 1165, lambda t: sf((t - 1000) / 50)),
    Output("four coarse digits", TWO, f"round(1000 + 7 * {PLANE})", 1023, lambda t: sf((t - 1000) / 7)),
    Output("failures in a corner", TWO, "a + 0 * sqrt(3.3 - b)", 3.3, lambda t: either(sf(t), sf(3.3))),
    misleading(2, "x[0]", "x[1]"),
    misleading(10, "x[0]", "sum(x[1:]) / 3"),
    misleading(40, "sum(x[4:]) / 6", "x[1]"),
]
DISCRETE = [
    Output(
        "a rare state", TWO | {"s": state(1e-3)}, f"{PLANE} + 4 * s", 4.2, lambda t: 0.999 * sf(t) + 1e-3 * sf(t - 4)
    ),
    Output(
        "two redundant valves",
        TWO | {"v": state(1e-3, ("open", "stuck"), size=2)},
        f"{PLANE} + 6 * (v[0] == 'stuck' and v[1] == 'stuck')",
        5,
        lambda t: (1 - 1e-6) * sf(t) + 1e-6 * sf(t - 6),
    ),
    Output(
        "twenty components",
        {"a": NORMAL, "s": state(0.01, size=20)},
        "a + 1.5 * sum(s)",
        5.5,
        lambda t: stats.binom.pmf(np.arange(21), 20, 0.01) @ sf(t - 1.5 * np.arange(21)),
    ),
    Output(
        "a state at 1e-7, else no event",
        TWO | {"s": state(1e-7)},
        f"s * (5 + {PLANE})",
        6,
        lambda t: 1e-7 * sf(t - 5),
    ),
    Output(
        "a rare state under a copula",
        TWO | {"s": state(1e-3)},
        f"{PLANE} + 3 * s",
        4.5,
        stuck_with_the_load,
        {"correlation": [["a", "s", rank(0.5)]]},
    ),
]
EVERY = CONTINUOUS + DISCRETE
_ONE_OF_EACH_KIND = (
    "heavy tails",
    "a threshold",
    "a rare state",
    "dependence",
    "few runs for many inputs",
    "noise",
    "four printed digits",
    "failures in a corner",
    "a misleading slope, 10 inputs",
)
MAIN = [output for output in EVERY if output.feature in _ONE_OF_EACH_KIND]
"""For the methods that take seconds a repeat, and for Monte Carlo, to which all outputs are alike."""
SERIES = """
import numpy as np

def model(a, b):
    times = np.linspace(0, 1, 5 + int(8 * abs(b))) ** 3
    return {"T": {"time": times, "values": 2 * a * (1 - times)}}
"""
"""Each run has its own number of uneven steps, and its average over time is a."""


@dataclass(frozen=True)
class Setting:
    """One method, with the budget and repeats that keep the whole family near 25 CPU-minutes."""

    method: str
    options: Mapping
    repeats: int
    outputs: list
    variant: str = ""


SETTINGS = [
    Setting("monte_carlo", {"budget": 20_000}, 100, MAIN),
    Setting("form", {}, 100, CONTINUOUS),
    Setting("sorm", {}, 100, CONTINUOUS),
    Setting("form", {"size": 500}, 100, CONTINUOUS, variant="with sampling"),
    Setting("subset", {"budget": 4000}, 100, EVERY),
    Setting("cross_entropy", {"budget": 3000}, 100, EVERY),
    Setting("bayesian_is", {"budget": 300}, 30, MAIN),
    Setting("active_kriging", {"budget": 100, "size": 25}, 15, MAIN),
    Setting("auto", {"budget": 2000}, 6, MAIN),
]


def probability_cell(setting, output):
    benign = output is BENIGN
    step = {"rare_event": setting.method, "event": f"out > {output.limit}", **setting.options}
    if benign and setting.method == "monte_carlo":
        step["budget"] = 100_000  # so that it sees the event about 50 times
    if "many inputs" in output.feature and setting.method == "active_kriging":
        step["budget"] = 140  # the least that it takes
    claims = [within("probability", "interval", output.beyond(output.limit))]
    name = f"rare_event.{setting.method}"
    return Cell(
        name, output.feature, output.study(step), claims, setting.repeats, benign, output.files(), setting.variant
    )


def series_cell(method, options, repeats):
    """A function that is run point by point is slow, so the event is not very rare, and the budgets are small."""
    step = {"rare_event": method, "event": "mean(T) > 2", **options}
    model = {"model": {"python": "model.py:model"}, "execution": {"workers": 1}}
    return Cell(
        f"rare_event.{method}",
        "series of unequal length",
        {"inputs": TWO, **model, "steps": {"it": step}},
        [within("probability", "interval", sf(2))],
        repeats,
        files=lambda rng: {"model.py": SERIES},
    )


def quantile_cell(output):
    """The level is such that the true quantile is the output's limit."""
    step = {"quantile": "extreme", "output": "out", "level": float(1 - output.beyond(output.limit)), "budget": 2500}
    claims = [within("value", "interval", output.limit, scale=1)]
    return Cell("quantile.extreme", output.feature, output.study(step), claims, 6, output is BENIGN, output.files())


def expectation_cell(output):
    """The mean excess over a value that one run in a hundred or so exceeds; or over the limit, for rare states."""
    start = output.limit
    if output not in DISCRETE and "misleading" not in output.feature:
        start = optimize.brentq(lambda t: output.beyond(t) - 0.01, output.limit * 0.01, output.limit)
    excess = f"max(y - {start}, 0)"
    truth = over(lambda log: np.exp(log) * output.beyond(start + np.exp(log)), -20, 14)
    study = output.study({"propagation": "expectation", "output": "out", "budget": 6000}, excess)
    claims = [within("mean", "interval", truth)]
    return Cell("propagation.expectation", output.feature, study, claims, 100, output is BENIGN, output.files(excess))


CELLS = [probability_cell(setting, output) for setting in SETTINGS for output in [BENIGN, *setting.outputs]]
CELLS += [
    series_cell("monte_carlo", {"budget": 600}, 10),
    series_cell("form", {}, 10),
    series_cell("sorm", {}, 10),
    series_cell("subset", {"budget": 600}, 10),
    series_cell("cross_entropy", {"budget": 600}, 10),
    series_cell("bayesian_is", {"budget": 100}, 10),
    series_cell("active_kriging", {"budget": 50, "size": 15}, 10),
    series_cell("auto", {"budget": 60}, 5),
]
CELLS += [quantile_cell(output) for output in [BENIGN, *MAIN]]
CELLS += [expectation_cell(output) for output in [BENIGN, *EVERY] if "failures" not in output.feature]

_HIDDEN_REGIONS = [
    o for o in CONTINUOUS if o.feature.startswith(("a threshold", "two ways", "a misleading", "failures"))
]
"""A batch changes how the probes are followed, which only these need."""
IN_LARGE_BATCHES = [
    Setting("form", {}, 100, _HIDDEN_REGIONS),
    Setting("subset", {"budget": 1500}, 100, MAIN),
    Setting("cross_entropy", {"budget": 3000}, 100, _HIDDEN_REGIONS),
    Setting("active_kriging", {"budget": 200}, 15, MAIN),
    Setting("auto", {"budget": 200}, 30, MAIN),
]
CELLS += [
    in_large_batches(probability_cell(setting, output))
    for setting in IN_LARGE_BATCHES
    for output in [BENIGN, *setting.outputs]
]
