"""The errors that users see: a study that is wrong, and a step that could not finish."""

from __future__ import annotations

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

Key = str | int


@dataclass(frozen=True)
class Problem:
    """One mistake with its cure. ``keys`` places it in the study, unless it lies in another ``file``."""

    message: str
    keys: tuple[Key, ...] = ()
    file: str | None = None
    line: int | None = None

    def __str__(self) -> str:
        place = ":".join(str(part) for part in (self.file, self.line) if part)
        path = "".join(f"[{key}]" if isinstance(key, int) else f".{key}" for key in self.keys).removeprefix(".")
        return ": ".join(part for part in (place, path, self.message) if part)


class StudyError(ValueError):
    """The study, a file that it names or the call is wrong. ``problems`` lists every mistake found."""

    def __init__(self, what: str | Iterable[Problem], *keys: Key, file: object = None, line: int | None = None) -> None:
        if isinstance(what, str):
            what = [Problem(what, keys, None if file is None else str(file), line)]
        self.problems = list(dict.fromkeys(what))
        super().__init__("\n".join(map(str, self.problems)))

    def under(self, *keys: Key) -> StudyError:
        """The same problems, placed below ``keys``."""
        return StudyError(p if p.file else replace(p, keys=keys + p.keys) for p in self.problems)


class StepError(RuntimeError):
    """A step could not finish. Raised by ``uqflow.run``, it holds the other steps' answers in ``results``."""

    results: Any = None


class Problems:
    """Gathers the mistakes of several checks, so that the user sees them all at once."""

    def __init__(self) -> None:
        self.found: list[Problem] = []

    def add(self, message: str, *keys: Key) -> None:
        self.found.append(Problem(message, keys))

    @contextmanager
    def under(self, *keys: Key) -> Iterator[None]:
        """Note the problems that the block raises, placed below ``keys``, and carry on."""
        try:
            yield
        except StudyError as error:
            self.found += error.under(*keys).problems

    def raise_any(self) -> None:
        if self.found:
            raise StudyError(self.found)


def closest(word: object, choices: Iterable[str]) -> str | None:
    """The choice that ``word`` is most likely a misspelling of."""
    by_case = {choice.lower(): choice for choice in choices}
    close = difflib.get_close_matches(str(word).lower(), by_case, n=1, cutoff=0.6)
    return by_case[close[0]] if close else None


def listing(names: Iterable[object], most: int = 20) -> str:
    """The names with commas between them; past ``most``, only how many more there are."""
    texts = [str(name) for name in names]
    shown = ", ".join(texts[:most])
    return f"{shown} and {len(texts) - most} more" if len(texts) > most else shown


def unknown(what: str, word: object, choices: Iterable[str]) -> str:
    """The message for a name that does not exist, with the likely intent and the valid names."""
    choices = list(choices)
    guess = closest(word, choices)
    hint = f"; did you mean '{guess}'?" if guess else "."
    return f"unknown {what} '{word}'{hint} " + (f"Choose from: {listing(choices)}" if choices else "There are none")
