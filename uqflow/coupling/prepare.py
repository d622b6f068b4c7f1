"""From a study's options to a job: everything about a solver that can be checked before it runs."""

from __future__ import annotations

import os
import shlex
import sys
from dataclasses import asdict, dataclass, field
from functools import cached_property
from pathlib import Path, PurePosixPath
from typing import Any

from uqflow.coupling.command import compile_command
from uqflow.coupling.decks.dakota import parameters_template
from uqflow.coupling.decks.reading import check_formats, read_deck
from uqflow.coupling.decks.template import BUILT_IN, Template, compile_template, markers
from uqflow.coupling.run_config import Deck, Job, Reader, Staged
from uqflow.coupling.options import CommandOptions, DeckOptions, FileOptions, LaunchOptions, PythonOptions, Site
from uqflow.coupling.programs import Programs
from uqflow.coupling.readers.plugged import load_reader
from uqflow.coupling.readings import reading_key
from uqflow.errors import Problems, StudyError, listing
from uqflow.files import missing
from uqflow.inputs.joint import Inputs
from uqflow.ledger.fingerprint import Sources, digest
from uqflow.models.function import Source, check_signature
from uqflow.models.model import Output
from uqflow.options import check_name


@dataclass
class Prepared:
    job: Job
    options: LaunchOptions
    outputs: dict[str, Output] | None = None
    warnings: list[str] = field(default_factory=list)
    depends: dict[str, Path] = field(default_factory=dict)
    named: dict[str, Path] = field(default_factory=dict)
    """As in ``Programs``."""

    @cached_property
    def sources(self) -> Sources:
        return Sources(self.depends)

    @cached_property
    def fingerprint(self) -> str:
        def plain(template: Template) -> Template:
            return [part if isinstance(part, str) else part[:3] for part in template]

        job = self.job
        return digest(
            {
                "commands": [
                    [list(map(plain, c.arguments)), list(map(plain, c.variables.values()))] for c in job.commands
                ],
                "decks": {deck.target: [plain(deck.template), deck.encoding] for deck in job.decks},
                "function": job.function and job.function["function"],
                "env": {name: plain(template) for name, template in job.env.items()},
                "files": self.sources.digests,
            }
        )


class _Preparation:
    def __init__(self, options: LaunchOptions, site: Site, inputs: Inputs, folder: Path) -> None:
        self.folder, self.inputs, self.remote = folder, inputs, site.is_remote
        self.problems = Problems()
        self.examples = (
            BUILT_IN | {"study_dir": str(folder), "python": sys.executable} | inputs.rows(inputs.medians())[0]
        )
        self.job = Job(str(folder), timeout=options.timeout, retries=options.retries, cores=site.cores)
        self.job.stochastic, self.job.failure_values = options.stochastic, list(options.failure_value)
        self.prepared = Prepared(self.job, options)
        for name, value in (site.env | options.env).items():
            with self.problems.under("env", name):
                self.job.env[name] = compile_template(value, self.examples)
        for name in {"study_dir", "python"} & inputs.rows(inputs.medians())[0].keys():
            self.problems.add(f"an input is called '{name}', as a built-in marker is; rename it")
        self.prepared.warnings += site.warnings
        for index, name in enumerate(options.depends):
            with self.problems.under("depends", index):
                self.prepared.depends[f"depends {name}"] = self.existing(name)

    def existing(self, name: str) -> Path:
        if not (path := self.folder / os.path.expanduser(name)).exists():
            raise StudyError(missing(path))
        return path


def prepare_function(options: PythonOptions, site: Site, inputs: Inputs, folder: Path) -> Prepared:
    work = _Preparation(options, site, inputs, folder)
    for name, template in work.job.env.items():
        if any(marker.name not in ("study_dir", "cores", "python") for marker in markers(template)):
            work.problems.add("a function gets the inputs as arguments; remove the marker", "env", name)
    with work.problems.under("python"):
        source = Source.find(options.python, folder)
        work.job.function = asdict(source)
        work.prepared.depends |= {f"module {os.path.relpath(file, source.root)}": file for file in source.files()}
        try:
            check_signature(source.load(), list(inputs.rows(inputs.medians())[0]))
        except StudyError as error:
            if options.vectorized or not work.remote or not isinstance(error.__cause__, ImportError):
                raise
            work.prepared.warnings.append(f"The function could not be checked on this machine: {error}")
    work.problems.raise_any()
    return work.prepared


def prepare_command(options: CommandOptions, site: Site, inputs: Inputs, folder: Path, order: list[str]) -> Prepared:
    """``order`` names the inputs as the study lists them."""
    work = _CommandPreparation(options, site, inputs, folder)
    work.job.keep, work.job.scratch = options.keep, site.scratch
    work.stage(options)
    lines = list(options.command)
    with work.problems.under("dakota"):
        lines[-1] = work.add_parameters_file(options, order) if options.dakota else lines[-1]
    for index, line in enumerate(lines):
        with work.problems.under("command", *[index] * (len(options.command) > 1)):
            work.job.commands.append(compile_command(line, work.examples, work.programs.locate, work.unsafe, not index))
    work.add_readers(options)
    work.problems.raise_any()
    work.review()
    return work.prepared


