"""Digests of what determines a run.

A ledger finds its runs by these digests. Changing how one is computed makes every user run everything again.
"""

from __future__ import annotations

import hashlib
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from uqflow.errors import StudyError

_DIGITS = 32
"""The hexadecimal digits of SHA-256 that are kept: 128 bits."""
_SEED_DIGITS = 8
"""This many digits at the start of a run's key give its seed."""
_LARGEST_SEED = 2**31 - 2


def digest(content: Any) -> str:
    """Of anything that JSON can hold."""
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:_DIGITS]


def run_key(model: str, inputs: str) -> str:
    """What a run is stored under, from the model's fingerprint and the inputs as JSON."""
    return hashlib.sha256(f"{model}{inputs}".encode()).hexdigest()[:_DIGITS]


def run_seed(key: str) -> int:
    """The seed that a run's solver gets: positive, and within a signed 32-bit integer."""
    return int(key[:_SEED_DIGITS] or "0", 16) % _LARGEST_SEED + 1


def with_seed(key: str, seed: int) -> str:
    """The key of a run that shares its seed with others; ``seed`` is under 2^32."""
    return f"{seed:0{_SEED_DIGITS}x}{key[_SEED_DIGITS:]}"


def _files(path: Path) -> list[Path]:
    if not path.is_dir():
        return [path]
    found = []
    for folder, folders, names in os.walk(path, followlinks=True):
        folders[:] = [name for name in folders if name not in ("__pycache__", ".git")]
        found += [Path(folder, name) for name in names]
    return sorted(found)


def content_digest(path: Path) -> str:
    """Of a file's bytes, or of a folder's names and bytes."""
    parts = []
    for file in _files(path):
        try:
            with file.open("rb") as stream:
                parts.append([file.relative_to(path).as_posix(), hashlib.file_digest(stream, "sha256").hexdigest()])
        except OSError as error:
            if not (file.is_file() and os.access(file, os.X_OK)):
                raise StudyError(f"cannot read {file}: {error.strerror}") from None
            parts.append([file.name, str(file.stat().st_size), str(file.stat().st_mtime_ns)])  # execute-only
    return digest(parts)


class Sources:
    """The files that the runs depend on, by label, as they were when the study was read."""

    def __init__(self, paths: Mapping[str, Path]) -> None:
        self.paths = dict(paths)
        self._stamps = {label: _stamp(path) for label, path in self.paths.items()}
        self.digests = {label: content_digest(path) for label, path in self.paths.items()}

    def changed(self) -> list[str]:
        """The labels of those whose content is now different."""
        labels = []
        for label, path in self.paths.items():
            if (stamp := _stamp(path)) == self._stamps[label]:
                continue
            if stamp is not None and content_digest(path) == self.digests[label]:
                self._stamps[label] = stamp
            else:
                labels.append(label)
        return labels


def _stamp(path: Path) -> list[tuple[Path, int, int]] | None:
    """Each file's size and time of modification, which are far cheaper to compare than its content."""
    try:
        return [(file, (stat := file.stat()).st_size, stat.st_mtime_ns) for file in _files(path)]
    except OSError:
        return None
