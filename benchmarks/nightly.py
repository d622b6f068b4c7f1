"""False alarms and power of `uqflow check --seed`, by kind of step: python benchmarks/nightly.py [NIGHTS] [KIND ...]

Each study is run through the engine on so many nights, each with a seed of its own. Every night is then checked
against every other as its baseline, alone in its suite, at the default rate of 1%. The pairs share their nights, so a
rate is less precise than their number suggests. For the power, three more nights have a changed solver.
"""

import sys
import tempfile
from contextlib import chdir
from dataclasses import dataclass, field
from itertools import permutations, product
from pathlib import Path
from typing import NamedTuple

import numpy as np
from common import header, row

from uqflow.monitor import Monitor
from uqflow.nightly.compare import Night, compare
from uqflow.nightly.findings import Findings, judge
from uqflow.nightly.step_runs import Solver
from uqflow.nightly.suite import run_night
from uqflow.study.study import Study, load_study

NIGHTS, CHANGED_NIGHTS = 24, 3
FALSE_ALARM = 0.01
NORMALS = {name: {"distribution": "normal", "mean": 0, "std": 1} for name in "abc"}
ANGLES = {name: {"distribution": "uniform", "min": -np.pi, "max": np.pi} for name in "abc"}
ISHIGAMI = "np.sin(a) + (7 - 2 * k) * np.sin(b) ** 2 + 0.1 * c**4 * np.sin(a)"
OBSERVED = "c,y\n" + "".join(f"{c:.1f},{0.5 + 0.8 * c + 0.1 * np.sin(40 * c):.3f}\n" for c in np.linspace(-1, 1, 6))


@dataclass
class Kind:
    output: str
    """Of the inputs a, b and c, of k, which is 1 in the changed solver and else 0, and of a normal noise e."""
    change: str
    steps: dict
    inputs: dict = field(default_factory=lambda: NORMALS)
    stochastic: bool = False


def design(method, size, **steps):
    return {"runs": {"design": method, "size": size, "quality": False}} | steps


def on_metamodel(method, size, **steps):
    return design("lhs", size, fit={"metamodel": method, "of": "runs"}, **steps)


def rare(method, event="y > 5.5", **options):
    return {"risk": {"rare_event": method, "event": event} | options}


def calibration(method, **options):
    known = {"observations": "observed.csv", "parameters": ["a", "b"], "noise": 0.1}
    return {"tuned": {"calibration": method} | known | options}


