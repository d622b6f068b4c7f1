"""Indices and rankings. An index with no interval is judged against 1, the whole variance."""

import numpy as np
from scipy import stats

from audit.cell import STEP, Claim, within
from audit.features import DEPENDENT, EVERY, INDEPENDENT, Feature, normal, unequal_series, uniform

PERIODIC = Feature(
    "periodic", {"a": uniform(lambda x: 6 * np.sin(2 * np.pi * x) ** 2), "b": uniform()}, "6 * sin(2 * pi * a)^2 + b"
)
FAR_KINK = Feature(
    "kink in a tail", {"a": normal(lambda x: 30 * np.maximum(x - 2.5, 0)), "b": normal()}, "30 * max(a - 2.5, 0) + b"
)


def shares(truths, *kinds):
    """The three leading inputs, and the last."""
    names = dict.fromkeys([*sorted(truths, key=truths.get, reverse=True)[:3], list(truths)[-1]])
    return [
        within(f"outputs.y.{kind}.{name}", f"outputs.y.{kind}_interval.{name}", truths[name], scale=1)
        for kind in kinds
        for name in names
    ]


def ranks_first(feature, kind):
    """The input that comes first holds at least half the share of the true leader."""

    def holds(fields):
        found = fields["outputs"]["y"][kind]
        return feature.shares[max(found, key=lambda name: abs(found[name] or 0))] >= max(feature.shares.values()) / 2

    return Claim(f"the leader by {kind}", holds)


def true_src(feature):
    """With independent inputs, each one's correlation with the output."""
    scores = stats.norm.ppf((np.arange(400_000) + 0.5) / 400_000)
    found = {}
    for name, term in feature.terms.items():
        x = term.frozen.ppf(stats.norm.cdf(scores)) if hasattr(term, "frozen") else term.at(scores)
        found[name] = np.cov(x, term.at(scores))[0, 1] / x.std() / feature.std
    return found


def true_hsic(feature):
    """The normalised criterion on ranks with Gaussian kernels, from its definition on 3,000 draws."""
    rng, size = np.random.default_rng(0), 3000
    scores = {name: rng.permutation(stats.norm.ppf((np.arange(size) + 0.5) / size)) for name in feature.terms}
    output = sum(term.at(scores[name]) for name, term in feature.terms.items())

    def centred_kernel(values):
        z = stats.zscore(stats.rankdata(values))
        kernel = np.exp(-(np.subtract.outer(z, z) ** 2) / 2)
        kernel -= kernel.mean(axis=0)
        kernel -= kernel.mean(axis=1)[:, None]
        return kernel / np.linalg.norm(kernel)

    name = next(iter(feature.terms))
    noise = np.sqrt(feature.noise) * rng.standard_normal(size)
    return name, float((centred_kernel(scores[name]) * centred_kernel(output + noise)).sum())


def hsic_claim(feature):
    truth = []  # computed on first use, since it takes a second

    def holds(fields):
        if not truth:
            truth.extend(true_hsic(feature))
        return abs(fields["outputs"]["y"]["r2_hsic"][truth[0]] - truth[1]) <= 0.1

    return Claim("r2_hsic of the first input", holds)


def table(size, design="srs"):
    return {"runs": {"design": design, "size": size, "quality": False}, STEP: {"of": "runs"}}


CELLS = []
for feature in [*INDEPENDENT, PERIODIC, FAR_KINK]:
    drop = {"drop_failed": True}
    few = 1000 if feature is FAR_KINK else 100  # half the tables of 100 runs have no run in that tail
    CELLS += [
        feature.cell("sensitivity.sobol", {STEP: drop | {"size": 2048}}, shares(feature.shares, "first", "total")),
        feature.cell("sensitivity.sobol", table(2000), shares(feature.shares, "first"), variant="of"),
        feature.cell("sensitivity.morris", {STEP: {}}, [ranks_first(feature, "mu_star")]),
        feature.cell("sensitivity.regression", table(few), shares(true_src(feature), "src")),
        feature.cell("sensitivity.hsic", table(200, "lhs"), [hsic_claim(feature)], repeats=100),
    ]
for feature in [*EVERY, FAR_KINK]:
    steps = {STEP: {"drop_failed": True, "size": 2048}}
    CELLS.append(feature.cell("sensitivity.shapley", steps, shares(feature.shares, "shapley")))

EQUAL_SRC = dict.fromkeys("abc", 1 / DEPENDENT.std)
CELLS += [
    DEPENDENT.cell("sensitivity.sobol", {STEP: {}}, [], repeats=1),
    DEPENDENT.cell("sensitivity.morris", {STEP: {}}, [], repeats=1),
    DEPENDENT.cell("sensitivity.regression", table(100), shares(EQUAL_SRC, "src")),
    unequal_series("sensitivity.sobol", {STEP: {"size": 32}}, shares({"a": 0.03, "b": 0.97}, "total")),
    unequal_series("sensitivity.sobol", table(100), shares({"a": 0.03, "b": 0.97}, "first"), variant="of"),
    unequal_series("sensitivity.shapley", {STEP: {"size": 32}}, shares({"a": 0.03, "b": 0.97}, "shapley")),
]
