"""A fitted metamodel of every output: what later steps evaluate, what is saved, and what Python users get."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from uqflow.methods.metamodels import storage
from uqflow.methods.metamodels.predictor import OutputPredictor
from uqflow.models.blocks import BlockModel
from uqflow.models.model import Output
from uqflow.models.series import Series
from uqflow.numerics.arrays import Array

RANGE_MARGIN = 0.1
"""The share of the runs' range by which an input may pass it before that counts as extrapolation. Some margin is
needed, since about 2 fresh points in n fall just outside the range of n runs along each input."""


@dataclass
class FittedMetamodel:
    """A predictor for each output, with what is needed to read points without the study.

    It is saved field by field: see ``storage.py`` before changing its fields.
    """

    method: str
    """As a study names it, such as ``neural_network``."""
    names: list[str]
    """Of the inputs."""
    labels: list[list[Any]]
    """For each input, the labels of its categories; empty if it is numeric."""
    ranges: Array
    """The least and the greatest value of each input in the runs, (2, d)."""
    outputs: dict[str, OutputPredictor]

    def model(self) -> BlockModel:
        """The metamodel as a model that steps can run."""
        outputs = {name: Output(output.time is not None) for name, output in self.outputs.items()}
        return BlockModel(self._predict_all, outputs)

    def _predict_all(self, points: Array) -> dict[str, Array | Series]:
        predictions: dict[str, Array | Series] = {}
        for name, output in self.outputs.items():
            values = output.predict(points)
            predictions[name] = values if output.time is None else Series.regular(values, output.time)
        return predictions

    def extrapolates(self, points: Array) -> Array:
        """For each point, whether some input lies clearly beyond its range in the runs."""
        low, high = with_margin(*self.ranges)
        return np.any((points < low) | (points > high), axis=1)

    def save(self, path: Path) -> None:
        storage.save(self, path)

    @classmethod
    def load(cls, path: Path) -> FittedMetamodel:
        return storage.load(cls, path)


def with_margin(low: Array, high: Array) -> tuple[Array, Array]:
    """The corners of the box within which runs between ``low`` and ``high`` support a metamodel."""
    margin = RANGE_MARGIN * (high - low)
    return low - margin, high + margin