SUMMARY = {"propagation": "statistics", "of": "runs"}
SEARCH = {"best": {"optimization": "ego", "minimize": "y", "budget": 24}}
KINDS = {
    "srs": Kind("a + 0.5 * k", "mean + 0.5 std", design("srs", 200, summary=SUMMARY)),
    "lhs": Kind("a * b * (1 + k)", "doubled", design("lhs", 200, summary=SUMMARY)),
    "sobol-sequence": Kind("a + b * c + k", "mean + 0.7 std", design("sobol", 128, summary=SUMMARY)),
    "heavy-tail": Kind("np.exp(2 * a + 1.5 * k)", "x 4.5", design("srs", 100, summary=SUMMARY)),
    "discrete": Kind("np.where(b > 1.5, np.nan, np.round(a + k))", "+ 1", design("srs", 100)),
    "binary-few": Kind("1.0 * (a > 3 * k)", "always 0", design("srs", 6)),
    "noisy-design": Kind("a + np.exp(e) + 1.5 * k", "mean + 0.6 std", design("lhs", 200), stochastic=True),
    "sobol-indices": Kind(ISHIGAMI, "7 to 5", {"drivers": {"sensitivity": "sobol", "size": 512}}, ANGLES),
    "noisy-indices": Kind(
        "a + (1 + k) * b + e", "a slope doubled", {"drivers": {"sensitivity": "sobol", "size": 1024}}, stochastic=True
    ),
    "table-indices": Kind(
        "np.exp(a) + (1 + 3 * k) * b", "a slope x 4", design("lhs", 300, drivers={"sensitivity": "sobol", "of": "runs"})
    ),
    "morris": Kind(ISHIGAMI, "7 to 5", {"screen": {"sensitivity": "morris", "size": 10}}, ANGLES),
    "noisy-taylor": Kind(
        "a + 2 * k * b + 0.1 * e", "std x 2.2", {"linear": {"propagation": "taylor"}}, stochastic=True
    ),
    "kriging-indices": Kind(
        ISHIGAMI,
        "7 to 5",
        on_metamodel("kriging", 150, drivers={"sensitivity": "sobol", "model": "fit", "size": 8192}),
        ANGLES,
    ),
    "chaos-moments-and-tail": Kind(
        "np.exp(0.4 * a) + np.abs(b) + 0.1 * k",
        "+ 0.1",
        on_metamodel(
            "chaos",
            80,
            many={"design": "srs", "size": 5000, "model": "fit", "quality": False},
            summary=SUMMARY | {"of": "many"},
            **rare("subset", model="fit", budget=3000),
        ),
    ),
    "noisy-kriging-indices": Kind(
        "a + (1 + 2 * k) * b + 0.2 * np.abs(c) + 0.1 * e",
        "a slope x 3",
        on_metamodel("kriging", 50, drivers={"sensitivity": "sobol", "model": "fit", "size": 2048}),
        stochastic=True,
    ),
    "monte-carlo": Kind("a + b + k", "p x 8", rare("monte_carlo", "y > 4.5", budget=3000)),
    "form": Kind("a + b + 0.1 * c**2 + 0.04 * k", "p + 10%", rare("sorm")),
    "subset": Kind("a + b + 0.3 * k", "p x 2.3", rare("subset", budget=3000)),
    "two-routes": Kind("np.maximum(a + 0.3 * k, 0.3 * b**2)", "p x 2", rare("cross_entropy", "y > 4", budget=2000)),
    "noisy-rare-event": Kind("a + b + 0.3 * e + k", "p x 13", rare("subset", budget=5000), stochastic=True),
    "noisy-two-routes": Kind(
        "np.maximum(a + k, 0.3 * b**2) + 0.1 * e", "p x 6", rare("cross_entropy", "y > 4", budget=2000), stochastic=True
    ),
    "far-quantile": Kind(
        "np.exp(a + 0.1 * k)", "+ 10%", {"far": {"quantile": "extreme", "level": 0.9999, "budget": 2000}}
    ),
    "expectation": Kind(
        "np.maximum(a * b - 4 + 0.3 * k, 0)", "+ 40%", {"loss": {"propagation": "expectation", "budget": 2000}}
    ),
    "ego": Kind(ISHIGAMI + " + 0.1 * k", "7 to 5", SEARCH, ANGLES),
    "noisy-ego": Kind("a**2 + b**2 + 0.3 * e + 20 * k", "+ 20", SEARCH, stochastic=True),
    "least-squares": Kind("a + b * c + 0.05 * k", "a by 1.2 std", calibration("least_squares")),
    "noisy-calibration": Kind(
        "a + b * c + 0.02 * e + 0.5 * k", "a by 12 std", calibration("bayesian", size=200), stochastic=True
    ),
    "posterior": Kind(
        "a + b * c + 0.05 * k",
        "a by 1.2 std",
        calibration("bayesian", size=200) | {"predicted": SUMMARY | {"of": "tuned"}},
    ),
}


class Run(NamedTuple):
    study: Study
    record: Night
    solver: Solver


def night(kind, seed, changed, directory):
    rng = np.random.default_rng([seed, 1])
    output = compile(kind.output, "output", "eval")

    def solver(a, b, c):
        return eval(output, {"np": np, "a": a, "b": b, "c": c, "k": changed, "e": rng.standard_normal(len(a))})

    model = {"python": solver, "vectorized": True, "stochastic": kind.stochastic}
    study = load_study({"seed": seed, "inputs": kind.inputs, "model": model, "steps": kind.steps})
    study.document.content["model"]["python"] = "solver"  # a baseline holds a digest of it
    with run_night(study, directory, Monitor(), report=False) as (record, _, runner):
        return Run(study, record, runner)


def check(baseline, tonight):
    findings = Findings()
    compare(tonight.study, baseline.record.snapshot, tonight.record, tonight.solver, findings)
    judge([findings], FALSE_ALARM)
    return findings


def alarm_rate(pairs):
    return np.mean([check(*pair).verdict != "pass" for pair in pairs])


def measure(kind, nights, changed_nights=CHANGED_NIGHTS):
    """The share of false alarms, and of changes that are caught."""
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        Path("observed.csv").write_text(OBSERVED)
        usual = [night(kind, seed, 0, Path(folder, "out")) for seed in range(nights)]
        changed = [night(kind, nights + seed, 1, Path(folder, "out")) for seed in range(changed_nights)]
        for run in usual + changed:
            for name, fields in run.record.fields.items():
                assert "error" not in fields, f"{name}: {fields['error']}"
        return alarm_rate(permutations(usual, 2)), alarm_rate(product(usual, changed))


if __name__ == "__main__":
    nights = next((int(word) for word in sys.argv[1:] if word.isdigit()), NIGHTS)
    header("kind", f"false alarms in {nights * (nights - 1)} pairs", "change", "caught")
    for name in [word for word in sys.argv[1:] if not word.isdigit()] or KINDS:
        false_alarms, power = measure(KINDS[name], nights)
        row(name, f"{false_alarms:.1%}", KINDS[name].change, f"{power:.0%}")
