"""A study's results, in memory and in ``results.json``."""

from __future__ import annotations

import dataclasses
import math
import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from uqflow.errors import StudyError, unknown
from uqflow.files import read_stored
from uqflow.report.notebook import summary_html
from uqflow.tables.write import active

if TYPE_CHECKING:
    import pandas as pd

    from uqflow.study.estimator import Metamodel

FORMAT = 1
FILE = "results.json"
VIEWS = "views.json"
CATEGORICAL = "words"
"""The key of results.json that lists the inputs whose values are categories."""


def plain(value: Any) -> Any:
    """A result as strict JSON holds it: a number that does not exist is null."""
    if isinstance(value, np.ndarray) and value.dtype.kind in "fiub" and np.isfinite(value).all():
        return value.tolist()
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if dataclasses.is_dataclass(value):
        fields = [field.name for field in dataclasses.fields(value) if not field.metadata.get("hidden")]
        fields.sort(key=lambda name: name == "warnings")  # last, though the base class declares them first
        return {name: plain(getattr(value, name)) for name in fields}
    if not isinstance(value, str | int | None):
        raise TypeError(f"a result holds a {type(value).__name__}, which JSON cannot")
    return value


class Results(Mapping[str, dict[str, Any]]):
    """Each step's fields by the step's name, as under ``steps`` in results.json."""

    def __init__(self, directory: Path, content: dict[str, Any]) -> None:
        self.directory = directory
        self._content = content

    def __getitem__(self, step: str) -> dict[str, Any]:
        if step not in self._content["steps"]:
            raise KeyError(unknown("step", step, self))
        return self._content["steps"][step]

    def __iter__(self) -> Iterator[str]:
        return iter(self._content["steps"])

    def __len__(self) -> int:
        return len(self._content["steps"])

    def __repr__(self) -> str:
        return f"<Results of {self._content['name']}: {', '.join(self)}>"

    def _repr_html_(self) -> str:
        """For notebooks: each step's answers and warnings."""
        return summary_html(self._content, read_stored(self.directory / VIEWS, FORMAT))

    @property
    def runs(self) -> dict[str, int]:
        """How many distinct points were ``executed``, ``reused`` and ``failed``."""
        return self._content["runs"]

    @property
    def warnings(self) -> list[str]:
        """Every warning, a step's behind its name."""
        return self._content["warnings"] + [f"{name}: {text}" for name in self for text in self[name]["warnings"]]

    def metamodel(self, step: str) -> Metamodel:
        """A metamodel step's metamodel."""
        from uqflow.study.estimator import Metamodel

        if "file" not in self[step]:
            raise KeyError(f"the step '{step}' has no metamodel")
        return Metamodel.load(self.directory / self[step]["file"])

    def table(self, step: str) -> pd.DataFrame:
        """A step's table of runs."""
        import pandas as pd

        if "table" not in self[step]:
            raise KeyError(f"the step '{step}' has no table")
        path = self.directory / self[step]["table"]
        names = pd.read_csv(path, nrows=0).columns
        categorical = [name for name in names if active(name).partition("[")[0] in self._content[CATEGORICAL]]
        table = pd.read_csv(
            path,
            keep_default_na=False,
            na_values=[""],
            converters=dict.fromkeys(categorical, active),
            **_round_trip_options(pd.__version__),
        )
        return table.rename(columns=active)


def _round_trip_options(pandas_version: str) -> dict[str, str]:
    """What makes ``read_csv`` give back the very doubles that were written.

    Before pandas 3.1 its default parser may get the last digits wrong. From 3.1 on it has only one, and warns if it is
    asked for any.
    """
    release = tuple(map(int, re.findall(r"\d+", pandas_version)[:2]))
    return {"float_precision": "round_trip"} if release < (3, 1) else {}


def read_results(directory: Path) -> dict[str, Any]:
    if not (directory / FILE).is_file():
        raise StudyError(f"{directory} holds no {FILE}; name the results directory of a study that has run")
    return read_stored(directory / FILE, FORMAT)


def load_results(directory: str | os.PathLike[str]) -> Results:
    """The results that an earlier run left in ``directory``."""
    return Results(Path(directory), read_results(Path(directory)))
