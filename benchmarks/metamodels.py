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

# Each test function takes (n, d) points of the unit cube.
LOW = np.array([0.05, 100, 63070, 63.1, 990, 700, 1120, 9855])
HIGH = np.array([0.15, 50000, 115600, 116, 1110, 820, 1680, 12045])
"""The ranges of the borehole's inputs."""
A = np.array([0, 1, 4.5, 9, 99, 99])
"""The coefficients of Sobol's g-function. The smaller one is, the more its input matters."""
TEST_POINTS = 5000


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
    """Like the peers below, a function that fits runs and returns a function that predicts."""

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
    """Print each fit's error and time on one design, and return the last one's predictor. The first is the peer."""
    x = qmc.LatinHypercube(dimension, seed=np.random.default_rng(0)).random(size)
    test = np.random.default_rng(1).random((TEST_POINTS, dimension))
    truth = function(test)
    ours("kriging")(x[:20], function(x[:20]))  # loads the libraries, so that no fit is timed with them
    times = []
    for name, fit in fits.items():
        predict, seconds = clocked(fit, x, function(x))
        times.append(seconds)
        missed = float(np.mean((predict(test) - truth) ** 2) / truth.var())
        row(f"{label}, {size:,}", name, missed, seconds, times[0] / seconds)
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
    columns = ("error of first", "SALib's", "error of total", "SALib's", "intervals that hold")
    header(f"{size:,} blocks, {repeats} repeats", *columns)
    formula = "sin(pi*(2*x[0]-1)) * (1 + 0.1*(pi*(2*x[2]-1))^4) + 7*sin(pi*(2*x[1]-1))^2"
    exact = np.array([[0.313905, 0.442411, 0], [0.557589, 0.442411, 0.243684]])
    compare_indices("Ishigami", ishigami, formula, exact, size, repeats)

    # The g-function is a product of independent factors of mean 1, whose variances are these.
    variances = 1 / (3 * (1 + A) ** 2)
    mean_square = (1 + variances).prod()
    exact = np.array([variances, variances * mean_square / (1 + variances)]) / (mean_square - 1)
    compare_indices("g-function", g_function, "prod((abs(4*x - 2) + a) / (1 + a))", exact, size, repeats)


def compare_indices(label, function, formula, exact, size, repeats):
    """Print uqflow's and SALib's errors against the exact first-order and total indices, which are (2, d)."""
    from SALib.analyze import sobol as analyze
    from SALib.sample import sobol as sample

    dimension = exact.shape[1]
    inputs = {"x": {"distribution": "uniform", "min": 0, "max": 1, "size": dimension}, "a": A}
    steps = {"s": {"sensitivity": "sobol", "size": size}}
    study = load_study({"inputs": inputs, "model": {"formula": formula}, "steps": steps})
    step = study.steps[0]
    problem = {"num_vars": dimension, "names": study.inputs.names, "bounds": [[0, 1]] * dimension}
    own_errors, peer_errors, held = [], [], []
    for seed in range(repeats):
        found = step.method.run(Context(study.inputs, study.model.ready, step.rng(seed), Path())).outputs["y"]
        own_errors.append(np.array([list(found[kind].values()) for kind in ("first", "total")]) - exact)
        intervals = np.array([list(found[f"{kind}_interval"].values()) for kind in ("first", "total")])
        held.append((intervals[..., 0] <= exact) & (exact <= intervals[..., 1]))

        values = function(sample.sample(problem, size, calc_second_order=False, seed=seed))
        peer = analyze.analyze(problem, values, calc_second_order=False, num_resamples=2)
        peer_errors.append(np.array([peer["S1"], peer["ST"]]) - exact)
    own_first, own_total = np.sqrt(np.mean(np.square(own_errors), axis=(0, 2)))
    peer_first, peer_total = np.sqrt(np.mean(np.square(peer_errors), axis=(0, 2)))
    row(label, own_first, peer_first, own_total, peer_total, f"{np.mean(held):.1%}")


if __name__ == "__main__":
    main({part.__name__: part for part in (flowrate, large, others, sobol)})
