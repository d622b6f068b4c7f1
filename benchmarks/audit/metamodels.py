"""What a metamodel step says itself, and what later steps say on it. The truths are the solver's."""

import numpy as np

from audit.cell import STEP, near, within
from audit.features import DEPENDENT, EVERY, INDEPENDENT, SMOOTH, Feature, normal, unequal_series
from audit.sensitivity import shares
from audit.statistics import ENDS_AT_THE_MEAN, moments

RUNS = {"runs": {"design": "lhs", "size": 60, "quality": False}}
HIDDEN_KINK = Feature(
    "a kink beyond the runs", {"a": normal(lambda x: x + 3 * np.maximum(x - 2.7, 0)), "b": normal(lambda x: x / 3)},
    "a + 3 * max(a - 2.7, 0) + b / 3",
)  # fmt: skip


def through(kind, size, **options):
    many = {"design": "srs", "size": size, "model": "m", "quality": False}
    return RUNS | {"m": {"metamodel": kind, "of": "runs"}, "many": many, STEP: {"of": "many"} | options}


def on(kind, **options):
    return RUNS | {"m": {"metamodel": kind, "of": "runs"}, STEP: {"model": "m"} | options}


CELLS = []
for feature in EVERY:
    claims = [
        near("outputs.y.mean", feature.mean, max(abs(feature.mean), feature.std)),
        near("outputs.y.std", feature.std),
    ]
    if feature is not DEPENDENT:
        claims += shares(feature.shares, "total")
    CELLS.append(feature.cell("metamodel.chaos", RUNS | {STEP: {"of": "runs"}}, claims, repeats=100))
    for kind in ("polynomial", "kriging"):
        truths = moments(feature.mean, feature.std)
        CELLS.append(feature.cell("propagation.statistics", through(kind, 6000), truths, variant=kind, repeats=100))
    high = feature.quantile(0.9)
    steps, claims = through("kriging", 6000, level=0.9), [within("value", "interval", high)]
    CELLS.append(feature.cell("quantile.empirical", steps, claims, variant="kriging", repeats=100))

for feature in INDEPENDENT:
    steps, claims = on("chaos", size=2048), shares(feature.shares, "first", "total")
    CELLS.append(feature.cell("sensitivity.sobol", steps, claims, variant="chaos", repeats=100))

for feature in [*EVERY, HIDDEN_KINK]:
    for tail in (0.1, 0.001):
        limit, label = feature.quantile(1 - tail), f"kriging, {tail:g}"
        if feature.name != "four digits":  # whose printed values have another tail than the true ones
            steps = on("kriging", event=f"y > {limit}", size=20_000)
            claims = [within("probability", "interval", tail)]
            options = {
                "variant": label,
                "repeats": 100 if tail > 0.01 else 40,
                "benign": feature.benign and tail > 0.01,
            }
            CELLS.append(feature.cell("rare_event.monte_carlo", steps, claims, **options))

FAR = [within("value", "interval", HIDDEN_KINK.quantile(0.999))]
CELLS += [
    HIDDEN_KINK.cell(
        "quantile.empirical", through("kriging", 20_000, level=0.999), FAR, variant="kriging", repeats=100
    ),
    unequal_series("propagation.statistics", through("polynomial", 200), [ENDS_AT_THE_MEAN], variant="polynomial"),
    unequal_series("sensitivity.sobol", on("chaos"), shares({"a": 0.03, "b": 0.97}, "total"), variant="chaos"),
]
for kind in ("neural_network", "auto"):  # slow to fit, so on fewer features and repeats
    for feature in (SMOOTH, *(f for f in EVERY if f.name in ("skewed", "kink", "noise"))):
        truths = moments(feature.mean, feature.std)
        CELLS.append(feature.cell("propagation.statistics", through(kind, 6000), truths, variant=kind, repeats=30))
