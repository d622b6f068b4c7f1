"""From a study's options to a ``RunConfig``: everything about a solver that can be checked before it runs."""

from __future__ import annotations

import os
import shlex
import sys
from dataclasses import asdict, dataclass, field
from functools import cached_property
from pathlib import Path, PurePosixPath
from typing import Any

from uqflow.coupling import mpi
from uqflow.coupling.command import compile_command
from uqflow.coupling.decks.dakota import parameters_template
from uqflow.coupling.decks.reading import check_formats, read_deck
from uqflow.coupling.decks.template import BUILT_IN, FIXED, Marker, Template, compile_template, markers
from uqflow.coupling.options import CommandOptions, DeckOptions, FileOptions, LaunchOptions, PythonOptions, Site
from uqflow.coupling.programs import Programs
from uqflow.coupling.readers.plugged import load_reader
from uqflow.coupling.readings import reading_key
from uqflow.coupling.run_config import Deck, Reader, RunConfig, Staged
from uqflow.errors import Key, Problems, StudyError, listing
from uqflow.files import missing
from uqflow.inputs.joint import Inputs
from uqflow.ledger.fingerprint import Sources, digest
from uqflow.models.function import Source, check_signature
from uqflow.models.model import Output
from uqflow.options import check_name


@dataclass
class Prepared:
    """A model that has been checked, and is ready to be launched."""

    config: RunConfig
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
        """A digest of all that determines a run but its inputs. Readers are left out: kept files can be read again."""

        def plain(template: Template) -> list[Any]:
            return [part if isinstance(part, str) else (part.name, part.component, part.spec) for part in template]

        config = self.config
        return digest(
            {
                "commands": [
                    [list(map(plain, command.arguments)), list(map(plain, command.variables.values()))]
                    for command in config.commands
                ],
                "decks": {deck.target: [plain(deck.template), deck.encoding] for deck in config.decks},
                "function": config.function["function"] if config.function else None,
                "env": {name: plain(template) for name, template in config.env.items()},
                "files": self.sources.digests,
            }
        )


class _Preparation:
    """What commands and functions share. It gathers every mistake in ``problems``."""

    def __init__(self, options: LaunchOptions, site: Site, inputs: Inputs, folder: Path) -> None:
        self.folder = folder
        self.inputs = inputs
        self.remote = site.is_remote
        self.problems = Problems()
        medians = inputs.rows(inputs.medians())[0]
        self.examples_without_mpi = BUILT_IN | {"study_dir": str(folder), "python": sys.executable} | medians
        self.examples = mpi.MARKERS | self.examples_without_mpi
        """A value for every marker."""
        self.config = RunConfig(
            str(folder),
            timeout=options.timeout,
            retries=options.retries,
            cores=site.cores,
            nodes=site.nodes,
            threads_per_rank=site.threads_per_rank,
            stochastic=options.stochastic,
            failure_values=list(options.failure_value),
        )
        self.prepared = Prepared(self.config, options, warnings=list(site.warnings))
        for name, value in (site.env | options.env).items():
            with self.problems.under("env", name):
                self.config.env[name] = compile_template(value, self.examples)
        for name in FIXED:
            if name in medians:
                self.problems.add(f"an input is called '{name}', as a built-in marker is; rename it")
        for index, name in enumerate(options.depends):
            with self.problems.under("depends", index):
                self.prepared.depends[f"depends {name}"] = self.existing(name)

    def existing(self, name: str) -> Path:
        if not (path := self.folder / os.path.expanduser(name)).exists():
            raise StudyError(missing(path))
        return path


def prepare_function(options: PythonOptions, site: Site, inputs: Inputs, folder: Path) -> Prepared:
    work = _Preparation(options, site, inputs, folder)
    for name, template in work.config.env.items():
        if any(marker.name not in (*FIXED, "cores") for marker in markers(template)):
            work.problems.add("a function gets the inputs as arguments; remove the marker", "env", name)
    with work.problems.under("python"):
        source = Source.find(options.python, folder)
        work.config.function = asdict(source)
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
    work.config.keep = options.keep
    work.config.scratch = site.scratch
    work.stage(options)
    lines = list(options.command)
    if options.dakota:
        with work.problems.under("dakota"):
            lines[-1] = work.add_parameters_file(options, order)
    for index, line in enumerate(lines):
        keys: tuple[Key, ...] = ("command", index) if len(lines) > 1 else ("command",)
        with work.problems.under(*keys):
            command = compile_command(line, work.examples, work.programs.locate, work.unsafe, first=index == 0)
            work.config.commands.append(command)
    work.add_readers(options)
    work.problems.raise_any()
    work.review()
    work.look_for_mpi()
    return work.prepared


