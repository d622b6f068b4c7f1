"""``progress.json``, through which `uqflow status` sees what a running study is doing."""

from __future__ import annotations

import contextlib
import time
from dataclasses import asdict, dataclass
from pathlib import Path

from uqflow.errors import StudyError
from uqflow.files import read_stored, write_json
from uqflow.monitor import Monitor, Progress
from uqflow.study.results import FORMAT

FILE = "progress.json"
_REFRESH_SECONDS = 0.5


@dataclass
class Activity:
    """The file's content. It leaves out a field that is None."""

    step: str | None = None
    progress: Progress | None = None
    notice: str | None = None


def read_activity(directory: Path) -> Activity:
    try:
        stored = read_stored(directory / FILE, FORMAT)
    except StudyError:  # no step has started yet
        return Activity()
    progress = Progress(**stored["progress"]) if "progress" in stored else None
    return Activity(stored.get("step"), progress, stored.get("notice"))


class RecordingMonitor(Monitor):
    """Passes everything on, and keeps the file fresh."""

    def __init__(self, inner: Monitor, directory: Path) -> None:
        self.inner = inner
        self.path = directory / FILE
        self.activity = Activity()
        self.written_at = 0.0

    def step(self, name: str, label: str) -> None:
        self.inner.step(name, label)
        self.activity = Activity(name)
        self._write()

    def progress(self, progress: Progress) -> None:
        self.inner.progress(progress)
        if self.activity.progress is None or time.monotonic() - self.written_at > _REFRESH_SECONDS:
            self.activity.progress = progress
            if progress.running:  # a notice is about a wait, which is over
                self.activity.notice = None
            self._write()

    def notice(self, text: str) -> None:
        self.inner.notice(text)
        self.activity.notice = text
        self._write()

    def _write(self) -> None:
        self.written_at = time.monotonic()
        content = {key: value for key, value in asdict(self.activity).items() if value is not None}
        with contextlib.suppress(OSError):
            write_json(self.path, {"format": FORMAT} | content, durable=False)
