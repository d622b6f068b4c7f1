"""One run of an external solver: fill its directory, run its commands, read its outputs."""

from __future__ import annotations

import errno
import math
import os
import shutil
import sys
from collections.abc import Mapping
from functools import partial
from typing import Any

from uqflow.coupling.decks.number_text import DoesNotFit
from uqflow.coupling.decks.template import Marker, fill, is_fixed, texts
from uqflow.coupling.disk_check import DiskCheck, fault_in
from uqflow.coupling.readers.reading import log_tail
from uqflow.coupling.readings import list_files, read_all
from uqflow.coupling.run_config import Command, RunConfig
from uqflow.coupling.supervisor import Supervisor, describe_exit
from uqflow.disks import retried, with_retries
from uqflow.ledger.fingerprint import run_seed
from uqflow.ledger.outcome import Outcome, run_directory, timed_out

_CREATE = os.O_WRONLY | os.O_CREAT | os.O_TRUNC


def built_in_values(config: RunConfig, directory: str, key: str) -> dict[str, Any]:
    return {
        "study_dir": config.study_dir,
        "run_dir": directory,
        "python": sys.executable,
        "cores": config.cores,
        "ranks": config.ranks,
        "threads": config.threads,
        "hosts": ",".join(config.hosts) or "localhost",
        "seed": run_seed(key),
        "run_number": 1,
    }


def arguments(command: Command, values: Mapping[str, Any]) -> list[str]:
    """A marker that stands alone gives one argument for each component of a vector."""
    filled = []
    for word in command.arguments:
        if len(word) == 1 and isinstance(marker := word[0], Marker):
            filled += [text.strip() if marker.spec else text for text in texts(marker, values)]  # without its padding
        else:
            filled.append(fill(word, values))
    return filled


