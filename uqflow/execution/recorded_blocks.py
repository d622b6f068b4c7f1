"""A vectorised function whose slow blocks are kept in the ledger, whole."""

from __future__ import annotations

import hashlib
import io
import json
import time
from collections.abc import Mapping

import numpy as np

from uqflow.coupling.prepare import Prepared
from uqflow.inputs.joint import Inputs
from uqflow.ledger.fingerprint import digest
from uqflow.ledger.ledger import Ledger
from uqflow.models.blocks import BlockModel
from uqflow.models.function import Source
from uqflow.models.model import Runs
from uqflow.models.screening import fail_marked
from uqflow.models.series import Series
from uqflow.models.vectorized import vectorized_block
from uqflow.numerics.arrays import Array

WORTH_KEEPING = 0.5
"""A block that took fewer seconds than this is cheaper to compute again than to store."""
_LARGEST_BLOCK = 900 << 20
"""In bytes. By default SQLite refuses a value of over 10^9."""


class RecordedBlocks(BlockModel):
    def __init__(self, prepared: Prepared, inputs: Inputs, ledger: Ledger | None, retry_failed: bool = False) -> None:
        assert prepared.config.function
        super().__init__(
            vectorized_block(Source(**prepared.config.function).load(), inputs), None, prepared.fingerprint
        )
        self.failure_values = prepared.options.failure_value
        self.retry_failed = retry_failed
        self.ledger = None if prepared.options.stochastic else ledger
        # A block is found by the bytes of its points, so its key must also cover what those numbers stand for.
        meaning = [(v.name, v.size, v.law.labels, v.law.integer) for v in inputs.variables]
        self._context = digest([self.fingerprint, meaning, inputs.constants]).encode()

    def evaluate(self, points: Array) -> tuple[Mapping[str, Array | Series], bool]:
        if self.ledger is None:
            return self.block(points), False
        key = hashlib.sha256(self._context + np.ascontiguousarray(points, dtype="<f8").tobytes()).hexdigest()
        if stored := self.ledger.block(key):
            self.keeps_runs = True
            recalled = _unpack(stored)
            if not (self.retry_failed and fail_marked(Runs.of(recalled), self.failure_values).failed):
                return recalled, True
        start = time.monotonic()
        outputs = self.block(points)
        worth_keeping = stored is not None or time.monotonic() - start >= WORTH_KEEPING
        if worth_keeping and len(packed := _pack(outputs)) < _LARGEST_BLOCK:
            self.ledger.add_block(key, packed)
            self.keeps_runs = True
        return outputs, False


def _pack(outputs: Mapping[str, Array | Series]) -> bytes:
    arrays = {"names": np.array(json.dumps(list(outputs)))}
    for index, values in enumerate(outputs.values()):
        arrays[f"values{index}"] = np.asarray(values.values if isinstance(values, Series) else values)
        if isinstance(values, Series):
            arrays[f"times{index}"] = values.times[0]
    buffer = io.BytesIO()
    np.savez(buffer, allow_pickle=False, **arrays)
    return buffer.getvalue()


def _unpack(data: bytes) -> dict[str, Array | Series]:
    arrays = np.load(io.BytesIO(data), allow_pickle=False)
    outputs: dict[str, Array | Series] = {}
    for index, name in enumerate(json.loads(str(arrays["names"]))):
        values = arrays[f"values{index}"]
        outputs[name] = Series.regular(values, arrays[f"times{index}"]) if f"times{index}" in arrays else values
    return outputs
