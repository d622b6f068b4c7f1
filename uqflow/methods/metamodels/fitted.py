"""A metamodel of every output: the one object that steps evaluate, that is saved, and that Python users get."""

from __future__ import annotations

import dataclasses
import io
import json
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from uqflow.errors import StudyError
from uqflow.files import atomic, check_format, read_bytes
from uqflow.methods.metamodels.predictor import Predictor
from uqflow.models.blocks import BlockModel
from uqflow.models.model import Output
from uqflow.models.series import Series
from uqflow.numerics.arrays import Array

FORMAT = 2
"""Format 1 lacks ``Polynomials.logarithmic``, whose default it means."""


@dataclass
class OutputModel:
    """A scalar has one predictor. A series has one for each principal component."""

    predictors: list[Predictor]
    q2: float | None = None
    time: Array | None = None
    mean: Array | None = None
    modes: Array | None = None

    def combine(self, scores: Array) -> Array:
        return scores[:, 0] if self.modes is None else self.mean + scores @ self.modes

    def predict(self, points: Array) -> Array:
        return self.combine(np.column_stack([predictor.predict(points) for predictor in self.predictors]))


@dataclass
class Surrogate:
    method: str
    names: list[str]
    words: list[list[Any]]
    """For each input its words, if it takes any."""
    ranges: Array
    """The least and the greatest value of each input in the runs."""
    outputs: dict[str, OutputModel]

    def model(self) -> BlockModel:
        def block(points: Array) -> dict[str, Array | Series]:
            return {
                name: output.predict(points)
                if output.time is None
                else Series.regular(output.predict(points), output.time)
                for name, output in self.outputs.items()
            }

        return BlockModel(block, {name: Output(output.time is not None) for name, output in self.outputs.items()})

    def outside(self, points: Array) -> Array:
        """Which points lie beyond the runs' range, by over a tenth of it, along some input."""
        low, high = self.ranges
        return ((points < low - 0.1 * (high - low)) | (points > high + 0.1 * (high - low))).any(axis=1)

    def save(self, path: Path) -> None:
        """As NumPy arrays in a zip, beside a JSON text that says what they are."""
        arrays: dict[str, Any] = {}
        description = json.dumps({"format": FORMAT, "metamodel": _described(self, arrays)})
        with atomic(path) as file:
            np.savez(file, allow_pickle=False, description=np.array(description), **arrays)

    @classmethod
    def load(cls, path: Path) -> Surrogate:
        data = read_bytes(path, 4 << 30)
        try:
            arrays = np.load(io.BytesIO(data), allow_pickle=False)
            description = json.loads(str(arrays["description"]))
            check_format(path, description.get("format"), FORMAT)
            return _rebuilt(description["metamodel"], arrays)
        except StudyError:
            raise
        except (ValueError, KeyError, TypeError, IndexError, EOFError, zipfile.BadZipFile):
            raise StudyError(
                "this is not a metamodel; name a <step>.metamodel.npz of a study's results", file=path
            ) from None


def _kinds() -> dict[str, type]:
    """The only classes that a file can name. These names and their fields are the file's format."""
    from uqflow.inputs.polynomials import Polynomials
    from uqflow.methods.metamodels.chaos.expansion import Expansion
    from uqflow.methods.metamodels.kriging.gaussian_process import GaussianProcess
    from uqflow.methods.metamodels.network.method import Network
    from uqflow.methods.metamodels.predictor import Constant, Scaling

    return {
        "Surrogate": Surrogate,
        "OutputModel": OutputModel,
        "Constant": Constant,
        "Scaling": Scaling,
        "Process": GaussianProcess,
        "Expansion": Expansion,
        "Polynomials": Polynomials,
        "Network": Network,
    }


def _described(value: Any, arrays: dict[str, Any]) -> Any:
    if isinstance(value, np.ndarray):
        arrays[key := f"array{len(arrays)}"] = value
        return {"array": key}
    if dataclasses.is_dataclass(value):
        fields = {field.name: _described(getattr(value, field.name), arrays) for field in dataclasses.fields(value)}
        stored_names = {kind: name for name, kind in _kinds().items()}
        return {"kind": stored_names[type(value)], "fields": fields}
    if isinstance(value, Mapping):
        return {"items": {key: _described(item, arrays) for key, item in value.items()}}
    if isinstance(value, list | tuple):
        return [_described(item, arrays) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def _rebuilt(value: Any, arrays: Any) -> Any:
    if not isinstance(value, dict):
        return [_rebuilt(item, arrays) for item in value] if isinstance(value, list) else value
    if "array" in value:
        return arrays[value["array"]]
    items = {key: _rebuilt(item, arrays) for key, item in value["fields" if "kind" in value else "items"].items()}
    return _kinds()[value["kind"]](**items) if "kind" in value else items
