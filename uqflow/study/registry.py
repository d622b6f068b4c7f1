"""Every method by family and name. Plugins add theirs as ``family.name`` entry points in ``uqflow.methods``."""

from __future__ import annotations

from functools import cache
from importlib.metadata import EntryPoint

from uqflow import entry_points
from uqflow.errors import StudyError, unknown
from uqflow.methods.base import Method

GROUP = "uqflow.methods"
BUILT_IN = {
    "design.srs": "uqflow.methods.designs.srs:Srs",
    "design.lhs": "uqflow.methods.designs.lhs:Lhs",
    "design.sobol": "uqflow.methods.designs.sequences:Sobol",
    "design.halton": "uqflow.methods.designs.sequences:Halton",
    "design.factorial": "uqflow.methods.designs.factorial:Factorial",
    "design.oat": "uqflow.methods.designs.oat:Oat",
    "design.gauss": "uqflow.methods.designs.quadrature:Gauss",
    "design.smolyak": "uqflow.methods.designs.smolyak:Smolyak",
    "design.table": "uqflow.methods.designs.table:TableDesign",
    "propagation.statistics": "uqflow.methods.propagation.statistics:Statistics",
    "propagation.taylor": "uqflow.methods.propagation.taylor:Taylor",
    "propagation.fit": "uqflow.methods.propagation.fit:Fit",
    "propagation.expectation": "uqflow.methods.propagation.expectation:Expectation",
    "quantile.empirical": "uqflow.methods.quantiles.empirical:Empirical",
    "quantile.wilks": "uqflow.methods.quantiles.wilks:Wilks",
    "quantile.extreme": "uqflow.methods.quantiles.extreme:Extreme",
    "sensitivity.sobol": "uqflow.methods.sensitivity.sobol:Sobol",
    "sensitivity.morris": "uqflow.methods.sensitivity.morris:Morris",
    "sensitivity.regression": "uqflow.methods.sensitivity.regression:Regression",
    "sensitivity.hsic": "uqflow.methods.sensitivity.hsic:Hsic",
    "sensitivity.shapley": "uqflow.methods.sensitivity.shapley:Shapley",
    "metamodel.polynomial": "uqflow.methods.metamodels.polynomial:Polynomial",
    "metamodel.chaos": "uqflow.methods.metamodels.chaos.method:Chaos",
    "metamodel.kriging": "uqflow.methods.metamodels.kriging.method:Kriging",
    "metamodel.neural_network": "uqflow.methods.metamodels.network.method:NeuralNetwork",
    "metamodel.auto": "uqflow.methods.metamodels.auto:Auto",
    "rare_event.auto": "uqflow.methods.rare_events.auto.method:Auto",
    "rare_event.monte_carlo": "uqflow.methods.rare_events.monte_carlo:MonteCarlo",
    "rare_event.form": "uqflow.methods.rare_events.form.method:Form",
    "rare_event.sorm": "uqflow.methods.rare_events.form.method:Sorm",
    "rare_event.subset": "uqflow.methods.rare_events.subset.method:Subset",
    "rare_event.cross_entropy": "uqflow.methods.rare_events.importance.cross_entropy:CrossEntropy",
    "rare_event.bayesian_is": "uqflow.methods.rare_events.kriging.bayesian_is:BayesianIs",
    "rare_event.active_kriging": "uqflow.methods.rare_events.kriging.active_kriging:ActiveKriging",
    "rare_event.graph_is": "uqflow.methods.rare_events.pdmp.graph_is:GraphIs",
    "calibration.least_squares": "uqflow.methods.calibration.least_squares:LeastSquares",
    "calibration.bayesian": "uqflow.methods.calibration.bayesian:Bayesian",
    "optimization.ego": "uqflow.methods.optimization.ego:Ego",
}


@cache
def families() -> dict[str, dict[str, EntryPoint]]:
    """Nothing is imported here, so a broken plugin harms only the steps that use it."""
    found: dict[str, dict[str, EntryPoint]] = {}
    built_in = [EntryPoint(name, target, GROUP) for name, target in BUILT_IN.items()]
    for point in (*built_in, *entry_points.installed(GROUP).values()):
        family, _, name = point.name.partition(".")
        if name:
            found.setdefault(family, {}).setdefault(name, point)
    return found


def load(family: str, name: object) -> type[Method]:
    methods = families()[family]
    if not isinstance(name, str) or name not in methods:
        homes = [other for other, known in families().items() if isinstance(name, str) and name in known]
        if homes:
            raise StudyError(f"'{name}' is a method of another family; write {homes[0]}: {name}")
        raise StudyError(unknown(f"{family} method", "" if name is None else name, methods))
    return entry_points.load(methods[name], Method)
