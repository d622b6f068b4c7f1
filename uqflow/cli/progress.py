"""A running study's progress on standard error: a bar for each step on a terminal, plain lines in a log."""

from __future__ import annotations

import time
from dataclasses import dataclass, field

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
    if progress.round > 1:
        parts.insert(0, f"round {progress.round}")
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


@dataclass
class _RunningStep:
    label: str
    progress: Progress | None = None
    began: float = field(default_factory=time.monotonic)
    logged_at: float = field(default_factory=time.monotonic)
    has_news: bool = False
    """Since its last line in a log."""


class TerminalMonitor(Monitor):
    def __init__(self) -> None:
        self.screen = Screen(stderr=True)
        self.live: Live | None = None
        self.steps: dict[str, _RunningStep] = {}
        self.drawn_at = 0.0

    def study(self, name: str) -> None:
        self.close()
        self._line(f"{name}: running afresh")

    def step(self, name: str, label: str) -> None:
        self.steps[name] = _RunningStep(label)
        if not self.screen.console.is_terminal:
            self._line(f"{name}: {label}")
            return
        if self.live is None:
            self.live = Live(console=self.screen.console, transient=True, auto_refresh=False)
            self.live.start()
        self._draw(self.live)

    def progress(self, step: str, progress: Progress) -> None:
        now = time.monotonic()
        running = self.steps[step]
        running.progress = progress
        running.has_news = True
        if self.live and now - self.drawn_at > _REDRAW_SECONDS:
            self._draw(self.live)
        elif not self.live and now - running.logged_at > _between_log_lines(now - running.began):
            self._log(step, running)

    def step_ended(self, name: str) -> None:
        running = self.steps.pop(name)
        if self.live is None:
            self._log(name, running)
        elif self.steps:
            self._draw(self.live)
        else:
            self.live.stop()
            self.live = None

    def notice(self, text: str) -> None:
        self._line(text)

    def close(self) -> None:
        for name in list(self.steps):
            self.step_ended(name)

    def _draw(self, live: Live) -> None:
        rows = Table.grid(padding=(0, 2))
        for name, running in self.steps.items():
            if progress := running.progress:
                bar = ProgressBar(progress.total, progress.done, _BAR_WIDTH)
                rows.add_row(Text(name, "bold"), bar, Text(describe(progress)))
            else:
                rows.add_row(Text(name, "bold"), Text(f"{running.label} ..."))
        live.update(rows, refresh=True)
        self.drawn_at = time.monotonic()

    def _log(self, name: str, running: _RunningStep) -> None:
        if running.progress and running.has_news:
            self._line(f"{name}: {describe(running.progress)}")
        running.logged_at = time.monotonic()
        running.has_news = False

    def _line(self, text: str) -> None:
        self.screen.say(f"{time.strftime('%H:%M:%S')} {text}")
