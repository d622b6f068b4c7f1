"""A function that is handed over as an object, as from a notebook."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from uqflow.inputs.joint import Inputs
from uqflow.models.blocks import BlockModel
from uqflow.models.calling import CallFailed, call
from uqflow.models.function import check_signature
from uqflow.models.model import Failure, Model, Runs
from uqflow.models.screening import fail_marked, warn_of_repeated_times
from uqflow.models.series import Series
from uqflow.models.vectorized import vectorized_block
from uqflow.numerics.arrays import Array

SLOW = 30
"""Past this many seconds, it matters that the runs are not kept."""


def live_model(
    function: Callable[..., Any], inputs: Inputs, vectorized: bool, failure_values: Sequence[float] = ()
) -> Model:
    """It runs in this process and outside the ledger: no fingerprint could cover the variables that it reads."""
    check_signature(function, list(inputs.arguments(inputs.medians())))
    if not vectorized:
        return _PointByPoint(function, inputs, failure_values)
    model = BlockModel(vectorized_block(function, inputs))
    model.failure_values = failure_values
    return model


class _PointByPoint(Model):
    def __init__(self, function: Callable[..., Any], inputs: Inputs, failure_values: Sequence[float]) -> None:
        super().__init__()
        self.function = function
        self.inputs = inputs
        self.seconds = 0.0
        self.failure_values = failure_values
        self.form: dict[str, bool] = {}
        """For each output of the first call, whether it is a series."""

    def __call__(self, points: Array) -> Runs:
        runs = Runs.join([self._timed(row) for row in self.inputs.rows(points)])
        runs = fail_marked(runs, self.failure_values)
        warn_of_repeated_times(runs, self.warnings)
        self.tally.executed += len(runs)
        self.tally.failed += runs.failed
        return runs

    def _timed(self, row: dict[str, Any]) -> Runs:
        start = time.monotonic()
        before = self.seconds
        try:
            runs = self._run(row)
        except CallFailed as error:
            runs = Runs({}, {}, np.array([Failure(error.reason, error.log)], dtype=object))
        self.seconds += time.monotonic() - start
        if before <= SLOW < self.seconds:
            text = "These runs are not kept. To resume, name the function as file.py:function."
            self.warnings.append(text)
            warnings.warn(text, stacklevel=1)  # at once, while little is at stake
        return runs

    def _run(self, row: dict[str, Any]) -> Runs:
        readings = call(self.function, row)
        form = {name: isinstance(value, list) for name, value in readings.items()}
        self.form = self.form or form
        if form != self.form:
            raise CallFailed("its outputs differ from the first run's")
        outputs: dict[str, Array | Series] = {}
        for name, reading in readings.items():
            if form[name]:
                times, values = reading
                outputs[name] = Series.regular(np.array([values]), np.array(times))
            else:
                outputs[name] = np.array([reading])
        return Runs.of(outputs)
