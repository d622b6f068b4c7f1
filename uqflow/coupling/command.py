"""From a command line with markers to arguments. A value is never read as shell code.

A plain line is split into arguments and started directly. A line with pipes, redirections or variables goes to a
shell, and its values go beside it in environment variables, which the shell expands but does not parse.

While the line is split and searched, each marker is replaced by a *placeholder*: its number between two characters of
Unicode's private area, which mean nothing to a shell's grammar.
"""

from __future__ import annotations

import os
import re
import shlex
from collections.abc import Callable, Mapping
from typing import Any

from uqflow.coupling.decks.template import FIXED, Marker, Template, compile_template, fill
from uqflow.coupling.run_config import Command
from uqflow.errors import StudyError

_PLACEHOLDER = re.compile("\ue000(\\d+)\ue001")
_QUOTED = r"""'[^']*'|"(?:\\.|[^"\\])*"|\\."""
"""Text between quotes, or one escaped character."""
_WORD = re.compile(rf"(?:{_QUOTED}|[^\s|&;<>()'\"\\])+", re.DOTALL)
_SHELLS = ("sh", "bash", "dash", "zsh", "ksh")
_SHELL_WORDS = re.compile(
    r"[.:!{]|\[\[|cd|source|export|unset|module|exit|exec|eval|set|ulimit|umask|time|trap|read|wait|command"
    r"|for|if|while|until|case"
)
"""Keywords and built-in commands, which no file on the PATH stands behind."""
_PARSED_AGAIN = re.compile(r"\b(?:eval|ssh)\s|\b\w*sh\s+-\w*c\s")
_NEXT_COMMAND = re.compile(r"[|;(\n]|(?<![<>])&(?!>)")
"""Between two words, this starts another command. The & of 2>&1 does not."""
_HERE_DOCUMENT = re.compile(r"<<-?\s*['\"]?\w+['\"]?.*\n")
_COMMENT_LINE = re.compile(r"(?m)^[ \t]*#.*\n?")

Locate = Callable[[str, list[str], bool], Template | None]
"""As ``Programs.locate``."""


def compile_command(
    line: str, examples: Mapping[str, Any], locate: Locate, unsafe: Callable[[str], bool], first: bool
) -> Command:
    """The command that one line of the study stands for.

    ``unsafe`` tells whether a marker can take a value that a shell would treat as code. ``first`` says that no other
    command of the run comes before this one.
    """
    placeholders = _Placeholders()
    text = placeholders.text(compile_template(_COMMENT_LINE.sub("", line).strip(), examples))
    if _HERE_DOCUMENT.search(text):
        raise StudyError("markers cannot be kept safe in a here-document; put its text in a deck")
    try:
        if not shlex.split(text):
            raise StudyError("the command is empty; write the solver's command line")
        text = _with_paths(text, placeholders, examples, locate, first)
        words = shlex.split(text)
    except StudyError:
        raise
    except ValueError as error:
        raise StudyError(f"cannot split this command ({str(error).lower()}); check its quotes") from None
    if _needs_shell(text):
        # With these, `solver | tee log` and `solver; cat log` fail when the solver does.
        words = ["bash", "-e", "-o", "pipefail", "-c", text]
    variables: dict[str, Template] = {}
    for index, word in enumerate(words):
        if _script_follows(words[:index]):
            risky = [marker.name for marker in placeholders.markers_in(word) if unsafe(marker.name)]
            if risky and _PARSED_AGAIN.search(word):
                raise StudyError(f"a second shell would read {risky[0]} as code; move this line into a script")
            words[index] = _through_variables(word, placeholders, variables)
    return Command([placeholders.template(word) for word in words], variables)


