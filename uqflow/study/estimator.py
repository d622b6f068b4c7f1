"""Metamodels from Python, in the manner of scikit-learn."""

from __future__ import annotations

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
from uqflow.methods.metamodels.fitted import Surrogate
from uqflow.methods.metamodels.kriging.gaussian_process import GaussianProcess
from uqflow.methods.metamodels.metamodel import MetamodelMethod
from uqflow.methods.sample import Sample, Scheme
from uqflow.models.model import Runs
from uqflow.numerics.arrays import Array
from uqflow.options import parse
from uqflow.study import registry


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
        self.method, self.options, self.inputs, self.random_state = method, options, inputs, random_state

    def fit(self, X: Any, y: Any) -> Self:
        method = parse(registry.load("metamodel", self.method), {"of": "X", **(self.options or {})})
        assert isinstance(method, MetamodelMethod)
        if self.inputs:
            inputs = read_inputs(self.inputs, Path.cwd(), problems := Problems())
            problems.raise_any()
            points = _points(X, inputs.names, [list(law.labels) for law in inputs.laws])
        else:
            points = check_array(X, dtype=float)
            names = list(map(str, getattr(X, "columns", (f"x{index}" for index in range(points.shape[1])))))
            inputs = Inputs(
                [Variable(name, finite_law(x, np.ones(len(x)))) for name, x in zip(names, points.T, strict=True)]
            )
        values = check_array(y, dtype=float, ensure_2d=False, ensure_all_finite="allow-nan")
        if len(values) != len(points):
            raise ValueError(f"X has {len(points)} rows and y has {len(values)}")
        labels = ["y"] if values.ndim == 1 else getattr(y, "columns", [f"y{k}" for k in range(values.shape[1])])
        runs = Runs.of(dict(zip(map(str, labels), values.reshape(len(values), -1).T, strict=True)))
        result = method.build(Sample(inputs, points, Scheme("given"), runs), np.random.default_rng(self.random_state))
        self.results_ = {"outputs": result.outputs, "warnings": result.warnings}
        for text in result.warnings:
            warnings.warn(text, stacklevel=2)
        return self._holding(result.surrogate)

    def _holding(self, surrogate: Surrogate) -> Self:
        self._surrogate, self.n_features_in_ = surrogate, len(surrogate.names)
        self.feature_names_in_, self.output_names_ = np.array(surrogate.names, dtype=object), list(surrogate.outputs)
        return self

    def _read(self, X: Any) -> Array:
        check_is_fitted(self)
        return _points(X, self._surrogate.names, self._surrogate.words)

    def _process(self, output: str | None) -> GaussianProcess:
        outputs = self._surrogate.outputs
        model = outputs[output] if output else next(iter(outputs.values()))
        if (
            (len(outputs) > 1 and not output)
            or model.time is not None
            or not isinstance(model.predictors[0], GaussianProcess)
        ):
            raise ValueError("this needs the kriging of one scalar output; choose it with output=")
        return model.predictors[0]

    def predict(self, X: Any, return_std: bool = False, output: str | None = None) -> Any:
        """Shape (n,) for one scalar; otherwise a column for each of ``output_names_``, or for each time of a series.

        With ``return_std``, kriging also gives the standard deviation of its error.
        """
        points, outputs = self._read(X), self._surrogate.outputs
        if output is not None and output not in outputs:
            raise ValueError(unknown("output", output, outputs))
        names = [output] if output else list(outputs)

        def side_by_side(columns: list[Array]) -> Array:
            return columns[0] if len(columns) == 1 else np.column_stack(columns)

        mean = side_by_side([outputs[name].predict(points) for name in names])
        return (mean, side_by_side([self._process(name).std(points) for name in names])) if return_std else mean

    def sample_y(self, X: Any, n_samples: int = 1, random_state: int | None = 0, output: str | None = None) -> Array:
        """Kriging's conditional simulations, with shape (n, n_samples)."""
        points = self._read(X)
        return self._process(output).simulate(points, n_samples, np.random.default_rng(random_state))

    def save(self, path: str | os.PathLike[str]) -> None:
        check_is_fitted(self)
        self._surrogate.save(Path(path))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """A ``<step>.metamodel.npz`` of a study's results, or a file that ``save`` wrote."""
        surrogate = Surrogate.load(Path(path))
        return cls(surrogate.method)._holding(surrogate)


def _points(X: Any, names: list[str], words: list[list[Any]]) -> Array:
    if hasattr(X, "keys"):
        given = {str(key): key for key in X.keys()}  # noqa: SIM118  (a data frame or a mapping)
        for name in set(names) - set(given):
            raise StudyError(f"X has no column '{name}'; it needs {', '.join(names)}")
        columns = [np.atleast_1d(X[given[name]]) for name in names]
    else:
        columns = list(check_array(X, dtype=None if any(words) else float).T)
        if len(columns) != len(names):
            raise ValueError(f"X has {len(columns)} features, but the metamodel takes {len(names)}: {', '.join(names)}")
    for index, known in enumerate(words):
        if known:
            codes = {str(word): code for code, word in enumerate(known)}
            for word in set(map(str, columns[index])) - set(codes):
                raise StudyError(unknown("word", word, codes))
            columns[index] = np.array([codes[str(word)] for word in columns[index]])
    return check_array(np.column_stack(columns), dtype=float)
