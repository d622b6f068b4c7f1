"""A study's answers as a fragment of HTML, for a notebook's cell."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from html import escape
from typing import Any

_LEFT = 'style="text-align: left; vertical-align: top"'


def summary_html(content: Mapping[str, Any], views: Mapping[str, Any]) -> str:
    def row(name: str, answers: Iterable[str], warnings: Iterable[str]) -> str:
        lines = [*map(escape, answers), *(f"<b>Warning:</b> {escape(text)}" for text in warnings)]
        return f"<tr><th {_LEFT}>{escape(name)}</th><td {_LEFT}>{'<br>'.join(lines)}</td></tr>"

    tally = ", ".join(f"{number:,} {what}" for what, number in content["runs"].items())
    rows = [row(content["name"], [f"Runs: {tally}."], content["warnings"])]
    for name, fields in content["steps"].items():
        if "error" in fields:
            answers = [f"Did not finish: {fields['error']}"]
        else:
            answers = views["steps"].get(name, {}).get("answers", [])
        rows.append(row(name, answers, fields["warnings"]))
    # The classes keep a notebook from taking a dollar sign for the start of a formula.
    return f'<table class="tex2jax_ignore mathjax_ignore">{"".join(rows)}</table>'
