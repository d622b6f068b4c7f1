"""Moments and quantiles: from samples, from quadratures, and to first order."""

import numpy as np
from scipy import stats

from audit.cell import NORMAL, STEP, UNIFORM, Cell, Claim, near, within
from audit.features import EVERY, KINK, MANY, SKEWED, SMOOTH, unequal_series


def moments(mean, std):
    """An error of a mean that is near 0 is judged against the deviation."""
    return [
        within("outputs.y.mean", "outputs.y.mean_interval", mean, scale=max(abs(mean), std)),
        within("outputs.y.std", "outputs.y.std_interval", std),
    ]


def on(design):
    return {"runs": design | {"quality": False}, STEP: {"of": "runs"}}


SAMPLES = {
    "srs 30": {"design": "srs", "size": 30},
    "srs 200": {"design": "srs", "size": 200},
    "lhs 60": {"design": "lhs", "size": 60},
    "halton 100": {"design": "halton", "size": 100},
    "sobol 8 x 32": {"design": "sobol", "size": 32, "replicates": 8},
}
CELLS = [
    feature.cell("propagation.statistics", on(design), moments(feature.mean, feature.std), variant=label)
    for label, design in SAMPLES.items()
    for feature in EVERY
]

# A quadrature and Taylor's formula draw nothing, so only a random solver needs repeats.
for feature in EVERY:
    claims, repeats = moments(feature.mean, feature.std), 400 if feature.noise else 1
    grids = {"smolyak": {"design": "smolyak"}} | (
        {} if feature is MANY else {"gauss": {"design": "gauss", "levels": 4}}
    )
    for label, design in grids.items():
        CELLS.append(feature.cell("propagation.statistics", on(design), claims, variant=label, repeats=repeats))
    CELLS.append(feature.cell("propagation.taylor", {STEP: {}}, claims, repeats=repeats))


def radial(dimension, design, label, repeats):
    """The distance from the centre, which feels whatever pairing or optimising does to the joint law."""
    study = {"inputs": {"x": NORMAL | {"size": dimension}}, "model": {"formula": "norm(x)"}, "steps": on(design)}
    study["steps"][STEP] = {"propagation": "statistics", "of": "runs"}
    law = stats.chi(dimension)
    feature = f"a radius of {dimension} inputs"
    return Cell("propagation.statistics", feature, study, moments(law.mean(), law.std()), repeats, variant=label)


CELLS += [
    radial(d, {"design": "lhs", "size": n}, f"lhs {n}", 400) for d, n in ((50, 60), (20, 60), (20, 200), (8, 120))
]
CELLS += [
    radial(5, {"design": "lhs", "size": 50, "optimize": goal}, f"{goal} 50", 100) for goal in ("maximin", "discrepancy")
]
CELLS += [
    feature.cell(
        "propagation.statistics",
        on({"design": "lhs", "size": 50, "optimize": "maximin"}),
        moments(feature.mean, feature.std),
        variant="maximin 50",
        repeats=100,
    )
    for feature in (SMOOTH, SKEWED, KINK)
]


def bump(sharpness, level):
    """exp(-s |x - 1/2|^2) in eight dimensions, on which a sparse grid's negative weights go wrong."""

    def moment(power):
        x = (np.arange(10_000) + 0.5) / 10_000 - 0.5
        return np.mean(np.exp(-power * sharpness * x**2)) ** 8

    study = {"inputs": {"x": UNIFORM | {"size": 8}}, "model": {"formula": f"exp(-{sharpness} * sum((x - 0.5)^2))"}}
    study["steps"] = {"runs": {"design": "smolyak", "level": level}, STEP: {"propagation": "statistics", "of": "runs"}}
    claims = moments(moment(1), np.sqrt(moment(2) - moment(1) ** 2))
    return Cell(
        "propagation.statistics", f"a bump of sharpness {sharpness}", study, claims, 1, variant=f"smolyak {level}"
    )


CELLS += [bump(sharpness, level) for sharpness in (0.1, 0.3, 1, 6) for level in (2, 3)]

