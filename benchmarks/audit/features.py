"""Awkward but ordinary models, each a sum of functions of single inputs, so that its truths are simple integrals.

They are computed here with SciPy's laws, and owe nothing to uqflow.
"""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy import stats

from audit.cell import NORMAL, STEP, UNIFORM, Cell

_SCORES = np.linspace(-8, 8, 32_001)
_WEIGHTS = stats.norm.pdf(_SCORES) / stats.norm.pdf(_SCORES).sum()


@dataclass(frozen=True)
class Term:
    """One input, and what it adds to the output."""

    law: Mapping[str, Any]
    frozen: Any
    """The same law, from SciPy."""
    effect: Callable = lambda x: x

    def at(self, scores):
        return self.effect(
            np.where(scores < 0, self.frozen.ppf(stats.norm.cdf(scores)), self.frozen.isf(stats.norm.sf(scores)))
        )

    @cached_property
    def mean(self):
        return float(_WEIGHTS @ self.at(_SCORES))

    @cached_property
    def variance(self):
        return float(_WEIGHTS @ (self.at(_SCORES) - self.mean) ** 2)


def normal(effect=lambda x: x):
    return Term(NORMAL, stats.norm(), effect)


def uniform(effect=lambda x: x):
    return Term(UNIFORM, stats.uniform(), effect)


def lognormal(sigma, effect=lambda x: x):
    return Term({"distribution": "lognormal", "mu_log": 0, "sigma_log": sigma}, stats.lognorm(sigma), effect)


@dataclass(frozen=True)
class State:
    """A discrete input that is 1 with a small probability."""

    probability: float
    jump: float

    @property
    def law(self):
        return {"distribution": "discrete", "values": [0, 1], "weights": [1 - self.probability, self.probability]}

    def at(self, scores):
        return self.jump * (scores > stats.norm.isf(self.probability))

    @property
    def mean(self):
        return self.jump * self.probability

    @property
    def variance(self):
        return self.jump**2 * self.probability * (1 - self.probability)


@dataclass(frozen=True)
class Feature:
    name: str
    terms: Mapping[str, Any]
    model: str | Callable
    """A formula, or a vectorised function, for the sum of the terms. Failed runs and rounding are not in the truths."""
    offset: float = 0.0
    noise: float = 0.0
    """The variance that a stochastic function adds."""
    more: Mapping[str, Any] = field(default_factory=dict)
    """Other keys of the study."""
    benign: bool = False

    @property
    def mean(self):
        return self.offset + sum(term.mean for term in self.terms.values())

    @property
    def std(self):
        return float(np.sqrt(self.noise + sum(term.variance for term in self.terms.values())))

    @property
    def shares(self):
        """Of the variance: the first-order and total indices and the Shapley effects alike."""
        return {name: term.variance / self.std**2 for name, term in self.terms.items()}

    @cached_property
    def draws(self):
        rng, size = np.random.default_rng(0), 1_000_000
        effects = (np.interp(rng.standard_normal(size), _SCORES, term.at(_SCORES)) for term in self.terms.values())
        return self.offset + sum(effects) + np.sqrt(self.noise) * rng.standard_normal(size)

    def quantile(self, level):
        return float(np.quantile(self.draws, level))

    def cell(self, method, steps, claims, **options):
        """``steps`` ends with the options of the judged one."""
        family, kind = method.split(".")
        *earlier, (_, own) = steps.items()
        study = {"inputs": {name: dict(term.law) for name, term in self.terms.items()}, **self.more}
        study["steps"] = dict(earlier) | {STEP: {family: kind} | own}
        files = None
        if callable(self.model):
            study["model"] = {"python": f"model.py:{self.model.__name__}", "vectorized": True}
            study["model"]["stochastic"] = bool(self.noise)

            def files(rng):
                head = f"import numpy as np\nRNG = np.random.default_rng({rng.integers(2**32)})\n"
                return {"model.py": head + inspect.getsource(self.model)}
        else:
            study["model"] = {"formula": self.model}
        return Cell(method, self.name, study, claims, **({"benign": self.benign, "files": files} | options))


@dataclass(frozen=True)
class Dependent(Feature):
    """a + b + c of standard normals, a and b with a correlation of 0.8."""

    @property
    def std(self):
        return float(np.sqrt(4.6))

    @property
    def shares(self):
        return {"a": 1.8 / 4.6, "b": 1.8 / 4.6, "c": 1 / 4.6}

    def quantile(self, level):
        return self.std * stats.norm.ppf(level)


