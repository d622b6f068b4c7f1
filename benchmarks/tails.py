"""Far-tail quantiles beside OpenTURNS': python benchmarks/tails.py

Each library is asked for the value x that has a probability of 1e-16 beyond it. SciPy then gives the true probability
beyond that x, and the table shows the relative error of this probability. The error of x itself would say less: in a
tail, a small change of x is a large change of probability, and it is the probability that a rare-event study reports.
"""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import openturns as ot
from common import header, row
from scipy import stats

from uqflow.inputs.section import read_variable

PROBABILITY = 1e-16


class Case(NamedTuple):
    label: str
    upper: bool
    """Which tail."""
    options: dict
    """The law as a study states it."""
    openturns: Any
    scipy: Any


CASES = [
    Case(
        "normal truncated at 0",
        True,
        {"distribution": "normal", "mean": 0, "std": 1, "truncate": [0, None]},
        ot.TruncatedDistribution(ot.Normal(), 0.0, ot.TruncatedDistribution.LOWER),
        stats.halfnorm(),
    ),
    Case(
        "Weibull", False, {"distribution": "weibull", "shape": 2, "scale": 1}, ot.WeibullMin(1, 2), stats.weibull_min(2)
    ),
    Case("beta", True, {"distribution": "beta", "alpha": 2, "beta": 5}, ot.Beta(2, 5, 0, 1), stats.beta(2, 5)),
    Case("Rayleigh", True, {"distribution": "Rayleigh", "parameters": [1, 0]}, ot.Rayleigh(), stats.rayleigh()),
]


def probability_error(case, quantile):
    beyond = case.scipy.sf(quantile) if case.upper else case.scipy.cdf(quantile)
    return abs(beyond / PROBABILITY - 1)


if __name__ == "__main__":
    header("law", "tail", "relative error of the probability: uqflow", "OpenTURNS")
    for case in CASES:
        law = read_variable("x", case.options, Path()).law
        score = stats.norm.isf(PROBABILITY) if case.upper else stats.norm.ppf(PROBABILITY)
        ours = law.from_normal(np.array([score]))[0]
        theirs = case.openturns.computeQuantile(PROBABILITY, case.upper)[0]
        tail = "upper" if case.upper else "lower"
        row(case.label, tail, probability_error(case, ours), probability_error(case, theirs))
