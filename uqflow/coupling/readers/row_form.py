"""Whether a line among a solver's text is a row of its table, judged by the form of the table's first row."""

from __future__ import annotations

import re
from enum import Enum, auto

from uqflow.tables.cells import SPACES
from uqflow.tables.labels import is_no_value, statistic_named
from uqflow.tables.numbers import looks_like_number, starts_like_number

_LOG_WORD = re.compile(
    r"elapsed|cpu|wall ?time|(?:run ?)?time|iterations?|steps?|run|case|page|exit|done|finished|converged|took|"
    r"restart\w*|warning|error|version|residual|of|with|in|to|is",
    re.IGNORECASE,
)
"""Words of a solver's messages, which no one takes for the name of a row."""
_COUNTER = re.compile(r"t|time|step|it|iter\w*|cycle|inc\w*", re.IGNORECASE)
"""Columns in which a word cannot be an identifier."""
_LONGEST_LABEL = 3
"""More words than this before the numbers make a sentence."""
_ROWS_BEFORE_A_SUMMARY = 2


class Verdict(Enum):
    ROW = auto()
    LIKELY_ROW = auto()
    """Read, with a warning."""
    POSSIBLE_ROW = auto()
    """Left out, with a warning."""
    SUMMARY = auto()
    """A total or a mean that has the form of the other rows."""
    TEXT = auto()


def count_numbers(cells: list[str]) -> int:
    return sum(map(looks_like_number, cells))


def _is_value(cell: str) -> bool:
    return looks_like_number(cell) or is_no_value(cell) or (cell[:1] in "<>~" and looks_like_number(cell[1:]))


def _print_format(cell: str) -> str:
    """What follows a number's decimal sign, with every digit as 0."""
    return re.sub(r"\d", "0", re.sub(r"^[+-]?\d*", "", cell)).replace("-", "+")


def reads_as_message(words: list[str]) -> bool:
    """Whether a line without numbers is more like a sentence than like the names of columns."""
    return len(words) > 1 and (
        (words[0].istitle() and words[1].islower() and words[1].isalpha())
        or any(re.fullmatch(r"[a-z]{3,}(?:ing|[^e]ed)", word.lower()) for word in words)
    )


class RowForm:
    """The first row sets the form. Its first cell that holds a number is the anchor, and any before it are labels."""

    def __init__(self, first: list[str], delimiter: str, wanted: list[int], names: list[str]) -> None:
        self.first = first
        self.delimiter = delimiter
        self.wanted = wanted
        self.numeric = [place for place, cell in enumerate(first) if looks_like_number(cell)]
        self.anchor = self.numeric[0]
        is_counter = bool(names) and bool(_COUNTER.fullmatch(names[self.anchor]))
        self.has_identifiers = first[self.anchor].isdigit() and not is_counter and self.anchor not in wanted
        """Whether the anchor's column numbers the rows, so that a row may have a name such as 12a there."""
        self.ordinary_rows = 0 if statistic_named(first[0]) else 1

    def judge(self, cells: list[str], apart: bool) -> Verdict:
        """``apart`` says that a blank or ruled line stands between this line and the nearest row."""
        if not cells:
            return Verdict.TEXT
        if len(cells) != len(self.first):
            if 2 * count_numbers(cells) > len(cells):
                return Verdict.ROW  # a damaged one
            return Verdict.POSSIBLE_ROW if self._is_misshapen_row(cells, apart) else Verdict.TEXT
        anchor = cells[self.anchor]
        if starts_like_number(anchor) or (self.anchor and (self.delimiter != SPACES or _is_value(anchor))):
            return self._with_label(cells, apart) if self.anchor else Verdict.ROW
        return self._with_word_for_anchor(cells, apart)

    def _is_message(self, words: list[str]) -> bool:
        """Whether these words are a message's, in a way that the first row's are not."""

        def marked(cells: list[str]) -> bool:
            return any(cell.endswith((":", "=")) or _LOG_WORD.fullmatch(cell) for cell in cells)

        return marked(words) and not marked(self.first)

    def _with_label(self, cells: list[str], apart: bool) -> Verdict:
        labels = cells[: self.anchor]
        if statistic_named(labels[0]) in ("sum", "mean"):
            return Verdict.SUMMARY if self.ordinary_rows >= _ROWS_BEFORE_A_SUMMARY else Verdict.ROW
        if self.delimiter == SPACES and self._is_message(labels):
            if labels[-1].endswith((":", "=")):
                return Verdict.TEXT
            if apart:
                return Verdict.POSSIBLE_ROW
            if not self._printed_alike(cells) and _print_format(self.first[self.anchor]):
                return Verdict.LIKELY_ROW
        self.ordinary_rows += 1
        return Verdict.ROW

    def _with_word_for_anchor(self, cells: list[str], apart: bool) -> Verdict:
        word = cells[self.anchor]
        others = [cells[place] for place in self.numeric[1:]]
        like_identifier = bool(re.search(r"\d", word))
        if statistic_named(word) or self._is_message(cells):
            return Verdict.TEXT
        judged = others or [word]
        if 2 * sum(map(_is_value, judged)) < len(judged):  # mostly not values
            could_be_row = not apart and bool(re.search(r"\d", cells[0])) and self.has_identifiers
            return Verdict.POSSIBLE_ROW if could_be_row else Verdict.TEXT
        if not apart and _is_value(word):
            return Verdict.ROW
        if apart or self.anchor in self.wanted or not all(map(_is_value, others)):
            return Verdict.POSSIBLE_ROW
        if self.has_identifiers and (like_identifier or self.delimiter != SPACES):
            return Verdict.ROW
        return Verdict.LIKELY_ROW if self._printed_alike(cells) else Verdict.POSSIBLE_ROW

    def _printed_alike(self, cells: list[str]) -> bool:
        """Whether the numbers at the end of a line have decimals, and as many as in the first row."""
        places = [place - len(self.first) for place in self.numeric if place]
        formats = [_print_format(self.first[place]) for place in places]
        return any(formats) and formats == [_print_format(cells[place]) for place in places]

    def _is_misshapen_row(self, cells: list[str], apart: bool) -> bool:
        """A row with a remark after it, with cells missing or run together, or with spaces in its label."""
        if statistic_named(cells[0]):
            return False
        if all(map(starts_like_number, cells)) and "." in "".join(cells):
            return True
        shared = [place for place in self.numeric if place < len(cells)]
        if shared and all(_is_value(cells[place]) for place in shared) and count_numbers(cells):
            if len(shared) > 1 and not self._is_message(cells[: self.anchor]):
                return True
            if not apart and not self._is_message(cells) and len(cells) <= len(self.first) + 1:
                return True
        extra = len(cells) - len(self.first)
        after_label = [place + extra for place in self.numeric if place]
        if not 0 < extra < _LONGEST_LABEL or not after_label or self._is_message(cells):
            return False
        return all(looks_like_number(cells[place]) for place in after_label) and (
            not apart or self._printed_alike(cells)
        )