class _CommandPreparation(_Preparation):
    @cached_property
    def programs(self) -> Programs:
        return Programs(self.config, self.search_path(), self.not_found, self.prepared.depends, self.prepared.named)

    def target(self, options: DeckOptions | FileOptions) -> str:
        """Where a deck or a staged file goes in the run's directory."""
        source = PurePosixPath(os.path.normpath(options.file))
        outside = source.is_absolute() or source.parts[:1] in (("..",), ("~",))
        target = PurePosixPath(os.path.normpath(options.target or (source.name if outside else source)))
        if target.is_absolute() or target.parts[:1] in ((), ("..",), ("stdout",), ("stderr",)):
            raise StudyError(f"'{target}' cannot be placed in a run directory; name files, or rename it with 'as'")
        taken = self.config.decks if isinstance(options, DeckOptions) else self.config.staged
        if any(other.target == str(target) for other in taken):
            raise StudyError(f"two files would both be '{target}' in the run directory; rename one with 'as'")
        if linked := next(
            (s for s in self.config.staged if s.link and PurePosixPath(s.target) in target.parents), None
        ):
            raise StudyError(f"this would be written through the link '{linked.target}'; copy that folder instead")
        return str(target)

    def stage(self, options: CommandOptions) -> None:
        for index, item in enumerate(options.files):
            with self.problems.under("files", index):
                source, target = self.existing(item.file), self.target(item)
                self.config.staged.append(Staged(str(source), target, item.link))
                self.prepared.depends[f"staged {target}"] = source
        for index, deck in enumerate(options.decks):
            with self.problems.under("decks", index):
                source, target = self.existing(deck.file), self.target(deck)
                examples = self.examples if deck.format == "markers" else self.examples_without_mpi
                self.config.decks.append(read_deck(source, target, deck, options, examples))

    def add_parameters_file(self, options: CommandOptions, order: list[str]) -> str:
        """The last command, with the driver's two arguments unless it has them."""
        assert options.dakota
        parameters_file, results_file = options.dakota.parameters_file, options.dakota.results_file
        examples = {name: self.examples[name] for name in order if name in self.examples}
        template = parameters_template(examples, options.responses, options.dakota.format == "aprepro")
        target = self.target(DeckOptions.model_validate({"file": parameters_file}))
        self.config.decks.append(Deck(target, template, "utf-8", 0o644))
        if self.programs.staged(results_file):
            raise StudyError(f"{results_file} is among the staged files, and could pass for a run's own; remove it")
        line = options.command[-1].rstrip()
        return line if parameters_file in line else f"{line} {shlex.join([parameters_file, results_file])}"

    def search_path(self) -> str | None:
        """The PATH that the study sets, if it does."""
        parts = self.config.env.get("PATH", [])
        path = "".join(os.path.expandvars(p) if isinstance(p, str) else str(self.examples[p.name]) for p in parts)
        return path or None

    def not_found(self, word: str) -> None:
        if not self.remote:
            hint = ". A list is several commands, not one command's words" if self.config.commands else ""
            raise StudyError(f"cannot find the program '{word}'; install it, or correct the name or the PATH{hint}")
        self.prepared.warnings.append(
            f"The program '{word}' is not found on this machine, so it is not in the fingerprint: after a new "
            "version, old runs would be reused. Name its file under model.depends."
        )

    def unsafe(self, name: str) -> bool:
        """Whether this marker can take a value that means something to a shell."""
        labels = [label for variable in self.inputs.variables if variable.name == name for label in variable.law.labels]
        texts = [value for value in (self.examples[name], *labels) if isinstance(value, str)]
        return any(text and shlex.quote(text) != text for text in texts)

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
                    spec["version"] = load_reader(reader.reader).version
                check_name("output", name)
                if name in self.inputs.arguments(self.inputs.medians()):
                    raise StudyError(f"'{name}' already names an input; rename this output")
                if os.path.normpath(spec["file"]).startswith(("/", "..")):
                    raise StudyError("runs would share this file; have the solver write in its own directory", "file")
                if self.programs.staged(reader.file) or any(reader.file == deck.target for deck in self.config.decks):
                    self.prepared.warnings.append(
                        f"{name} is read from {reader.file}, which uqflow also puts there: a solver that fails to "
                        "rewrite it would leave the old value to be read."
                    )
            specs.append((name, spec))
            self.prepared.outputs[name] = Output(series=spec["pick"] == "all")
        self.config.readers = [Reader(name, reading_key(spec), spec) for name, spec in specs]

    def review(self) -> None:
        """With every template made: note the files that they name, and warn of unused inputs and poor formats."""
        templates = [deck.template for deck in self.config.decks] + list(self.config.env.values())
        for command in self.config.commands:
            templates += [*command.arguments, *command.variables.values()]
        for template in templates:
            self.programs.watch(template)
        if "PYTHONPATH" in self.config.env:  # a deck that is a Python script may then import the study's modules
            for deck in self.config.decks:
                if deck.target.endswith(".py") and (self.folder / deck.target).exists():
                    self.programs.depend_on(self.folder / deck.target, root=self.folder)
        used = [marker for template in templates for marker in markers(template)]
        if unused := self.unused_inputs(used):
            self.prepared.warnings.append(
                f"No deck or command uses {listing(unused, 8)}, so the solver never sees "
                f"{'it' if len(unused) == 1 else 'them'}. Add a marker, or remove the input."
            )
        self.prepared.warnings += check_formats(sorted({(marker.name, marker.spec) for marker in used}), self.inputs)

    def look_for_mpi(self) -> None:
        if self.config.threads_per_rank is None and mpi.starts_ranks(self.config, self.examples_without_mpi):
            self.config.threads_per_rank = 1
        programs = [path for label, path in self.prepared.depends.items() if label.startswith("program ")]
        self.prepared.warnings += mpi.hidden_launchers(self.config, programs)

    def unused_inputs(self, used: list[Marker]) -> list[str]:
        """The columns and the constants that no marker stands for. Any component counts for a whole constant."""
        names = {marker.name for marker in used}
        whole = {marker.name for marker in used if marker.component is None}
        components = {f"{marker.name}[{marker.component}]" for marker in used if marker.component is not None}
        variables = [variable for variable in self.inputs.variables if variable.name not in whole]
        columns = [column for variable in variables for column in variable.columns if column not in components]
        return columns + [name for name in self.inputs.constants if name not in names]