class SolverRun:
    """Makes run after run of one solver, each in a directory of its own."""

    def __init__(self, config: RunConfig, results: str, supervisor: Supervisor, token: str) -> None:
        self.config = config
        self.results = results
        self.supervisor = supervisor
        self.token = token
        self.env = dict(os.environb)
        self.varying = {name: template for name, template in config.env.items() if not is_fixed(template)}
        self.directory = ""
        self.wrote_errors = False
        """Whether the latest run printed on its standard error."""
        self.disk = DiskCheck()
        self.files_read = {reader.spec["file"] for reader in config.readers}
        self.fixed = built_in_values(config, "", "")
        # Short runs feel every microsecond, so a command line that is the same for all is made once.
        self.lines = [arguments(c, self.fixed) if is_fixed(*c.arguments) else None for c in config.commands]

    def run(self, key: str, number: int, inputs: Mapping[str, Any]) -> Outcome:
        if self.config.scratch:
            scratch = os.path.expanduser(os.path.expandvars(self.config.scratch))
            if "$" in scratch or not os.path.isabs(scratch):
                raise OSError(errno.ENOENT, "execution.scratch is not an absolute path on this node", scratch)
            self.directory = os.path.join(scratch, f"uqflow-{self.token}-{number}")
        else:
            self.directory = f"{self.results}/{run_directory(number)}"
        values = {**self.fixed, "run_dir": self.directory, "seed": run_seed(key), "run_number": number, **inputs}
        try:
            self._stage(values)
            outcome = self._execute(values)
        except DoesNotFit as error:
            return Outcome("failed", f"{error}; widen its marker", completed=False)
        folder = os.path.dirname(self.directory)
        if outcome.completed:  # a passing fault from here on must not cost the run
            with_retries(partial(self._read, outcome), partial(setattr, outcome, "log"), self.supervisor.sleep)
        if outcome.status != "ok":
            outcome.log = log_tail(self.directory)
            self.disk.after_failure(folder, outcome.seconds, outcome.log)
        return outcome

    def _read(self, outcome: Outcome) -> None:
        """Give a run that has ended well its readings, and its status."""
        outputs = (f"{self.directory}/{name}" for name in self.files_read)
        self.disk.after_success(os.path.dirname(self.directory), outcome.seconds, outputs)
        outcome.readings = read_all(self.directory, self.config.readers)
        self.config.judge(outcome)
        if self._keeps(outcome):
            outcome.readings |= list_files(self.directory)
        if self.wrote_errors and (fault := fault_in(log_tail(self.directory))):
            note = f"{fault.strerror}, so its files may be cut short. To replace it, use `uqflow forget`"
            outcome.readings |= {reader.note_key: note for reader in self.config.readers if reader.name}

    def _keeps(self, outcome: Outcome) -> bool:
        return self.config.keep == "all" or (self.config.keep == "failed" and outcome.status != "ok")

    def put_away(self, number: int, outcome: Outcome | None) -> None:
        """Keep or remove the directory of a run that has been recorded, or was given up."""
        keep = outcome is not None and self._keeps(outcome)
        if not self.directory or (keep and not self.config.scratch):
            return
        os.chdir("/")
        try:
            if keep:
                final = os.path.join(self.results, run_directory(number))
                self._copy_back(final)
        finally:
            shutil.rmtree(self.directory, ignore_errors=True)

    @retried
    def _copy_back(self, final: str) -> None:
        """The copy is renamed once whole: a corrected reader must never meet half of one."""
        try:
            _copy_folder(self.directory, final + ".part", symlinks=True)
            os.rename(final + ".part", final)
        except OSError:
            shutil.rmtree(final + ".part", ignore_errors=True)
            raise

    def close(self) -> None:
        """Nothing outlives a run."""

    def _stage(self, values: Mapping[str, Any]) -> None:
        try:
            os.mkdir(self.directory)
        except FileNotFoundError:
            os.makedirs(self.directory, exist_ok=True)
        except FileExistsError:  # a retry
            shutil.rmtree(self.directory)
            os.mkdir(self.directory)
        os.chdir(self.directory)
        for source, target, link in self.config.staged:
            _make_parent(target)
            if link:
                os.symlink(source, target)
            elif os.path.isdir(source):
                _copy_folder(source, target, symlinks=False)
            else:
                shutil.copy2(source, target)
        for target, template, encoding, mode in self.config.decks:
            try:
                data = fill(template, values).encode(encoding, "surrogatepass")
            except UnicodeEncodeError:
                raise DoesNotFit(f"a text value cannot be written in the encoding of {target}") from None
            _make_parent(target)
            if self.config.staged and os.path.lexists(target):
                os.unlink(target)
            descriptor = os.open(target, _CREATE, mode)
            try:
                while data:
                    data = data[os.write(descriptor, data) :]
            finally:
                os.close(descriptor)

    def _execute(self, values: Mapping[str, Any]) -> Outcome:
        """Run the commands in turn, up to the first that fails. The timeout is for all of them together."""
        start = self.supervisor.clock()
        timeout = self.config.timeout or math.inf
        logs = {
            1: os.open("stdout", _CREATE | os.O_APPEND, 0o666),
            2: os.open("stderr", _CREATE | os.O_APPEND, 0o666),
        }
        groups: list[int] = []
        outcome = Outcome()
        try:
            for command, fixed_line in zip(self.config.commands, self.lines, strict=True):
                line = fixed_line or arguments(command, values)
                try:
                    groups.append(self.supervisor.spawn(line, self._environment(command, values), logs))
                except (FileNotFoundError, PermissionError, NotADirectoryError) as error:
                    return Outcome("failed", f"cannot start {line[0]}: {error.strerror}", completed=False)
                except OSError as error:
                    if error.errno != errno.ENOEXEC:
                        raise
                    return Outcome("failed", f"cannot start {line[0]}: a script needs a #! line", completed=False)
                code = self.supervisor.wait(groups[-1], start + timeout)
                if code is None:
                    outcome = timed_out(timeout)
                    break
                if code != 0:
                    which = f" from {os.path.basename(line[0])}" if len(self.config.commands) > 1 else ""
                    outcome = Outcome("failed", describe_exit(code) + which, completed=False)
                    break
            outcome.seconds = self.supervisor.clock() - start
            self.wrote_errors = _is_written(logs[2])
            return outcome
        finally:
            self.supervisor.end_children(groups)
            for descriptor in logs.values():
                os.close(descriptor)

    def _environment(self, command: Command, values: Mapping[str, Any]) -> dict[bytes, bytes]:
        if not self.varying and not command.variables:
            return self.env
        extra = self.varying | command.variables
        return self.env | {os.fsencode(name): os.fsencode(fill(template, values)) for name, template in extra.items()}


def _is_written(descriptor: int) -> bool:
    try:
        return os.fstat(descriptor).st_size > 0
    except OSError:  # a passing fault must not cost the run
        return True


def _copy_folder(source: str, target: str, symlinks: bool) -> None:
    """``copytree`` gathers its errors as text. One of the disk is raised as what it was."""
    try:
        shutil.copytree(source, target, symlinks=symlinks, dirs_exist_ok=True)
    except shutil.Error as error:
        if (fault := fault_in(str(error))) and fault.errno:
            raise OSError(fault.errno, os.strerror(fault.errno), os.path.abspath(target)) from error
        raise


def _make_parent(target: str) -> None:
    if "/" in target:
        os.makedirs(os.path.dirname(target), exist_ok=True)