ENDS_AT_THE_MEAN = Claim("the last mean", lambda fields: abs(fields["outputs"]["y"]["mean"][-1] - 5.5) <= 0.55)
CELLS += [
    unequal_series("propagation.statistics", on({"design": "lhs", "size": 30}), [ENDS_AT_THE_MEAN]),
    unequal_series("propagation.taylor", {STEP: {}}, [ENDS_AT_THE_MEAN], repeats=1),
]

for feature in EVERY:
    high = feature.quantile(0.95)
    covers = Claim("value", lambda fields, high=high: fields["value"] is None or fields["value"] >= high - 0.05)
    if feature.name != "four digits":  # a printed value may be half a digit under the true one
        covers = Claim("value", lambda fields, high=high: fields["value"] is None or fields["value"] >= high)
    CELLS += [
        feature.cell("quantile.empirical", on(SAMPLES["srs 200"]), [within("value", "interval", high)]),
        feature.cell("quantile.wilks", {STEP: {}}, [covers]),
    ]


def best_law_median(truth, std):
    def holds(fields):
        density = fields["outputs"]["y"]["kernel_density"]
        below = np.cumsum(density["density"]) / np.sum(density["density"])
        return abs(np.interp(0.5, below, density["x"]) - truth) <= 0.1 * max(abs(truth), std)

    return Claim("the density's median", holds)


CELLS += [
    feature.cell(
        "propagation.fit",
        on({"design": "lhs", "size": 200}) | {STEP: {"of": "runs", "candidates": ["normal", "lognormal"]}},
        [best_law_median(feature.quantile(0.5), feature.std)],
        repeats=100,
    )
    for feature in EVERY
]


def campaign(spoil):
    """A table of 100 runs of y = 100 + 10 a + b, as ``spoil`` leaves its rows."""

    def files(rng):
        a, b = rng.standard_normal(100), rng.random(100)
        rows = spoil([[f"run {k}", *row] for k, row in enumerate(np.column_stack([a, b, 100 + 10 * a + b]).tolist())])
        return {"runs.csv": "id,a,b,y\n" + "".join(",".join(map(str, row)) + "\n" for row in rows)}

    return files


TABLES = {
    "smooth": lambda rows: rows,
    "a sentinel": lambda rows: [[*row[:3], -1 if row[2] > 0.8 else row[3]] for row in rows],
    "a row of totals": lambda rows: [*rows, ["Total", *np.sum([row[1:] for row in rows], axis=0)]],
    "another law than stated": lambda rows: [row for row in rows if row[1] > 0],
}
OF_A_TABLE = {"runs": {"design": "table", "file": "runs.csv", "independent": True, "quality": False}}
OF_A_TABLE[STEP] = {"propagation": "statistics", "of": "runs"}
CELLS += [
    Cell(
        "propagation.statistics",
        feature,
        {"inputs": {"a": NORMAL, "b": UNIFORM}, "steps": OF_A_TABLE},
        moments(100.5, np.sqrt(100 + 1 / 12)),
        benign=feature == "smooth",
        files=campaign(spoil),
        variant="table",
    )
    for feature, spoil in TABLES.items()
]


def measurements(rng):
    return {"data.csv": "x\n" + "\n".join(map(str, rng.normal(10, 1, 50)))}


def on_fitted_law(method, steps, claims):
    study = {"inputs": {"x": {"distribution": "fit", "data": "data.csv", "candidates": ["normal"]}}}
    study |= {"model": {"formula": "x"}, "steps": steps}
    return Cell(method, "a law fitted to 50 values", study, claims, 100, files=measurements)


MANY_RUNS = {"runs": {"design": "srs", "size": 2000, "quality": False}}
CELLS += [
    on_fitted_law(
        "propagation.statistics", MANY_RUNS | {STEP: {"propagation": "statistics", "of": "runs"}}, moments(10, 1)
    ),
    on_fitted_law("propagation.taylor", {STEP: {"propagation": "taylor"}}, [near("outputs.y.std", 1)]),
    on_fitted_law(
        "quantile.empirical",
        MANY_RUNS | {STEP: {"quantile": "empirical", "of": "runs", "level": 0.99}},
        [within("value", "interval", 10 + stats.norm.ppf(0.99))],
    ),
    on_fitted_law(
        "rare_event.subset",
        {STEP: {"rare_event": "subset", "event": "y > 13.09", "budget": 3000}},
        [within("probability", "interval", stats.norm.sf(3.09))],
    ),
]
