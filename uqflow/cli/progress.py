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

_REDRAW_SECONDS = 0.1
_BAR_WIDTH = 24


def describe(progress: Progress) -> str:
    parts = [f"{progress.done:,}/{progress.total:,} runs", f"{progress.failed:,} failed"]
    if progress.reused:
        parts.append(f"{progress.reused:,} reused")
    if progress.rate:
        parts.append(_rate_text(progress.rate))
    if progress.done < progress.total:
        left = progress.seconds_left
        parts.append(f"{progress.running} running" if left is None else f"{duration(left)} left")
    return ", ".join(parts)


def _rate_text(per_second: float) -> str:
    if per_second >= 1:
        rate, unit = per_second, "s"
    elif per_second >= 1 / 60:
        rate, unit = per_second * 60, "min"
    else:
        rate, unit = per_second * 3600, "h"
    decimals = 0 if rate >= 100 else 1
    return f"{rate:,.{decimals}f}/{unit}"


def _between_log_lines(elapsed: float) -> float:
    """Seconds: a fifth of the step's time so far, from 5 s to 10 minutes, so that a long step leaves a short log."""
    return min(600, max(5, elapsed / 5))


class TerminalMonitor(Monitor):
    def __init__(self) -> None:
        self.screen = Screen(stderr=True)
        self.live: Live | None = None
        self.name = ""
        self.began = self.shown = 0.0
        self.unshown: Progress | None = None

    def step(self, name: str, label: str) -> None:
        self.close()
        self.name = name
        self.began = self.shown = time.monotonic()
        if self.screen.console.is_terminal:
            self.live = Live(
                Text(f"{name}  {label} ..."), console=self.screen.console, transient=True, auto_refresh=False
            )
            self.live.start(refresh=True)
        else:
            self._line(label)

    def progress(self, progress: Progress) -> None:
        now = time.monotonic()
        self.unshown = progress
        if self.live and now - self.shown > _REDRAW_SECONDS:
            row = Table.grid(padding=(0, 2))
            row.add_row(
                Text(self.name, "bold"),
                ProgressBar(progress.total, progress.done, _BAR_WIDTH),
                Text(describe(progress)),
            )
            self.live.update(row, refresh=True)
            self.shown = now
        elif not self.live and now - self.shown > _between_log_lines(now - self.began):
            self._line(describe(progress))
            self.shown = now
            self.unshown = None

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
