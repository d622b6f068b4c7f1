"""Metamodels from Python, in the manner of scikit-learn."""

from __future__ import annotations

import inspect
import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import check_array, check_is_fitted

from uqflow.errors import Problems, StudyError, unknown
from uqflow.inputs.joint import Inputs, Variable
from uqflow.inputs.law import finite_law
from uqflow.inputs.section import read_inputs
from uqflow.methods.metamodels.fitted import FittedMetamodel
from uqflow.methods.metamodels.kriging.gaussian_process import GaussianProcess
from uqflow.methods.metamodels.metamodel import MetamodelMethod
from uqflow.methods.sample import Sample, Scheme
from uqflow.models.model import Runs
from uqflow.numerics.arrays import Array
from uqflow.options import parse
from uqflow.study import registry

_HAS_NEW_KEYWORD = "ensure_all_finite" in inspect.signature(check_array).parameters
_ALLOW_NAN = {"ensure_all_finite" if _HAS_NEW_KEYWORD else "force_all_finite": "allow-nan"}
"""For ``check_array``, whose keyword scikit-learn 1.6 renamed."""


class Metamodel(RegressorMixin, BaseEstimator):
    """A metamodel to fit on arrays, or one that a study has saved.

    ``method`` and ``options`` are a metamodel step's. ``inputs`` gives the columns' laws as a study does; chaos uses
    them, and without them takes each column's own values for its law. ``X`` is an (n, d) array, or a data frame or a
    mapping with the inputs' names. A row whose ``y`` is NaN is a failed run. After ``fit``, ``results_`` holds the
    fields of the step, and each of its warnings, such as that of a poor Q2, is also a ``UserWarning``.
    """

    def __init__(
        self,
        method: str = "kriging",
        options: Mapping[str, Any] | None = None,
        inputs: Mapping[str, Any] | None = None,
        random_state: int = 0,
    ) -> None:
        self.method = method
        self.options = options
        self.inputs = inputs
        self.random_state = random_state

    def fit(self, X: Any, y: Any) -> Self:
        """Fit and cross-validate each output. ``y`` is (n,), or has a column for each output."""
        options = {"of": "X", **(self.options or {})}  # a step must name its table, though here it is handed over
        method = parse(registry.load("metamodel", self.method), options)
        assert isinstance(method, MetamodelMethod)
        inputs, points = _declared_inputs(self.inputs, X) if self.inputs else _observed_inputs(X)
        sample = Sample(inputs, points, Scheme("given"), _runs(y, len(points)))
        result = method.build(sample, np.random.default_rng(self.random_state))
        self.results_ = {"outputs": result.outputs, "warnings": result.warnings}
        for text in result.warnings:
            warnings.warn(text, stacklevel=2)
        return self._holding(result.fitted)

    def predict(self, X: Any, return_std: bool = False, output: str | None = None) -> Any:
        """Predict every output, or the named one.

        The shape is (n,) for one scalar; otherwise there is a column for each of ``output_names_``, or for each time of
        a series. With ``return_std``, kriging also gives the standard deviation of its error.
        """
        points = self._points(X)
        outputs = self._fitted.outputs
        if output is not None and output not in outputs:
            raise ValueError(unknown("output", output, outputs))
        names = [output] if output else list(outputs)
        mean = _side_by_side([outputs[name].predict(points) for name in names])
        if not return_std:
            return mean
        return mean, _side_by_side([self._gaussian_process(name).std(points) for name in names])

    def sample_y(self, X: Any, n_samples: int = 1, random_state: int | None = 0, output: str | None = None) -> Array:
        """Kriging's conditional simulations, with shape (n, n_samples)."""
        points = self._points(X)
        return self._gaussian_process(output).simulate(points, n_samples, np.random.default_rng(random_state))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the file that ``load`` and ``uqflow predict`` read."""
        check_is_fitted(self)
        self._fitted.save(Path(path))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a ``<step>.metamodel.npz`` of a study's results, or a file that ``save`` wrote."""
        fitted = FittedMetamodel.load(Path(path))
        return cls(fitted.method)._holding(fitted)

    def _holding(self, fitted: FittedMetamodel) -> Self:
        """Take a fit, and set the attributes by which scikit-learn knows a fitted estimator."""
        self._fitted = fitted
        self.n_features_in_ = len(fitted.names)
        self.feature_names_in_ = np.array(fitted.names, dtype=object)
        self.output_names_ = list(fitted.outputs)
        return self

    def _points(self, X: Any) -> Array:
        check_is_fitted(self)
        return _read_points(X, self._fitted.names, self._fitted.labels)

    def _gaussian_process(self, name: str | None) -> GaussianProcess:
        """The kriging of the named output, or of the only one."""
        outputs = self._fitted.outputs
        if name or len(outputs) == 1:
            output = outputs[name or self.output_names_[0]]
            if output.time is None and isinstance(output.predictors[0], GaussianProcess):
                return output.predictors[0]
        raise ValueError("this needs the kriging of one scalar output; choose it with output=")


