"""Prints docs/reference.md from the typed options: make reference"""

from uqflow.cli.reference import options_of, summary
from uqflow.coupling import options as coupling
from uqflow.execution.options import Execution
from uqflow.inputs.catalogue import LawOptions
from uqflow.inputs.dependence import CopulaOptions
from uqflow.inputs.openturns_laws import OpenTurnsLaw
from uqflow.inputs.section import LAWS
from uqflow.pdmp import options as processes
from uqflow.study import registry
from uqflow.study.model_section import KINDS
from uqflow.study.study import StudyOptions


def section(title, kind, level=3, without=()):
    lines = [f"{'#' * level} {title}", "", summary(kind), ""]
    if options := [option for option in options_of(kind) if option.name not in without]:
        lines += ["| key | type | default | meaning |", "|---|---|---|---|"]
        for option in options:
            cells = (f"`{option.name}`", option.type.replace(" | ", " or "), option.default, option.help)
            lines.append("| " + " | ".join(cell.replace("|", r"\|").replace("<", "&lt;") for cell in cells) + " |")
    return "\n".join(lines).strip().replace("\n\n\n", "\n")


def page():
    yield (
        "# Study reference\n\nMade by `make reference`. `uqflow methods` prints the methods' options, "
        "with plugins' too."
    )
    yield section("The top", StudyOptions, 2)
    yield section("Laws", LawOptions, 2, without=["distribution"])
    for name, kind in (LAWS | {"OpenTURNS' laws": OpenTurnsLaw}).items():
        yield section(name, kind, without=LawOptions.model_fields)
    yield section("Copulas", CopulaOptions, 2)
    yield "## Models"
    for name, kind in KINDS.items():
        yield section(name, kind)
    for name, kind in {
        "command: decks": coupling.DeckOptions,
        "command: files": coupling.FileOptions,
        "command: outputs": coupling.ReaderOptions,
        "command: fail_if": coupling.FailIfOptions,
        "command: dakota": coupling.DakotaOptions,
        "process: the system": processes.SystemOptions,
        "process: components": processes.ComponentOptions,
        "process: transitions": processes.TransitionOptions,
        "process: variables": processes.VariableOptions,
    }.items():
        yield section(name, kind)
    yield section("Execution", Execution, 2)
    yield "## Steps\n\nEvery step also takes [`expect`](nightly.md#absolute-requirements)."
    for key in registry.BUILT_IN:
        yield section(key.replace(".", ": "), registry.load(*key.split(".")))


if __name__ == "__main__":
    print("\n\n".join(page()))
