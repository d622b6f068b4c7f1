"""Designs and fits beside OpenTURNS: python benchmarks/designs.py [pairing] [optimise] [quality] [fit] [ranks]"""

import tempfile
import time
from pathlib import Path

import numpy as np
import openturns as ot
from common import clocked, header, main, row, timed_study
from scipy import stats
from scipy.spatial.distance import pdist

from uqflow.inputs.fitting import fit_laws
from uqflow.methods.designs.lhs import Lhs
from uqflow.numerics.ranks import positions
from uqflow.study.study import load_study

UNIFORM = {"distribution": "uniform", "min": 0, "max": 1}
INPUTS = {f"x{index}": UNIFORM for index in range(10)}


def inputs(**more):
    return load_study(
        {"inputs": INPUTS, "steps": {"d": {"design": "srs", "size": 1, "evaluate": False}}, **more}
    ).inputs


def pairing():
    header("200 points, 10 inputs, 200 seeds", "worst miss of a rank correlation")
    for label, pairs in (("independent", []), ("correlated", [(0, 1, 0.9), (1, 2, -0.5), (0, 2, -0.3), (5, 9, 0.4)])):
        joint, target = inputs(correlation=[[f"x{i}", f"x{j}", value] for i, j, value in pairs]), np.eye(10)
        for i, j, value in pairs:
            target[i, j] = target[j, i] = value
        designs = (Lhs(size=200).draw_one(joint, np.random.default_rng(seed)).points for seed in range(200))
        row(label, max(np.abs(stats.spearmanr(points).statistic - target).max() for points in designs))


def optimise():
    header("200 points, 10 inputs", "uqflow, worst of 5", "seconds", "OpenTURNS, best of 2", "seconds", "time ratio")
    experiment = ot.LHSExperiment(ot.JointDistribution([ot.Uniform(0, 1)] * 10), 200)
    experiment.setAlwaysShuffle(True)
    for goal, criterion, steps, measure, worst, best in (
        ("maximin", ot.SpaceFillingPhiP(), 10_000, lambda u: pdist(u).min(), min, max),
        ("discrepancy", ot.SpaceFillingC2(), 20_000, lambda u: np.sqrt(stats.qmc.discrepancy(u)), max, min),
    ):
        design, joint = Lhs(size=200, optimize=goal), inputs()
        ours = [clocked(design.draw_one, joint, np.random.default_rng(seed)) for seed in range(5)]
        annealing = ot.SimulatedAnnealingLHS(experiment, criterion, ot.GeometricProfile(10, 0.999, steps))
        theirs = [clocked(annealing.generate) for _ in range(2)]
        ours_time, their_time = (float(np.median([seconds for _, seconds in runs])) for runs in (ours, theirs))
        figures = worst(measure(drawn.points) for drawn, _ in ours), best(measure(np.array(u)) for u, _ in theirs)
        row(goal, figures[0], ours_time, figures[1], their_time, ours_time / their_time)


def quality():
    header("design of 10 inputs, whole process", "without quality (s)", "with (s)", "peak (MB)")
    for size in (3000, 20_000):
        with tempfile.TemporaryDirectory() as name:
            steps = ({"d": {"design": "lhs", "size": size, "evaluate": False, "quality": on}} for on in (False, True))
            without, with_it = (timed_study(Path(name), {"inputs": INPUTS, "steps": s}, "--no-report") for s in steps)
            row(f"{size:,} points", without[0], with_it[0], round(with_it[1]))


def cpu_timed(function, *arguments):
    """What a call returns, and its CPU seconds, which depend less on the machine's load than the clock does."""
    start = time.process_time()
    return function(*arguments), time.process_time() - start


def fit():
    """One sample of 200 values is fitted and tested by both libraries. Then uqflow tests 400 samples of 50 values,
    which do come from the law, so that an honest test at 5% rejects about 5% of them."""
    header(
        "law",
        "log-likelihood: uqflow",
        "OpenTURNS",
        "CPU seconds to fit and test: uqflow",
        "OpenTURNS",
        "true laws that uqflow rejects at 5%",
    )
    rng = np.random.default_rng(0)
    for name, law, factory in (
        ("gumbel", stats.gumbel_r(), ot.GumbelFactory()),
        ("gamma", stats.gamma(3), ot.GammaFactory()),
    ):
        values = law.rvs(200, random_state=rng)
        (ours,), our_seconds = cpu_timed(fit_laws, values, [name], rng)
        (theirs, _), their_seconds = cpu_timed(ot.FittingTest.Lilliefors, ot.Sample(values[:, None]), factory)
        our_likelihood = (len(ours.parameters) * np.log(len(values)) - ours.bic) / 2
        their_likelihood = np.sum(theirs.computeLogPDF(values[:, None]))
        p_values = np.array([fit_laws(law.rvs(50, random_state=rng), [name], rng)[0].p_value for _ in range(400)])
        rejected = np.mean(p_values <= 0.05)
        row(name, f"{our_likelihood:.2f}", f"{their_likelihood:.2f}", our_seconds, their_seconds, f"{rejected:.1%}")


def ranks():
    """The inner loop of pairing a hypercube."""
    header("ordinal ranks of 10 inputs", "uqflow (CPU ms)", "SciPy")
    for size in (200, 20_000):
        columns = np.random.default_rng(0).random((size, 10))
        ours = min(cpu_timed(positions, columns)[1] for _ in range(50))
        theirs = min(cpu_timed(lambda x: stats.rankdata(x, "ordinal", axis=0), columns)[1] for _ in range(50))
        row(f"{size:,} points", 1000 * ours, 1000 * theirs)


if __name__ == "__main__":
    main({part.__name__: part for part in (pairing, optimise, quality, fit, ranks)})