class _CommandPreparation(_Preparation):
    @cached_property
    def programs(self) -> Programs:
        return Programs(self.job, self.search_path(), self.not_found, self.prepared.depends, self.prepared.named)

    def target(self, options: DeckOptions | FileOptions) -> str:
        source = PurePosixPath(os.path.normpath(options.file))
        outside = source.is_absolute() or source.parts[:1] in (("..",), ("~",))
        target = PurePosixPath(os.path.normpath(options.target or (source.name if outside else source)))
        if target.is_absolute() or target.parts[:1] in ((), ("..",), ("stdout",), ("stderr",)):
            raise StudyError(f"'{target}' cannot be placed in a run directory; name files, or rename it with 'as'")
        taken = self.job.decks if isinstance(options, DeckOptions) else self.job.staged
        if any(other.target == str(target) for other in taken):
            raise StudyError(f"two files would both be '{target}' in the run directory; rename one with 'as'")
        if linked := next((s for s in self.job.staged if s.link and PurePosixPath(s.target) in target.parents), None):
            raise StudyError(f"this would be written through the link '{linked.target}'; copy that folder instead")
        return str(target)

    def stage(self, options: CommandOptions) -> None:
        for index, item in enumerate(options.files):
            with self.problems.under("files", index):
                source, target = self.existing(item.file), self.target(item)
                self.job.staged.append(Staged(str(source), target, item.link))
                self.prepared.depends[f"staged {target}"] = source
        for index, deck in enumerate(options.decks):
            with self.problems.under("decks", index):
                source, target = self.existing(deck.file), self.target(deck)
                self.job.decks.append(read_deck(source, target, deck, options, self.examples))

    def add_parameters_file(self, options: CommandOptions, order: list[str]) -> str:
        """The last command, with the driver's two arguments unless it has them."""
        assert options.dakota
        files = options.dakota.parameters_file, options.dakota.results_file
        examples = {name: self.examples[name] for name in order if name in self.examples}
        template = parameters_template(examples, options.responses, options.dakota.format == "aprepro")
        self.job.decks.append(
            Deck(self.target(DeckOptions.model_validate({"file": files[0]})), template, "utf-8", 0o644)
        )
        if self.programs.staged(files[1]):
            raise StudyError(f"{files[1]} is among the staged files, and could pass for a run's own; remove it")
        line = options.command[-1].rstrip()
        return line if files[0] in line else f"{line} {shlex.join(files)}"

    def search_path(self) -> str | None:
        parts = self.job.env.get("PATH", [])
        return (
            "".join(os.path.expandvars(p) if isinstance(p, str) else str(self.examples[p.name]) for p in parts) or None
        )

    def not_found(self, word: str) -> None:
        if not self.remote:
            hint = ". A list is several commands, not one command's words" * bool(self.job.commands)
            raise StudyError(f"cannot find the program '{word}'; install it, or correct the name or the PATH{hint}")
        self.prepared.warnings.append(
            f"The program '{word}' is not found on this machine, so it is not in the fingerprint: after a new "
            "version, old runs would be reused. Name its file under model.depends."
        )

    def unsafe(self, name: str) -> bool:
        words = [label for v in self.inputs.variables if v.name == name for label in v.law.labels]
        return any(
            isinstance(word, str) and word and shlex.quote(word) != word for word in [self.examples[name], *words]
        )

    def add_readers(self, options: CommandOptions) -> None:
        specs: list[tuple[str, dict[str, Any]]] = [
            ("", {"file": file, "fail_if": check.regex})
            for check in options.fail_if
            for file in ([check.file] if check.file else ["stdout", "stderr"])
        ]
        self.prepared.outputs = {}
        for name, reader in options.outputs.items():
            spec = reader.spec()
            if options.dakota and name in options.responses:
                spec |= {"file": options.dakota.results_file, "response": name, "responses": options.responses}
            with self.problems.under("outputs", name):
                if reader.reader:
                    spec["version"] = load_reader(reader.reader)[1]
                check_name("output", name)
                if name in self.inputs.arguments(self.inputs.medians()):
                    raise StudyError(f"'{name}' already names an input; rename this output")
                if os.path.normpath(spec["file"]).startswith(("/", "..")):
                    raise StudyError("runs would share this file; have the solver write in its own directory", "file")
                if self.programs.staged(reader.file) or any(reader.file == deck.target for deck in self.job.decks):
                    self.prepared.warnings.append(
                        f"{name} is read from {reader.file}, which uqflow also puts there: a solver that fails to "
                        "rewrite it would leave the old value to be read."
                    )
            specs.append((name, spec))
            self.prepared.outputs[name] = Output(series=spec["pick"] == "all")
        self.job.readers = [Reader(name, reading_key(spec), spec) for name, spec in specs]

    def review(self) -> None:
        templates = [deck.template for deck in self.job.decks] + list(self.job.env.values())
        templates += [t for c in self.job.commands for t in (*c.arguments, *c.variables.values())]
        for template in templates:
            self.programs.watch(template)
        for deck in self.job.decks if "PYTHONPATH" in self.job.env else ():
            if deck.target.endswith(".py") and (self.folder / deck.target).exists():
                self.programs.depend_on(self.folder / deck.target, root=self.folder)
        used = {marker[:3] for template in templates for marker in markers(template)}
        whole = {name for name, component, _ in used if component is None}
        whole |= {f"{name}[{component}]" for name, component, _ in used} | {
            n for n, *_ in used if n in self.inputs.constants
        }
        columns = [(v.name, column) for v in self.inputs.variables for column in v.columns]
        columns += [(name, name) for name in self.inputs.constants]
        if unused := [column for name, column in columns if name not in whole and column not in whole]:
            self.prepared.warnings.append(
                f"No deck or command uses {listing(unused, 8)}, so the solver never sees "
                f"{'it' if len(unused) == 1 else 'them'}. Add a marker, or remove the input."
            )
        self.prepared.warnings += check_formats(sorted({(name, spec) for name, _, spec in used}), self.inputs)
