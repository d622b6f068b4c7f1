"""The programs and files that a command names: which go in the fingerprint, and how a run finds them."""

from __future__ import annotations

import os
import re
import shutil
import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from uqflow.coupling.decks.template import Marker, Template
from uqflow.coupling.run_config import RunConfig, Staged
from uqflow.errors import StudyError
from uqflow.models.function import python_files

_SCRIPTS = (".py", ".sh", ".bash", ".csh", ".pl", ".rb", ".m", ".r", ".jl", ".js", ".tcl", ".lua", ".awk", ".jar")
_WRAPPERS = re.compile(r"timeout|env|time|exec|nice|nohup|stdbuf|taskset|numactl|xvfb-run|[sa]p?run|mpi(run|exec).*")
_INTERPRETERS = re.compile(
    r"python[\d.]*|(ba|da|z|k|t?c)?sh|perl|ruby|[gm]?awk|Rscript|julia|node|octave|tclsh|lua|java"
)
_LONGEST_PATH = 1000
"""A longer word is an inline script, and not worth looking for on the disk."""


@dataclass
class Programs:
    """Looks at the words of a model's commands, in order, and sorts the files among them."""

    config: RunConfig
    search_path: str | None
    not_found: Callable[[str], None]
    depends: dict[str, Path]
    """Files in the fingerprint, by a label that does not change when the study's folder moves."""
    named: dict[str, Path]
    """Other files that runs are pointed to. They may be logs, so a change brings a warning and no new runs."""
    mentioned: set[str] = field(default_factory=set)
    """The base names of the words so far. A file that is named again may be one that an earlier command makes."""

    @property
    def folder(self) -> Path:
        return Path(self.config.study_dir)

    def label(self, path: Path) -> str:
        return str(path.relative_to(self.folder)) if path.is_relative_to(self.folder) else str(path)

    def staged(self, word: str) -> Path | None:
        """The source of a staged file."""
        path = PurePosixPath(os.path.normpath(word))
        for source, target, _ in self.config.staged:
            if path.is_relative_to(target) and os.path.exists(file := Path(source, path.relative_to(target))):
                return file
        return None

    def depend_on(self, path: Path, label: str = "", root: Path | None = None) -> None:
        """Put a program in the fingerprint, unless it is uqflow's own Python."""
        if os.path.realpath(path) == os.path.realpath(sys.executable):
            return
        for file in _with_imports(path, root or path.parent):
            name = label if label and file == path else self.label(file)
            self.depends[f"program {name}"] = file

    def watch(self, template: Template) -> None:
        """Note each file that stands behind {{ study_dir }}, as in a deck's include line."""
        for marker, text in pairwise(template):
            if isinstance(marker, Marker) and marker.name == "study_dir" and isinstance(text, str):
                path = self.folder / re.split(r"""[\s"',;<>)]""", text[:500].lstrip("/"))[0]
                if os.path.isfile(path) and path not in self.depends.values():
                    self.named[self.label(path)] = path

    def locate(self, written: str, before: list[str], opening: bool) -> Template | None:
        """Note the file that a word of a command names, and give the path to write in its place, if any.

        ``before`` holds the earlier words of its command, and ``opening`` says that nothing in the run comes before
        that command, so that whatever it needs must exist already.
        """
        word = os.path.expanduser(os.path.expandvars(written))
        is_deck = any(os.path.normpath(word) == deck.target for deck in self.config.decks)
        if is_deck or len(word) > _LONGEST_PATH or not word.isprintable():
            return None
        role = _Role.after(before)
        seen_before = os.path.basename(word) in self.mentioned
        self.mentioned.add(os.path.basename(word))
        staged = self.staged(word)
        path = staged or self.folder / word
        is_bare = "/" not in word
        if is_bare and (role.is_program or role.is_wrapped) and (found := shutil.which(word, path=self.search_path)):
            self.depend_on(Path(found), word)
            return None
        if role.is_program:
            if opening:
                self._check_first_program(word, path)
            elif is_bare and not before and not seen_before and "$" not in word:
                self.not_found(word)
        if not os.path.isfile(path) or (role.is_program and is_bare):
            return None
        if staged or not _is_code(path, role):
            if os.path.isabs(word):
                self.named[self.label(path)] = path
            return None
        self.depend_on(path)
        if os.path.isabs(word) or word != written or seen_before:
            return None
        is_started = role.is_program or role.is_wrapped or role.is_interpreted
        if word.startswith("..") or (is_started and (opening or not _is_script(path))):
            return [Marker("study_dir"), "/" + word.removeprefix("./")]
        self._stage(path)  # an earlier command may write or edit a file of this name, so the run gets its own copy
        return None

    def _check_first_program(self, word: str, path: Path) -> None:
        """For a program that is not on the PATH."""
        if not os.path.isfile(path):
            if "$" not in word:  # a variable may be set only on the worker
                self.not_found(word)
        elif "/" not in word:
            raise StudyError(f"'{word}' is not on the PATH; for the file beside the study write ./{word}")
        elif not os.access(path, os.X_OK):
            raise StudyError(f"{path} is not executable; run chmod +x on it, or put its interpreter before it")

    def _stage(self, path: Path) -> None:
        for file in _with_imports(path, path.parent):
            target = os.path.relpath(file, self.folder)
            if not self.staged(target):
                self.config.staged.append(Staged(str(file), target, link=False))


class _Role(NamedTuple):
    """What a word is to its command."""

    is_program: bool
    is_wrapped: bool
    """It follows a program such as mpirun or timeout, which starts another."""
    is_interpreted: bool
    """It follows a program such as python or bash."""

    @classmethod
    def after(cls, before: list[str]) -> _Role:
        words = [word for word in before if not re.match(r"\w+=", word)]
        if not words:
            return cls(is_program=True, is_wrapped=False, is_interpreted=False)
        program = os.path.basename(words[0])
        return cls(False, bool(_WRAPPERS.fullmatch(program)), bool(_INTERPRETERS.fullmatch(program)))


def _is_script(path: Path) -> bool:
    return path.suffix.lower() in _SCRIPTS


def _is_code(path: Path, role: _Role) -> bool:
    """Whether a file is run, and not read or written as data. On some disks every file is executable."""
    if role.is_program or _is_script(path):
        return True
    return os.access(path, os.X_OK) and (role.is_wrapped or not path.suffix)


def _with_imports(path: Path, root: Path) -> list[Path]:
    return python_files(path, root) if path.suffix == ".py" else [path]
