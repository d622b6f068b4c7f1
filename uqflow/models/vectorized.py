"""A Python function that takes and returns whole arrays."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from uqflow.errors import StepError
from uqflow.inputs.joint import Inputs
from uqflow.models.blocks import Block
from uqflow.models.function import describe_exception, is_series, named_outputs
from uqflow.models.series import Series
from uqflow.numerics.arrays import Array


def vectorized_block(function: Callable[..., Any], inputs: Inputs) -> Block:
    def block(points: Array) -> dict[str, Array | Series]:
        # Copies, so that a function which works in place cannot change the design.
        arguments = {name: np.array(values) for name, values in inputs.arguments(points).items()}
        try:
            with np.errstate(all="ignore"):
                returned = function(**arguments)
        except (Exception, SystemExit) as error:
            reason, trace = describe_exception(error)
            raise StepError(f"the vectorised function raised {reason}\n{trace}") from error
        outputs = {name: _checked(name, value, len(points)) for name, value in named_outputs(returned).items()}
        if not outputs:
            raise StepError("the vectorised function returned no output")
        if clash := next((name for name in outputs if name in arguments or name == "status"), None):
            raise StepError(f"the function returns '{clash}', which already names a column; rename that output")
        return outputs

    return block


def _checked(name: str, value: Any, size: int) -> Array | Series:
    raw = value["values"] if is_series(value) else value
    values = np.ma.filled(raw.astype(float), np.nan) if np.ma.isMaskedArray(raw) else np.asarray(raw)
    if values.dtype.kind not in "fiub":
        raise StepError(f"the vectorised function must return real numbers, but {name} holds {values.dtype}")
    if values.ndim not in (1, 2) or len(values) != size or not values.size:
        raise StepError(
            f"the vectorised function returned {name} with shape {values.shape} for {size} points; "
            f"return shape ({size},), or ({size}, m) for a series"
        )
    values = values.astype(float)
    if not is_series(value):
        return values[:, 0] if values.shape[1:] == (1,) else values
    times = np.asarray(value["time"], dtype=float)
    if times.shape != values.shape[1:] or not np.all(np.diff(times) >= 0):
        raise StepError(f"the times of {name} must rise, and have shape (m,) for values of shape ({size}, m)")
    return Series.regular(values, times)
