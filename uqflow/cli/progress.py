"""A running study's progress on standard error: a bar on a terminal, plain lines in a log."""

from __future__ import annotations

import time

from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from uqflow.cli.screen import Screen
from uqflow.monitor import Monitor, Progress
from uqflow.wording import duration


def describe(progress: Progress) -> str:
    parts = [f"{progress.done:,}/{progress.total:,} runs", f"{progress.failed:,} failed"]
    if progress.reused:
        parts.append(f"{progress.reused:,} reused")
    if rate := progress.rate:
        per, unit = (1, "s") if rate >= 1 else (60, "min") if rate >= 1 / 60 else (3600, "h")
        parts.append(f"{rate * per:,.{0 if rate * per >= 100 else 1}f}/{unit}")
    if progress.done < progress.total:
        left = progress.seconds_left
        parts.append(f"{progress.running} running" if left is None else f"{duration(left)} left")
    return ", ".join(parts)


class TerminalMonitor(Monitor):
    def __init__(self) -> None:
        self.screen = Screen(stderr=True)
        self.live: Live | None = None
        self.name = ""
        self.began = self.shown = 0.0
        self.unshown: Progress | None = None

    def step(self, name: str, label: str) -> None:
        self.close()
        self.name, self.began, self.shown = name, time.monotonic(), time.monotonic()
        if self.screen.console.is_terminal:
            self.live = Live(
                Text(f"{name}  {label} ..."), console=self.screen.console, transient=True, auto_refresh=False
            )
            self.live.start(refresh=True)
        else:
            self._line(label)

    def progress(self, progress: Progress) -> None:
        now, self.unshown = time.monotonic(), progress
        if self.live and now - self.shown > 0.1:
            row = Table.grid(padding=(0, 2))
            row.add_row(
                Text(self.name, "bold"), ProgressBar(progress.total, progress.done, 24), Text(describe(progress))
            )
            self.live.update(row, refresh=True)
            self.shown = now
        elif not self.live and now - self.shown > min(600, max(5, (now - self.began) / 5)):
            self._line(describe(progress))
            self.shown, self.unshown = now, None

    def notice(self, text: str) -> None:
        self._line(text)

    def study(self, name: str) -> None:
        self.close()
        self.name = name
        self._line("running afresh")

    def close(self) -> None:
        if self.live:
            self.live.stop()
        elif self.unshown:
            self._line(describe(self.unshown))
        self.live = self.unshown = None

    def _line(self, text: str) -> None:
        self.screen.say(f"{time.strftime('%H:%M:%S')} {self.name}: {text}")
