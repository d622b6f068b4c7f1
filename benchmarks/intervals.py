"""How often the 95% intervals of `statistics` hold the truth, over 1,000 repeats: python benchmarks/intervals.py"""

from pathlib import Path

import numpy as np
from common import header, row
from scipy import stats

from uqflow.methods.base import Context
from uqflow.study.study import load_study

NORMAL = {"distribution": "normal", "mean": 0, "std": 1}
CASES = {"a + b": stats.norm(0, np.sqrt(2)), "exp((a + b) / 2)": stats.lognorm(np.sqrt(0.5))}
DESIGNS = {
    "srs, 30": {"design": "srs", "size": 30},
    "srs, 200": {"design": "srs", "size": 200},
    "lhs, 200": {"design": "lhs", "size": 200},
    "sobol, 8 x 32": {"design": "sobol", "size": 32, "replicates": 8},
}

header("output", "design", "bias of the mean", "error", "mean held", "std held", "mean held by SciPy's BCa")
for formula, truth in CASES.items():
    for label, design in DESIGNS.items():
        steps = {"runs": design | {"quality": False}, "s": {"propagation": "statistics", "of": "runs"}}
        study = load_study({"inputs": {"a": NORMAL, "b": NORMAL}, "model": {"formula": formula}, "steps": steps})
        errors, held, peer = [], [], []
        for seed in range(1000):
            results = {}
            for step in study.steps:
                results[step.name] = step.method.run(
                    Context(study.inputs, study.model.ready, step.rng(seed), Path(), results)
                )
            found = results["s"].outputs["y"]
            errors.append(found["mean"] - truth.mean())
            held.append(
                [
                    found[f"{k}_interval"][0] <= v <= found[f"{k}_interval"][1]
                    for k, v in (("mean", truth.mean()), ("std", truth.std()))
                ]
            )
            if label == "srs, 30":
                interval = stats.bootstrap(
                    [results["runs"].sample.runs.scalars["y"]], np.mean, n_resamples=1999, rng=seed
                )
                peer.append(interval.confidence_interval.low <= truth.mean() <= interval.confidence_interval.high)
        shares = [f"{share:.1%}" for share in np.mean(held, axis=0)]
        row(
            formula,
            label,
            float(np.mean(errors)),
            float(np.sqrt(np.mean(np.square(errors)))),
            *shares,
            f"{np.mean(peer):.1%}" if peer else "",
        )
