"""Metamodels and Sobol indices beside the peers: python benchmarks/metamodels.py [flowrate] [large] [others] [sobol]"""

import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import openturns as ot
from common import clocked, header, main, row
from scipy.stats import qmc
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, Matern

import uqflow
from uqflow.methods.base import Context
from uqflow.study.study import load_study

warnings.simplefilter("ignore")
LOW = np.array([0.05, 100, 63070, 63.1, 990, 700, 1120, 9855])
HIGH = np.array([0.15, 50000, 115600, 116, 1110, 820, 1680, 12045])
A = np.array([0, 1, 4.5, 9, 99, 99])


def borehole(unit):
    rw, r, tu, tl, hu, hl, length, kw = (LOW + unit * (HIGH - LOW)).T
    reach = np.log(r / rw)
    return 2 * np.pi * tu * (hu - hl) / (reach * (1 + 2 * length * tu / (reach * rw**2 * kw) + tu / tl))


def ishigami(unit):
    a, b, c = (np.pi * (2 * unit - 1)).T
    return np.sin(a) * (1 + 0.1 * c**4) + 7 * np.sin(b) ** 2


def g_function(unit):
    return ((np.abs(4 * unit - 2) + A) / (1 + A)).prod(axis=1)


def friedman(u):
    return 10 * np.sin(np.pi * u[:, 0] * u[:, 1]) + 20 * (u[:, 2] - 0.5) ** 2 + 10 * u[:, 3] + 5 * u[:, 4]


def ours(method, **options):
    def fit(x, y):
        inputs = {"x": {"distribution": "uniform", "min": 0, "max": 1, "size": x.shape[1]}}
        return uqflow.Metamodel(method, options, inputs).fit(x, y).predict

    return fit


def scikit_learn(x, y):
    kernel = ConstantKernel() * Matern(np.ones(x.shape[1]), nu=2.5)
    return GaussianProcessRegressor(kernel, normalize_y=True).fit(x, y).predict


def openturns_chaos(x, y):
    law = ot.JointDistribution([ot.Uniform(0, 1)] * x.shape[1])
    basis = ot.OrthogonalProductPolynomialFactory([ot.LegendreFactory()] * x.shape[1])
    terms = ot.FixedStrategy(basis, basis.getEnumerateFunction().getBasisSizeFromTotalDegree(5))
    selection = ot.LeastSquaresStrategy(ot.LeastSquaresMetaModelSelectionFactory())
    algorithm = ot.FunctionalChaosAlgorithm(x, y[:, None], law, terms, selection)
    algorithm.run()
    return lambda points: np.ravel(algorithm.getResult().getMetaModel()(points))


def race(label, function, dimension, size, fits):
    """The first of ``fits`` is the peer."""
    x, test = qmc.LatinHypercube(dimension, rng=0).random(size), np.random.default_rng(1).random((5000, dimension))
    ours("kriging")(x[:20], function(x[:20]))  # loads the libraries
    peer = None
    for name, fit in fits.items():
        predict, seconds = clocked(fit, x, function(x))
        peer = peer or seconds
        row(
            f"{label}, {size:,}",
            name,
            float(np.mean((predict(test) - function(test)) ** 2) / function(test).var()),
            seconds,
            peer / seconds,
        )
    return predict


KRIGING = {
    "scikit-learn, Matern 5/2": scikit_learn,
    "kriging, Matern 5/2": ours("kriging", kernel="matern"),
    "kriging": ours("kriging"),
}
HEAD = ("function, runs", "metamodel", "1 - Q2", "seconds", "times faster than the peer")


def flowrate():
    header(*HEAD)
    predict = race("flowrate", borehole, 8, 500, KRIGING)
    race("flowrate", borehole, 8, 500, {"OpenTURNS, sparse chaos": openturns_chaos, "chaos": ours("chaos")})
    points = np.random.default_rng(0).random((10**6, 8))
    tracemalloc.start()
    seconds = clocked(predict, points)[1]
    print(f"\nA million kriging predictions: {seconds:.2g} s, {tracemalloc.get_traced_memory()[1] >> 20} MB")


def large():
    header(*HEAD)
    race("flowrate", borehole, 8, 2000, KRIGING)


def others():
    header(*HEAD)
    fits = {
        "scikit-learn, Matern 5/2": scikit_learn,
        **{name: ours(name) for name in ("kriging", "chaos", "neural_network")},
    }
    for label, function, dimension in (
        ("Ishigami", ishigami, 3),
        ("g-function", g_function, 6),
        ("Friedman", friedman, 10),
    ):
        race(label, function, dimension, 250, fits)


def sobol(size=1024, repeats=300):
    from SALib.analyze import sobol as analyze
    from SALib.sample import sobol as sample

    header("1,024 blocks, 300 repeats", "error of first", "SALib's", "error of total", "SALib's", "intervals that hold")
    parts = 1 / (3 * (1 + A) ** 2)
    whole = (1 + parts).prod()
    for label, function, formula, exact in (
        (
            "Ishigami",
            ishigami,
            "sin(pi*(2*x[0]-1)) * (1 + 0.1*(pi*(2*x[2]-1))^4) + 7*sin(pi*(2*x[1]-1))^2",
            [[0.313905, 0.442411, 0], [0.557589, 0.442411, 0.243684]],
        ),
        (
            "g-function",
            g_function,
            "prod((abs(4*x - 2) + a) / (1 + a))",
            np.array([parts, parts * whole / (1 + parts)]) / (whole - 1),
        ),
    ):
        dimension = len(exact[0])
        inputs = {"x": {"distribution": "uniform", "min": 0, "max": 1, "size": dimension}, "a": A}
        study = load_study(
            {"inputs": inputs, "model": {"formula": formula}, "steps": {"s": {"sensitivity": "sobol", "size": size}}}
        )
        problem = {"num_vars": dimension, "names": study.inputs.names, "bounds": [[0, 1]] * dimension}
        errors, held = [], []
        for seed in range(repeats):
            found = (
                study.steps[0]
                .method.run(Context(study.inputs, study.model.ready, study.steps[0].rng(seed), Path()))
                .outputs["y"]
            )
            values = function(sample.sample(problem, size, calc_second_order=False, seed=seed))
            peer = analyze.analyze(problem, values, calc_second_order=False, num_resamples=2)
            errors.append(
                np.array([[list(found["first"].values()), peer["S1"]], [list(found["total"].values()), peer["ST"]]])
                - np.array(exact)[:, None]
            )
            intervals = np.array([list(found[f"{kind}_interval"].values()) for kind in ("first", "total")])
            held.append((intervals[..., 0] <= exact) & (exact <= intervals[..., 1]))
        row(label, *map(float, np.sqrt(np.mean(np.square(errors), axis=(0, 3))).ravel()), f"{np.mean(held):.1%}")


if __name__ == "__main__":
    main({part.__name__: part for part in (flowrate, large, others, sobol)})
