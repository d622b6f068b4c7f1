"""From a command line with markers to arguments. A value is never read as shell code.

A plain line is split into arguments and started directly. A line with pipes, redirections or variables goes to a
shell, and its values go beside it in environment variables, which the shell expands but does not parse.
"""

from __future__ import annotations

import os
import re
import shlex
from collections.abc import Callable, Mapping
from typing import Any

from uqflow.coupling.decks.template import Marker, Template, compile_template, fill
from uqflow.coupling.run_config import Command
from uqflow.errors import StudyError

_HOLE = re.compile("\ue000(\\d+)\ue001")
_QUOTED = r"""'[^']*'|"(?:\\.|[^"\\])*"|\\."""
_WORD = re.compile(rf"(?:{_QUOTED}|[^\s|&;<>()'\"\\])+", re.DOTALL)
_SHELLS = ("sh", "bash", "dash", "zsh", "ksh")
_SHELL_WORDS = re.compile(
    r"[.:!{]|\[\[|cd|source|export|unset|module|exit|exec|eval|set|ulimit|umask|time|trap|read|wait|command"
    r"|for|if|while|until|case"
)
_PARSED_AGAIN = re.compile(r"\b(?:eval|ssh)\s|\b\w*sh\s+-\w*c\s")

Locate = Callable[[str, list[str], bool], Template | None]
"""As ``Programs.locate``."""


def compile_command(
    line: str, examples: Mapping[str, Any], locate: Locate, unsafe: Callable[[str], bool], first: bool
) -> Command:
    """``unsafe`` tells whether a marker can take a value that a shell would treat as code."""
    holes: list[Marker] = []

    def holed(template: Template) -> str:
        text = ""
        for part in template:
            if not isinstance(part, str):
                holes.append(part)
            text += part if isinstance(part, str) else f"\ue000{len(holes) - 1}\ue001"
        return text

    def located(script: str, opening: bool) -> str:
        before: list[str] = []
        end = 0

        def replace(match: re.Match[str]) -> str:
            nonlocal opening, end
            gap, end = script[end : match.start()], match.end()
            if re.search(r"[|;(\n]|(?<![<>])&(?!>)", gap):
                opening, before[:] = False, []
            word = "".join(shlex.split(match[0]))
            if before and re.fullmatch(r"-\w*c\w*", before[-1]) and any(os.path.basename(w) in _SHELLS for w in before):
                inner = located(word, opening)
                return match[0] if inner == word else shlex.quote(inner)
            if not before and _SHELL_WORDS.fullmatch(word) and word not in ("exec", "time"):
                opening = False
            known = all(holes[int(number)].name in ("study_dir", "python") for number in _HOLE.findall(word))
            text = fill(_template(word, holes), examples)
            skip = ">" in gap or not known or re.match(r"\w+=", word) or (not before and _SHELL_WORDS.fullmatch(word))
            path = None if skip else locate(text, before + ["<"] * ("<" in gap), opening)
            before.append(text)
            return match[0] if path is None else shlex.quote(holed(path))

        return _WORD.sub(replace, script)

    text = holed(compile_template(re.sub(r"(?m)^[ \t]*#.*\n?", "", line).strip(), examples))
    if re.search(r"<<-?\s*['\"]?\w+['\"]?.*\n", text):
        raise StudyError("markers cannot be kept safe in a here-document; put its text in a deck")
    try:
        if not shlex.split(text):
            raise StudyError("the command is empty; write the solver's command line")
        text = located(text, first)
        words = shlex.split(text)
    except StudyError:
        raise
    except ValueError as error:
        raise StudyError(f"cannot split this command ({str(error).lower()}); check its quotes") from None
    if _needs_shell(text):
        # With these, `solver | tee log` and `solver; cat log` fail when the solver does.
        words = ["bash", "-e", "-o", "pipefail", "-c", text]
    variables: dict[str, Template] = {}
    for index in range(2, len(words)):
        shell = any(os.path.basename(word) in _SHELLS for word in words[: index - 1])
        if shell and re.fullmatch(r"-\w*c\w*", words[index - 1]):
            used = [holes[int(number)] for number in _HOLE.findall(words[index])]
            if _PARSED_AGAIN.search(words[index]) and (risky := [m.name for m in used if unsafe(m.name)]):
                raise StudyError(f"a second shell would read {risky[0]} as code; move this line into a script")
            words[index] = _through_variables(words[index], holes, variables)
    return Command([_template(word, holes) for word in words], variables)


def _needs_shell(text: str) -> bool:
    bare = re.sub(_QUOTED, lambda m: "$" if m[0][0] == '"' and re.search("[$`]", m[0]) else "_", text, flags=re.DOTALL)
    special = re.search(r"[|&;<>()$`*?\n]|(?:^|\s)[~#]|^\w+=", bare)
    return bool(special) or bool(_SHELL_WORDS.fullmatch(bare.split()[0]))


def _template(word: str, holes: list[Marker]) -> Template:
    parts = [holes[int(part)] if index % 2 else part for index, part in enumerate(_HOLE.split(word))]
    return [part for part in parts if part]


def _through_variables(script: str, holes: list[Marker], variables: dict[str, Template]) -> str:
    """Replace each marker with a variable, quoted to suit the place where it stands."""

    def replace(match: re.Match[str]) -> str:
        form = {"'": "'\"${%s}\"'", '"': "${%s}"}.get(match[0][0], '"${%s}"')

        def variable(hole: re.Match[str]) -> str:
            name = f"UQFLOW_VALUE_{len(variables)}"
            variables[name] = [holes[int(hole[1])]]
            return form % name

        return _HOLE.sub(variable, match[0])

    return re.sub(f"(?!\\\\\ue000)(?:{_QUOTED})|{_HOLE.pattern}", replace, script, flags=re.DOTALL)
