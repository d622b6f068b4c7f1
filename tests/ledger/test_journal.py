"""A journal outlives the release that wrote it, so its keys are fixed whatever the code calls them."""

import json

from uqflow.ledger.journal import Batch, BatchRun

LINE = (
    '{"job": "a.job", "model": "m", "runs": [["k", 7, "{\\"x\\": 1}"]], '
    '"patience": 0.3, "needs": 2.0, "pin": true, "format": 1}'
)


def test_a_batch_is_stored_as_the_first_release_stored_it():
    batch = Batch("a.job", "m", [BatchRun("k", 7, '{"x": 1}')], patience=0.3, needs=2.0, pin=True)
    assert json.dumps(batch.stored()) == LINE
    assert Batch.from_stored(json.loads(LINE)) == batch
