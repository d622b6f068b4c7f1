"""Cells for systems over time. Truths are closed forms, matrix exponentials, and integrals over the inputs' laws."""

import numpy as np
from scipy import integrate, linalg, stats

from audit.cell import NORMAL, STEP, UNIFORM, Cell, within

HORIZON = 100
THREE = {name: {"failure_rate": 1e-4} for name in "abc"}
ONE_FAILS = -np.expm1(-1e-4 * HORIZON)
ALL_THREE, ANY_OF_THREE = ONE_FAILS**3, 1 - (1 - ONE_FAILS) ** 3


def failing(exposure):
    """The chance that a component fails, from the integral of its rate."""
    return -np.expm1(-exposure)


def over_normal(function):
    return integrate.quad(lambda u: function(u) * stats.norm.pdf(u), -10, 10, points=[-3, 0, 3, 5], epsabs=0)[0]


def opened(chance):
    """THREE, of which one down is a failure with this chance, and else all three."""
    return chance * ANY_OF_THREE + (1 - chance) * ALL_THREE


def cell(feature, process, truth, inputs=None, kind="graph_is", budget=2000, committor=None, **options):
    step = {"rare_event": kind, "budget": budget} | ({"committor": committor} if committor else {})
    study = {"inputs": inputs or {}, "model": {"process": {"horizon": HORIZON} | process}, "steps": {STEP: step}}
    claims = [within("probability", "interval", truth)]
    options = {"repeats": 100, "variant": f"process, {committor}" if committor else "process"} | options
    return Cell(f"rare_event.{kind}", feature, study, claims, **options)


def engine(rate, **more):
    """One component. Long steps are cheap, and are what would pass over a phase."""
    return {"components": {"engine": {"failure_rate": rate}}, "failure": "not engine", "max_step": 25} | more


def three(condition):
    return {"components": THREE, "failure": f"a + b + c < (3 if {condition} else 1)"}


def repairable_pair(rate):
    return linalg.expm(HORIZON * np.array([[-2 * rate, 2 * rate, 0], [0.1, -0.1 - rate, rate], [0, 0, 0]]))[0, 2]


def pair(rate):
    return {
        "components": {name: {"failure_rate": rate, "repair_rate": 0.1} for name in "ab"},
        "failure": "not (a or b)",
    }


PHASES = [
    ("short phase", engine("0.1 if 40.3 < time < 40.5 else 1e-5"), failing(0.02 + 99.8e-5), {}),
    ("periodic phase", engine("0.02 if time % 24 < 0.2 else 0"), failing(5 * 0.2 * 0.02), {}),
    (
        "phase at an uncertain time",
        engine("0.1 if abs(time - 20 - 60 * start) < 0.1 else 0"),
        failing(0.02),
        {"start": UNIFORM},
    ),
    (
        "window on a variable",
        engine("0.1 if 50.3 < x < 50.7 else 0", variables={"x": {"initial": 0, "rate": 2}}, tolerance=1e-4),
        failing(0.02),
        {},
    ),
]
SURGE = {
    "components": {"valve": {"failure_rate": 1e-4}},
    "variables": {"level": {"initial": 0, "rate": "100 if 40.3 < time < 40.5 and not valve else 0"}},
    "failure": "level >= 10",
    "max_step": 25,
}
"""It overflows if the valve has failed by time 40.4."""
COMMON_CAUSE = {
    "components": THREE | {"shock": {"failure_rate": "1e-3 if load > 3.5 else 0"}},
    "failure": "a + b + c == 0 or not shock",
}
MODES = {"distribution": "discrete", "values": [0, 1, 2], "weights": [0.5, 1e-4, 0.4999]}
TAIL = stats.norm.sf(3.5)

CELLS = [
    cell("smooth", pair(1e-4), repairable_pair(1e-4), benign=True, repeats=200),
    cell("smooth", pair(1e-4), repairable_pair(1e-4), committor="hitting_time", benign=True),
    cell("smooth", pair(1e-2), repairable_pair(1e-2), kind="monte_carlo", benign=True, repeats=200),
    cell(
        "smooth uncertain rate",
        pair("k"),
        over_normal(lambda u: repairable_pair(1e-4 * np.exp(0.3 * u))),
        {"k": {"distribution": "lognormal", "mu_log": float(np.log(1e-4)), "sigma_log": 0.3}},
        benign=True,
    ),
    *(
        cell(name, process, truth, inputs, kind, budget=1000)
        for name, process, truth, inputs in PHASES
        for kind in ("graph_is", "monte_carlo")
    ),
    cell("short phase in a flow", SURGE, failing(40.4e-4), budget=1000),
    cell("route in a tail", three("load > 3.5"), opened(TAIL), {"load": NORMAL}),
    cell("route in a tail", three("load > 3.5"), opened(TAIL), {"load": NORMAL}, committor="hitting_time", budget=4000),
    cell("route in both tails", three("abs(load) > 3.8"), opened(2 * stats.norm.sf(3.8)), {"load": NORMAL}),
    cell(
        "route in a heavy tail",
        three("load > 15"),
        opened(stats.t.sf(15, 4)),
        {"load": {"distribution": "Student", "parameters": [4, 0, 1]}},
    ),
    cell("route at a rare state", three("mode == 1"), opened(1e-4), {"mode": MODES}),
    cell(
        "route in the tail of many inputs",
        three("sum(load) > 3.5 * sqrt(8)"),
        opened(TAIL),
        {"load": NORMAL | {"size": 8}},
        budget=4000,
    ),
    cell(
        "rate that opens in a tail",
        COMMON_CAUSE,
        1 - (1 - ALL_THREE) * (1 - TAIL * failing(0.1)),
        {"load": NORMAL},
    ),
    cell(
        "failure with no jump in a tail",
        {"components": THREE, "failure": "a + b + c == 0 or load > 4.5"},
        1 - (1 - ALL_THREE) * stats.norm.cdf(4.5),
        {"load": NORMAL},
    ),
    cell(
        "skewed rate",
        {"components": {name: {"failure_rate": "1e-5 * k"} for name in "abc"}, "failure": "a + b + c == 0"},
        over_normal(lambda u: failing(1e-3 * np.exp(1.2 * u)) ** 3),
        {"k": {"distribution": "lognormal", "mu_log": 0, "sigma_log": 1.2}},
    ),
]

_DEPENDENT = cell("dependence", three("u + v > 6"), opened(stats.norm.sf(6 / np.sqrt(3))), {"u": NORMAL, "v": NORMAL})
_DEPENDENT.study["correlation"] = [["u", "v", float(6 / np.pi * np.arcsin(0.25))]]  # of ranks, for 0.5 of the values
CELLS.append(_DEPENDENT)