RNG = np.random.default_rng(0)
"""Each repeat's copy of a stochastic function has one of its own."""


def noisy(a, b, c):
    return 10 + 2 * a + b + RNG.standard_normal(len(a))


SMOOTH = Feature(
    "smooth",
    {"a": normal(lambda x: 2 * x), "b": uniform(lambda x: 3 * x + 0.5 * x**2), "c": lognormal(0.1)},
    "10 + 2 * a + 3 * b + 0.5 * b^2 + c",
    offset=10,
    benign=True,
)
SKEWED = Feature("skewed", {"a": normal(lambda x: np.exp(0.7 * x)), "b": uniform()}, "exp(0.7 * a) + b")
SKEWED_INPUT = Feature("skewed input", {"a": lognormal(0.6, np.sqrt), "b": uniform()}, "sqrt(a) + b")
HEAVY = Feature(
    "heavy tails",
    {"a": Term({"distribution": "Student", "parameters": [4, 0, 1]}, stats.t(4)), "b": normal(lambda x: x / 2)},
    "10 + a + b / 2",
    offset=10,
)
KINK = Feature(
    "kink",
    {"a": normal(), "b": normal(lambda x: 6 * np.maximum(x - 1.5, 0))},
    "10 + a + 6 * max(b - 1.5, 0)",
    offset=10,
)
THRESHOLD = Feature("threshold", {"a": uniform(), "b": uniform(lambda x: 2.0 * (x > 0.83))}, "a + 2 * (b > 0.83)")
RARE_STATE = Feature("rare state", {"a": normal(), "b": State(0.002, 40)}, "10 + a + 40 * b", offset=10)
DEPENDENT = Dependent(
    "dependence",
    dict.fromkeys("abc", normal()),
    "a + b + c",
    more={"correlation": [["a", "b", float(6 / np.pi * np.arcsin(0.4))]]},
)
MANY = Feature(
    "many inputs",
    {f"x{k}": normal(lambda x, k=k: 0.8**k * (x + 0.3 * x**2)) for k in range(20)},
    " + ".join(f"{0.8**k} * (x{k} + 0.3 * x{k}^2)" for k in range(20)),
)
NOISE = Feature(
    "noise", {"a": normal(lambda x: 2 * x), "b": normal(), "c": normal(lambda x: 0 * x)}, noisy, offset=10, noise=1
)
DIGITS = Feature(
    "four digits",
    {"a": normal(lambda x: 2 * x), "b": uniform(lambda x: 3 * x)},
    "round(10 * (300 + 2 * a + 3 * b)) / 10",
    offset=300,
)
FAILURES = Feature("failures", {"a": normal(), "b": uniform()}, "10 + a + b + 0 * sqrt(1.5 - a)", offset=10)

WORDS = Feature(
    "a vector and words",
    {"v[0]": normal(lambda x: 2 * x), "v[1]": normal(), "w": State(0.3, 2)},
    "10 + 2 * v[0] + v[1] + 2 * (w == 'wet')",
    offset=10,
    more={"inputs": {"v": NORMAL | {"size": 2}, "w": State(0.3, 2).law | {"values": ["dry", "wet"]}}},
)

INDEPENDENT = [SMOOTH, SKEWED, SKEWED_INPUT, HEAVY, KINK, THRESHOLD, RARE_STATE, MANY, NOISE, DIGITS, FAILURES, WORDS]
EVERY = [*INDEPENDENT, DEPENDENT]


def stops_early(a, b):
    """A ramp to time 10, which one run in ten leaves at time 3."""
    time = np.arange(0, 3.1 if a > 0.9 else 10.1, 0.5)
    return {"y": {"time": time, "values": a + b * time}}


def unequal_series(method, steps, claims, **options):
    """A cell on ``stops_early``. Had every run gone on, y would end with mean 5.5, and b would hold 97% of it."""
    family, kind = method.split(".")
    *earlier, (_, own) = steps.items()
    study = {"inputs": {"a": UNIFORM, "b": UNIFORM}, "model": {"python": stops_early}}
    study["steps"] = dict(earlier) | {STEP: {family: kind} | own}
    return Cell(method, "unequal series", study, claims, **({"repeats": 100} | options))
