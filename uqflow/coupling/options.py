"""The study's options for models that are launched: solvers and Python functions."""

from __future__ import annotations

import re
from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import AfterValidator, BeforeValidator, Field, PlainValidator, WithJsonSchema, model_validator

from uqflow.coupling.readers.reading import KINDS
from uqflow.errors import StudyError
from uqflow.models.options import ModelOptions, OutputOptions
from uqflow.options import Count, Duration, OneOrMore, Options, Text, Whole


def _pattern(text: str) -> str:
    try:
        re.compile(text)
    except (re.error, RecursionError, OverflowError) as error:
        raise ValueError(f"not a regular expression ({error}); correct it, inside single quotes") from None
    return text


def _column(value: Any) -> str | int:
    if (isinstance(value, str) and value.strip()) or (type(value) is int and value >= 1):
        return value
    raise ValueError(f"expected a name, or a number counted from 1, not {value!r}")


def _one_line(text: str) -> str:
    if not text.strip() or not text.isprintable():
        raise ValueError("expected one line of text")
    return text


def _short_for(key: str) -> BeforeValidator:
    return BeforeValidator(lambda value: {key: value} if isinstance(value, str) else value)


Pattern = Annotated[str, AfterValidator(_pattern)]
Line = Annotated[Text, AfterValidator(_one_line)]
Column = Annotated[str | int, PlainValidator(_column), WithJsonSchema({"type": ["string", "integer"]})]
Delimiters = Annotated[list[Line], Field(min_length=2, max_length=2)]
Width = Annotated[Count, Field(lt=1000)]
WAYS = ", ".join(kind for kind in KINDS if kind != "response")
Environment = dict[Annotated[str, Field(pattern=r"^[^=\s]+$")], Text]


class DeckOptions(Options):
    """An input file that is filled for each run. A path alone stands for {file: path}."""

    model_config = {"json_schema_extra": {"x-short-for": "file"}}

    file: Line
    """The template, or an ordinary working deck."""
    format: Literal["markers", "dprepro", "key", "namelist", "xml"] = "markers"
    """How the places for values are found: by markers, by dprepro's {name}, or in a working deck through `set`."""
    set: dict[str, Line] = {}
    """For key, namelist and xml: each key or XPath, with its input. By default, keys that are named as inputs."""
    target: Line | None = Field(None, alias="as")
    """Its name in the run directory; by default its path within the study's folder."""
    delimiters: Delimiters | None = None
    """What opens and closes a marker in this deck."""
    width: Width | None = None
    """Every marker without a format takes exactly this many characters, with the most digits that fit."""

    @model_validator(mode="after")
    def _places(self) -> Self:
        if self.set and self.format in ("markers", "dprepro"):
            raise StudyError("say what kind of deck this is: add format: key, namelist or xml", "set")
        if self.format == "xml" and not self.set:
            raise StudyError("add each XPath with its input, as in set: {//steel/@young: young}", "format")
        return self


class FileOptions(Options):
    """A file or folder that every run gets as it is. A path alone stands for {file: path}."""

    model_config = {"json_schema_extra": {"x-short-for": "file"}}

    file: Line
    """The file or folder."""
    target: Line | None = Field(None, alias="as")
    """Its name in the run directory; by default its path within the study's folder."""
    link: bool = False
    """Make a symbolic link instead of a copy: for large files that the solver only reads."""


class ReaderOptions(OutputOptions):
    """Where an output is. Give one of key, regex, column, row, json, xpath and reader."""

    file: Line = "stdout"
    """A file in the run directory, or stdout or stderr."""
    key: Line | None = None
    """The number after this whole key and any spaces, = or :."""
    regex: Pattern | None = None
    """The first group of this regular expression; ^ and $ match at each line."""
    column: Column | None = None
    """A column of a table, by name or by number from 1."""
    row: Column | None = None
    """The numbers on a line: the line with this label, or the nth line of numbers."""
    json_path: Line | None = Field(None, alias="json")
    """A dotted path into a JSON file, such as results.peaks.0."""
    xpath: Line | None = None
    """An XPath to an element's text or an attribute."""
    reader: Line | None = None
    """The name of a plugin's reader."""
    options: dict[str, Any] | None = None
    """The arguments of that reader."""
    time: Column | None = None
    """With column, row, json or xpath: where the times are. The output is then a time series."""
    pick: Literal["last", "first", "min", "max", "mean", "all"] | None = None
    """Which of several values to take: by default the last, or all with time. With time, mean is the time average."""
    decimal: Literal[".", ","] | None = None
    """The decimal sign in the file."""

    @model_validator(mode="after")
    def _one_way(self) -> Self:
        if len(given := [kind for kind in KINDS if kind in self.spec()]) > 1:
            raise StudyError(f"give exactly one of {WAYS}, not {' and '.join(given)}")
        if self.options is not None and self.reader is None:
            raise StudyError("these are for a plugin's reader; name it with 'reader'", "options")
        if self.regex is not None and not re.compile(self.regex).groups:
            raise StudyError("put brackets around the number, as in 'stress = (\\S+)'", "regex")
        if self.time is not None and given[:1] in (["key"], ["regex"], ["reader"]):
            raise StudyError(f"time goes with column, row, json or xpath; with {given[0]}, use pick: all", "time")
        if self.xpath is not None:
            from lxml import etree

            try:
                etree.XPath(self.xpath)
            except etree.XPathError:
                raise StudyError("not an XPath; write one such as /results/stress/@max", "xpath") from None
        return self

    def spec(self) -> dict[str, Any]:
        """The options that bear on the value read, as readers take them."""
        spec = self.model_dump(by_alias=True, exclude_none=True, exclude=set(OutputOptions.model_fields))
        return spec | {"pick": self.pick or ("last" if self.time is None else "all")}


