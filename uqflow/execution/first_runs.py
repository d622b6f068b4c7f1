"""``stop_after_failures``: noticing early that no run can succeed."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable
from itertools import islice
from pathlib import Path

from uqflow.ledger.ledger import Record
from uqflow.models.model import Failure, reason_group

_REASONS_SHOWN = 3


class FirstRuns:
    """The first ``limit`` runs of some kind. If they all fail, and no later one has succeeded, the study stops."""

    def __init__(self, limit: int, kind: str) -> None:
        """``kind`` names them for the user, in the plural."""
        self.limit = limit
        self.kind = kind
        self.records: dict[str, Record | None] = {}
        """By key; None until the run has ended."""
        self.any_succeeded = False

    def expect(self, keys: Iterable[str]) -> None:
        new = (key for key in keys if key not in self.records)
        self.records |= dict.fromkeys(islice(new, self.limit - len(self.records)))

    def note(self, record: Record) -> None:
        if record.outcome.status == "ok":
            self.any_succeeded = True
        if record.key in self.records:
            self.records[record.key] = record

    def reason_to_stop(self, failure_of: Callable[[Record], Failure], results: Path) -> str | None:
        records = [record for record in self.records.values() if record]
        if self.any_succeeded or not self.limit or len(records) < self.limit:
            return None
        reasons = Counter(reason_group(record.outcome.reason) for record in records)
        first = failure_of(records[0])
        lines = [f"the first {self.limit} {self.kind} all failed, so the study stops:"]
        lines += [f"  {times} x {reason}" for reason, times in reasons.most_common(_REASONS_SHOWN)]
        if first.log:
            lines += ["The log of the first ends:", *(f"  | {line}" for line in first.log.splitlines())]
        if first.directory:
            lines.append(f"Its files are in {results / first.directory}")
        lines.append("`uqflow try` shows one run in full. If the cure lies outside the study, add --retry-failed.")
        lines.append("If such points are expected to fail, set model.stop_after_failures to 0 and run again.")
        return "\n".join(lines)