class _Placeholders:
    """Turns templates into text with placeholders, and back."""

    def __init__(self) -> None:
        self._markers: list[Marker] = []

    def text(self, template: Template) -> str:
        text = ""
        for part in template:
            if isinstance(part, str):
                text += part
            else:
                text += f"\ue000{len(self._markers)}\ue001"
                self._markers.append(part)
        return text

    def template(self, text: str) -> Template:
        pieces = _PLACEHOLDER.split(text)  # literal text and placeholders' numbers in turn
        parts: Template = [self._markers[int(piece)] if index % 2 else piece for index, piece in enumerate(pieces)]
        return [part for part in parts if part]

    def markers_in(self, text: str) -> list[Marker]:
        return [self._markers[int(number)] for number in _PLACEHOLDER.findall(text)]


def _script_follows(words: list[str]) -> bool:
    """Whether the next word is a shell's script, as after ``bash -c`` or ``sh -ec``."""
    if not words or not re.fullmatch(r"-\w*c\w*", words[-1]):
        return False
    return any(os.path.basename(word) in _SHELLS for word in words)


def _with_paths(
    script: str, placeholders: _Placeholders, examples: Mapping[str, Any], locate: Locate, opening: bool
) -> str:
    """Show ``locate`` each word that may name a file, and put in the paths that it gives.

    ``opening`` holds until something in the run may have made files or changed the directory or the PATH.
    """
    pieces = []
    before: list[str] = []  # the earlier words of the present command
    end = 0
    for match in _WORD.finditer(script):
        gap = script[end : match.start()]
        end = match.end()
        if _NEXT_COMMAND.search(gap):
            opening = False
            before = []
        written = match[0]
        word = "".join(shlex.split(written))
        if _script_follows(before):
            inner = _with_paths(word, placeholders, examples, locate, opening)
            pieces += [gap, written if inner == word else shlex.quote(inner)]
            continue
        is_built_in = not before and _SHELL_WORDS.fullmatch(word)
        if is_built_in and word not in ("exec", "time"):
            opening = False
        varies = any(marker.name not in FIXED for marker in placeholders.markers_in(word))
        is_assignment = re.match(r"\w+=", word)
        is_written_to = ">" in gap
        text = fill(placeholders.template(word), examples)
        if not (is_built_in or varies or is_assignment or is_written_to):
            path = locate(text, [*before, "<"] if "<" in gap else before, opening)
            if path is not None:
                written = shlex.quote(placeholders.text(path))
        pieces += [gap, written]
        before.append(text)
    return "".join(pieces) + script[end:]


def _needs_shell(text: str) -> bool:
    def unquoted(match: re.Match[str]) -> str:
        """Quoted text is inert, but for what a shell expands between double quotes."""
        return "$" if match[0].startswith('"') and re.search("[$`]", match[0]) else "_"

    bare = re.sub(_QUOTED, unquoted, text, flags=re.DOTALL)
    special = re.search(r"[|&;<>()$`*?\n]|(?:^|\s)[~#]|^\w+=", bare)
    return bool(special) or bool(_SHELL_WORDS.fullmatch(bare.split()[0]))


def _through_variables(script: str, placeholders: _Placeholders, variables: dict[str, Template]) -> str:
    """Replace each marker with a new entry of ``variables``, quoted to suit the place where it stands."""

    def replace(match: re.Match[str]) -> str:
        if match[0].startswith("'"):
            form = "'\"${%s}\"'"  # close the single quotes, and open them again
        elif match[0].startswith('"'):
            form = "${%s}"
        else:
            form = '"${%s}"'

        def variable(placeholder: re.Match[str]) -> str:
            name = f"UQFLOW_VALUE_{len(variables)}"
            variables[name] = placeholders.template(placeholder[0])
            return form % name

        return _PLACEHOLDER.sub(variable, match[0])

    # Each quoted text, or each placeholder outside quotes. A backslash does not hide a placeholder.
    return re.sub(f"(?!\\\\\ue000)(?:{_QUOTED})|{_PLACEHOLDER.pattern}", replace, script, flags=re.DOTALL)