class FailIfOptions(Options):
    """Text that marks a run as failed, whatever its exit status. A pattern alone is sought in stdout and stderr."""

    model_config = {"json_schema_extra": {"x-short-for": "regex"}}

    file: Line | None = None
    """Where to look; by default stdout and stderr."""
    regex: Pattern
    """The regular expression; `pattern` is another name for it."""

    @model_validator(mode="before")
    @classmethod
    def _other_name(cls, raw: Any) -> Any:
        if isinstance(raw, dict) and "pattern" in raw and "regex" not in raw:
            return {"regex" if key == "pattern" else key: value for key, value in raw.items()}
        return raw


class DakotaOptions(Options):
    """The command is a Dakota analysis driver. A format alone stands for {format: ...}."""

    model_config = {"json_schema_extra": {"x-short-for": "format"}}

    format: Literal["standard", "aprepro"] = "standard"
    """The form of the parameters file."""
    parameters_file: Line = "params.in"
    """Written for each run."""
    results_file: Line = "results.out"
    """It holds, in order, the outputs that name no reader."""


def _named(value: Any) -> Any:
    """Outputs that need no more than their names."""
    if isinstance(value, list) and all(isinstance(name, str) for name in value):
        value = dict.fromkeys(value)
    if isinstance(value, dict):
        return {name: {} if how is None else how for name, how in value.items()}
    return value


class LaunchOptions(ModelOptions):
    """What commands and Python functions share."""

    timeout: Duration | None = None
    """A run that takes longer is ended and counts as failed: seconds, or with s, m, h."""
    retries: Annotated[Whole, Field(le=100)] = 0
    """How many more times to try a run that fails."""
    env: Environment = {}
    """Environment variables for the solver. $NAME is expanded on the worker, and markers are filled."""
    depends: OneOrMore[Line] = []
    """More files or folders whose content determines the results, such as libraries: editing one runs again."""
    stochastic: bool = False
    """The solver is random: repeated points are run again, and nightly checks compare statistically."""
    stop_after_failures: Whole = 10
    """Stop if this many first runs all fail; 0 never stops."""


class CommandOptions(LaunchOptions):
    """An external solver."""

    command: Annotated[OneOrMore[Text], Field(min_length=1)]
    """The command line, run in a directory of its own; a list is several commands in turn."""
    decks: OneOrMore[Annotated[DeckOptions, _short_for("file")]] = []
    """Input files whose markers, such as {{ young }} or {{ width:8.3f }}, are filled for each run."""
    files: OneOrMore[Annotated[FileOptions, _short_for("file")]] = []
    """Files and folders that are staged as they are."""
    dakota: Annotated[DakotaOptions, _short_for("format")] | None = None
    """Call the last command as Dakota would, with a parameters file and a results file: standard or aprepro."""
    outputs: Annotated[
        dict[str, ReaderOptions], Field(min_length=1, json_schema_extra={"x-or-names": True}), BeforeValidator(_named)
    ]
    """How to read each output; with dakota, a list of names will do."""
    fail_if: OneOrMore[Annotated[FailIfOptions, _short_for("regex")]] = []
    """Patterns that mark a run as failed even though the solver exits 0."""
    delimiters: Delimiters = ["{{", "}}"]
    """What opens and closes a marker in the decks."""
    width: Width | None = None
    """The default width of the decks' markers."""
    keep: Literal["all", "failed", "none"] = "all"
    """Which run directories to keep."""

    @model_validator(mode="before")
    @classmethod
    def _dakota_switch(cls, raw: Any) -> Any:
        if isinstance(raw, dict) and isinstance(raw.get("dakota"), bool):
            return raw | {"dakota": {} if raw["dakota"] else None}
        return raw

    @property
    def responses(self) -> list[str]:
        """The outputs that name no reader."""
        return [name for name, reader in self.outputs.items() if not KINDS.keys() & reader.spec().keys()]

    @model_validator(mode="after")
    def _every_output_is_read(self) -> Self:
        for name in self.responses:
            if not self.dakota or self.outputs[name].model_fields_set - OutputOptions.model_fields.keys():
                raise StudyError(f"give exactly one of {WAYS}", "outputs", name)
        return self


class PythonOptions(LaunchOptions):
    """A Python function."""

    python: Line
    """file.py:function or package.module:function, called with the inputs as keyword arguments."""
    outputs: dict[str, OutputOptions] = {}
    """More about some of the outputs."""
    vectorized: bool = False
    """The function takes and returns arrays of n points, and runs in the driver's process."""

    @model_validator(mode="after")
    def _launched_only(self) -> Self:
        for name in ("timeout", "retries", "env", "stop_after_failures"):
            if self.vectorized and name in self.model_fields_set:
                raise StudyError("this has no effect on a vectorized function; remove one or the other", name)
        return self


class Site(NamedTuple):
    """What one run needs to know of the study's ``execution`` section."""

    is_remote: bool
    cores: int
    env: dict[str, str]
    scratch: str | None
    warnings: list[str]
    nodes: int = 1
    threads_per_rank: int | None = None
