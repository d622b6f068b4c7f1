"""The manual's examples run, its fragments fit the schema, and its links lead somewhere."""

import contextlib
import re
import runpy
import shlex

import jsonschema
import pytest
from helpers import ROOT

from uqflow.cli.reference import json_schema
from uqflow.study.document import parse_value

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"^```(\w*)\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if "\n# study.yaml\n" in page.read_text()], ids=lambda p: p.name
)
def test_whole_studies_run(project, page):
    lines = []
    for language, text in blocks(page):
        if named := re.match(r"# (\w+\.\w+)\n", text):
            project.write(named[1], text)
        lines += [line for line in text.splitlines() if language == "sh" and line.startswith("uqflow ")]
    for line in lines or ["uqflow run study.yaml"]:
        done = project.cli(*shlex.split(line)[1:])
        assert done.exit_code == 0 and "warning" not in done.output.lower(), done.output


def test_the_python_example_runs(tmp_path):
    (code,) = (text for language, text in blocks(ROOT / "docs/python.md") if language == "python")
    with contextlib.chdir(tmp_path):
        exec(code, {"__name__": "__main__"})
    assert (tmp_path / "results/study/report.html").exists()


def test_fragments_fit_the_schema():
    def partial(schema):
        if isinstance(schema, dict):
            return {key: partial(value) for key, value in schema.items() if key != "required"}
        return list(map(partial, schema)) if isinstance(schema, list) else schema

    validator = jsonschema.Draft202012Validator(partial(json_schema()))
    texts = [text for page in PAGES for language, text in blocks(page) if language == "yaml" and "junit" not in text]
    assert len(texts) > 10
    assert not [text for text in texts if not validator.is_valid(parse_value(text))]


def test_links_lead_somewhere():
    for page in PAGES:
        for name, anchor in re.findall(r"\]\(([^)#\s]*)#?([^)\s]*)\)", page.read_text()):
            target = page.parent / name if name else page
            assert target.exists(), (page.name, name)
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
                assert anchor in [heading.replace(" ", "-") for heading in headings], (page.name, anchor)


def test_the_reference_is_current():
    page = runpy.run_path(ROOT / "docs/reference.py")["page"]
    assert "\n\n".join(page()) + "\n" == (ROOT / "docs/reference.md").read_text(), "run make reference"


def test_the_bibliography_holds_what_is_cited_and_no_more():
    listed = set(re.findall(r"^\| `(\S+)` \|", (ROOT / "docs/bibliography.md").read_text(), re.MULTILINE))
    sources = [*(ROOT / "uqflow").rglob("*.py"), *ROOT.glob("plugins/*/uqflow_*/*.py")]
    text = "".join(file.read_text() for file in sources)
    assert not [key for key in listed if f"[{key}" not in text]
    keys = r"(?<![\w\])])\[([A-Z][a-zA-Z]+\d{4}|[A-Za-z]{3,}-[A-Za-z][\w-]{2,})[],]"  # Name2022, or library-page
    assert set(re.findall(keys, text)) - listed == set()
