"""``progress.json``, through which `uqflow status` sees what a running study is doing."""

from __future__ import annotations

import contextlib
import time
from dataclasses import asdict, dataclass, field
from pathlib import Path

from uqflow.errors import StudyError
from uqflow.files import read_stored, write_json
from uqflow.monitor import Monitor, Progress
from uqflow.study.results import FORMAT

FILE = "progress.json"
_REFRESH_SECONDS = 0.5


@dataclass
class Activity:
    """The file's content."""

    steps: dict[str, Progress | None] = field(default_factory=dict)
    """Those that are running; None until one asks for runs."""
    notice: str | None = None


def read_activity(directory: Path) -> Activity:
    try:
        stored = read_stored(directory / FILE, FORMAT)
    except StudyError:  # no step has started yet
        return Activity()
    if "step" in stored:  # the driver is of the first release, which ran one at a time
        stored["steps"] = {stored["step"]: stored.get("progress")}
    steps = {name: Progress(**fields) if fields else None for name, fields in stored.get("steps", {}).items()}
    return Activity(steps, stored.get("notice"))


class RecordingMonitor(Monitor):
    """Passes everything on, and keeps the file fresh."""

    def __init__(self, inner: Monitor, directory: Path) -> None:
        self.inner = inner
        self.path = directory / FILE
        self.activity = Activity()
        self.written_at = 0.0

    def step(self, name: str, label: str) -> None:
        self.inner.step(name, label)
        self.activity.steps[name] = None
        self._write()

    def progress(self, step: str, progress: Progress) -> None:
        self.inner.progress(step, progress)
        is_first = self.activity.steps.get(step) is None
        self.activity.steps[step] = progress
        if is_first or time.monotonic() - self.written_at > _REFRESH_SECONDS:
            if progress.running:  # a notice is about a wait, which is over
                self.activity.notice = None
            self._write()

    def step_ended(self, name: str) -> None:
        self.inner.step_ended(name)
        self.activity.steps.pop(name, None)

    def notice(self, text: str) -> None:
        self.inner.notice(text)
        self.activity.notice = text
        self._write()

    def _write(self) -> None:
        self.written_at = time.monotonic()
        with contextlib.suppress(OSError):
            write_json(self.path, {"format": FORMAT} | asdict(self.activity), durable=False)
