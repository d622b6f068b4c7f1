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

from uqflow.coupling.decks.template import Marker, Template
from uqflow.coupling.run_config import Job, Staged
from uqflow.errors import StudyError
from uqflow.models.function import python_files

_SCRIPTS = (".py", ".sh", ".bash", ".csh", ".pl", ".rb", ".m", ".r", ".jl", ".js", ".tcl", ".lua", ".awk", ".jar")
_WRAPPERS = re.compile(r"timeout|env|time|exec|nice|nohup|stdbuf|taskset|numactl|xvfb-run|[sa]p?run|mpi(run|exec).*")
_INTERPRETERS = re.compile(
    r"python[\d.]*|(ba|da|z|k|t?c)?sh|perl|ruby|[gm]?awk|Rscript|julia|node|octave|tclsh|lua|java"
)


@dataclass
class Programs:
    job: Job
    search_path: str | None
    not_found: Callable[[str], None]
    depends: dict[str, Path]
    """Files in the fingerprint, by a label that does not change when the study's folder moves."""
    named: dict[str, Path]
    """Other files that runs are pointed to. They may be logs, so a change brings a warning and no new runs."""
    mentioned: set[str] = field(default_factory=set)

    @property
    def folder(self) -> Path:
        return Path(self.job.study_dir)

    def label(self, path: Path) -> str:
        return str(path.relative_to(self.folder)) if path.is_relative_to(self.folder) else str(path)

    def staged(self, word: str) -> Path | None:
        """The source of a staged file."""
        path = PurePosixPath(os.path.normpath(word))
        for source, target, _ in self.job.staged:
            if path.is_relative_to(target) and os.path.exists(file := Path(source, path.relative_to(target))):
                return file
        return None

    def depend_on(self, path: Path, label: str = "", root: Path | None = None) -> None:
        if os.path.realpath(path) != os.path.realpath(sys.executable):
            for file in python_files(path, root or path.parent) if path.suffix == ".py" else [path]:
                self.depends[f"program {label if label and file == path else self.label(file)}"] = file

    def watch(self, template: Template) -> None:
        """Note each file that stands behind {{ study_dir }}, as in a deck's include line."""
        for marker, text in pairwise(template):
            if not isinstance(marker, str) and marker[0] == "study_dir" and isinstance(text, str):
                path = self.folder / re.split(r"""[\s"',;<>)]""", text[:500].lstrip("/"))[0]
                if os.path.isfile(path) and path not in self.depends.values():
                    self.named[self.label(path)] = path

    def locate(self, word: str, before: list[str], opening: bool) -> Template | None:
        """The path to write in place of a word, if any. ``before`` holds the earlier words of its command, and
        ``opening`` says that nothing in the run comes before that command."""
        written, word = word, os.path.expanduser(os.path.expandvars(word))
        if (
            len(word) > 1000
            or not word.isprintable()
            or any(os.path.normpath(word) == d.target for d in self.job.decks)
        ):
            return None
        earlier = [os.path.basename(other) for other in before if not re.match(r"\w+=", other)]
        is_program = not earlier
        wrapped = bool(earlier and _WRAPPERS.fullmatch(earlier[0]))
        seen_before = os.path.basename(word) in self.mentioned
        self.mentioned.add(os.path.basename(word))
        staged = self.staged(word)
        path = staged or self.folder / word
        if "/" not in word and (is_program or wrapped) and (found := shutil.which(word, path=self.search_path)):
            self.depend_on(Path(found), word)
            return None
        if is_program and "/" not in word and opening and os.path.isfile(path):
            raise StudyError(f"'{word}' is not on the PATH; for the file beside the study write ./{word}")
        if not os.path.isfile(path) or (is_program and "/" not in word):
            if is_program and "$" not in word and (opening or (not before and not seen_before and "/" not in word)):
                self.not_found(word)
            return None
        if is_program and opening and not os.access(path, os.X_OK):
            raise StudyError(f"{path} is not executable; run chmod +x on it, or put its interpreter before it")
        script = path.suffix.lower() in _SCRIPTS
        if staged or not (
            is_program
            or script
            or (os.access(path, os.X_OK) and not path.suffix)
            or (wrapped and os.access(path, os.X_OK))
        ):
            if os.path.isabs(word):
                self.named[self.label(path)] = path
            return None
        self.depend_on(path)
        if os.path.isabs(word) or word != written or seen_before:
            return None
        started = is_program or wrapped or bool(_INTERPRETERS.fullmatch(earlier[0]))
        if word.startswith("..") or (started and (opening or not script)):
            return [Marker("study_dir"), "/" + word.removeprefix("./")]
        # An earlier command may write or edit a file of this name, so the run gets a copy of its own.
        for file in python_files(path, path.parent) if path.suffix == ".py" else [path]:
            if not self.staged(target := os.path.relpath(file, self.folder)):
                self.job.staged.append(Staged(str(file), target, False))
        return None
