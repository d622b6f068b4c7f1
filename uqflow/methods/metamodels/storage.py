"""The ``.metamodel.npz`` file: saving and loading a fitted metamodel, with no pickle.

The file is a zip of NumPy arrays. The one named ``description`` is a JSON text, ``{"format": 2, "metamodel": value}``,
in which a value is a plain JSON value, a list of values, or one of:

- ``{"array": key}``, for the array of that name in the zip;
- ``{"items": {key: value}}``, for a mapping;
- ``{"kind": name, "fields": {field: value}}``, for one of the dataclasses below.

The names of kinds and fields are the format, and every later release must read them. Classes and fields may be renamed
in the code, if the tables below map them to the stored names. A new field needs a default that says what older files
mean, and a new format number. ``tests/stored`` holds files of each format.
"""

from __future__ import annotations

import dataclasses
import io
import json
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from uqflow.errors import StudyError
from uqflow.files import atomic, check_format, read_bytes
from uqflow.inputs.polynomials import Polynomials
from uqflow.methods.metamodels.chaos.expansion import Expansion
from uqflow.methods.metamodels.kriging.gaussian_process import GaussianProcess
from uqflow.methods.metamodels.network.perceptron import Perceptron
from uqflow.methods.metamodels.predictor import Constant, OutputPredictor, Scaling
from uqflow.numerics.arrays import Array

FORMAT = 2
"""Format 1 lacks the field ``logarithmic`` of ``Polynomials``, and means its default."""

_WHOLE_KIND = "Surrogate"
"""The stored name of ``FittedMetamodel``, which hands its class to this module."""
_PART_KINDS: dict[str, type] = {
    "OutputModel": OutputPredictor,
    "Constant": Constant,
    "Scaling": Scaling,
    "Process": GaussianProcess,
    "Expansion": Expansion,
    "Polynomials": Polynomials,
    "Network": Perceptron,
}
"""By their stored names, the only other classes that a file can ask for."""
_STORED_FIELDS = {
    "Surrogate": {"labels": "words"},
    "Scaling": {"category_counts": "words"},
}
"""By kind, the stored name of each field that has another name in the code."""

_MOST_BYTES = 4 << 30
"""The file is read whole, so a wrong path to a huge one is refused before it fills the memory."""

Whole = TypeVar("Whole")


def save(metamodel: Any, path: Path) -> None:
    """Write a ``FittedMetamodel``. The file appears whole or not at all."""
    writer = _Writer(type(metamodel))
    description = json.dumps({"format": FORMAT, "metamodel": writer.describe(metamodel)})
    with atomic(path) as file:
        np.savez(file, description=np.array(description), **writer.arrays)


def load(whole: type[Whole], path: Path) -> Whole:
    """Read a metamodel of any released format, as an instance of ``whole``."""
    data = read_bytes(path, _MOST_BYTES)
    try:
        arrays = np.load(io.BytesIO(data), allow_pickle=False)
        description = json.loads(str(arrays["description"]))
        check_format(path, description.get("format"), FORMAT)
        return _Reader(whole, arrays).rebuild(description["metamodel"])
    except StudyError:
        raise
    except (ValueError, KeyError, TypeError, IndexError, EOFError, zipfile.BadZipFile):
        raise StudyError(
            "this is not a metamodel; name a <step>.metamodel.npz of a study's results", file=path
        ) from None


class _Writer:
    """Describes objects in JSON, and gathers their arrays."""

    def __init__(self, whole: type) -> None:
        self.kinds = {whole: _WHOLE_KIND} | {part: kind for kind, part in _PART_KINDS.items()}
        self.arrays: dict[str, Any] = {}

    def describe(self, value: Any) -> Any:
        if isinstance(value, np.ndarray):
            return {"array": self._add(value)}
        if dataclasses.is_dataclass(value):
            kind = self.kinds[type(value)]
            stored_names = _STORED_FIELDS.get(kind, {})
            fields = {
                stored_names.get(field.name, field.name): self.describe(getattr(value, field.name))
                for field in dataclasses.fields(value)
            }
            return {"kind": kind, "fields": fields}
        if isinstance(value, Mapping):
            return {"items": {key: self.describe(item) for key, item in value.items()}}
        if isinstance(value, list | tuple):
            return [self.describe(item) for item in value]
        if isinstance(value, np.generic):
            return value.item()
        return value

    def _add(self, array: Array) -> str:
        if array.dtype.hasobject:  # NumPy would pickle it
            raise ValueError("an array of Python objects cannot be saved in a metamodel")
        key = f"array{len(self.arrays)}"
        self.arrays[key] = array
        return key


class _Reader:
    """Rebuilds objects from their description. A tuple comes back as a list."""

    def __init__(self, whole: type, arrays: Mapping[str, Array]) -> None:
        self.classes = {_WHOLE_KIND: whole} | _PART_KINDS
        self.arrays = arrays

    def rebuild(self, value: Any) -> Any:
        if isinstance(value, list):
            return [self.rebuild(item) for item in value]
        if not isinstance(value, dict):
            return value
        if "array" in value:
            return self.arrays[value["array"]]
        if "kind" not in value:
            return {key: self.rebuild(item) for key, item in value["items"].items()}
        kind = value["kind"]
        own_names = {stored: own for own, stored in _STORED_FIELDS.get(kind, {}).items()}
        fields = {own_names.get(stored, stored): self.rebuild(item) for stored, item in value["fields"].items()}
        return self.classes[kind](**fields)