def _declared_inputs(section: Mapping[str, Any], X: Any) -> tuple[Inputs, Array]:
    """Inputs that are written as in a study, and the points of X."""
    problems = Problems()
    inputs = read_inputs(section, Path.cwd(), problems)
    problems.raise_any()
    return inputs, _read_points(X, inputs.names, [list(law.labels) for law in inputs.laws])


def _observed_inputs(X: Any) -> tuple[Inputs, Array]:
    """An input for each column of X, whose law is that column's own values; and the points."""
    points = check_array(X, dtype=float)
    names = _column_names(X, "x", points.shape[1])
    laws = [finite_law(column, np.ones(len(column))) for column in points.T]
    return Inputs([Variable(name, law) for name, law in zip(names, laws, strict=True)]), points


def _runs(y: Any, size: int) -> Runs:
    values = check_array(y, dtype=float, ensure_2d=False, **_ALLOW_NAN)
    if len(values) != size:
        raise ValueError(f"X has {size} rows and y has {len(values)}")
    if values.ndim == 1:
        return Runs.of({"y": values})
    return Runs.of(dict(zip(_column_names(y, "y", values.shape[1]), values.T, strict=True)))


def _column_names(table: Any, prefix: str, count: int) -> list[str]:
    """A data frame's own names, or else numbered ones."""
    if hasattr(table, "columns"):
        return [str(name) for name in table.columns]
    return [f"{prefix}{index}" for index in range(count)]


def _read_points(X: Any, names: list[str], labels: list[list[Any]]) -> Array:
    """X as (n, d) numbers in the order of ``names``, with each category's label replaced by its code."""
    if hasattr(X, "keys"):
        keys = {str(key): key for key in X.keys()}  # noqa: SIM118  (a data frame or a mapping)
        for name in names:
            if name not in keys:
                raise StudyError(f"X has no column '{name}'; it needs {', '.join(names)}")
        columns = [np.atleast_1d(X[keys[name]]) for name in names]
    else:
        columns = list(check_array(X, dtype=None if any(labels) else float).T)
        if len(columns) != len(names):
            raise ValueError(f"X has {len(columns)} features, but the metamodel takes {len(names)}: {', '.join(names)}")
    coded = [_codes(column, own) if own else column for column, own in zip(columns, labels, strict=True)]
    return check_array(np.column_stack(coded), dtype=float)


def _codes(column: Array, labels: list[Any]) -> Array:
    """The position of each of a column's values among an input's labels."""
    codes = {str(label): code for code, label in enumerate(labels)}
    texts = [str(value) for value in column]
    for text in texts:
        if text not in codes:
            raise StudyError(unknown("category", text, codes))
    return np.array([codes[text] for text in texts])


def _side_by_side(predictions: list[Array]) -> Array:
    """Several outputs as columns. A single one keeps its shape."""
    return predictions[0] if len(predictions) == 1 else np.column_stack(predictions)
