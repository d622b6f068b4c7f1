import os
import re
import shutil
import subprocess
from xml.etree import ElementTree

import lxml.html
import numpy as np
import pytest
from helpers import NORMAL, UNIFORM, needs
from hypothesis import given
from hypothesis import strategies as st

import uqflow
from uqflow.report import svg
from uqflow.report.scales import Scale
from uqflow.report.views import Figure, Panel
from uqflow.study.results import plain

EVIL = "<img src=x onerror=document.title=1></svg></pre><script>document.title=1</script>"
STEPS = {
    "runs": {"design": "lhs", "size": 30},
    "summary": {"propagation": "statistics", "of": "runs"},
    "bound": {"quantile": "wilks", "level": 0.5, "output": EVIL, "order": 6},
}


@pytest.fixture
def page(project):
    project.write("s.sh", f'echo "{EVIL}" >&2; case $1 in 0.1*) exit 3;; esac; printf "y = $1\\nt v\\n0 0\\n1 $1\\n"')
    outputs = {EVIL: {"key": "y", "unit": "<b>mm</b>"}, "curve": {"column": "v", "time": "t"}}
    project.study(
        name="study",
        description=EVIL,
        inputs={"x": UNIFORM, "w": {"distribution": "discrete", "values": [EVIL, "b"], "description": EVIL}},
        model={"command": "sh s.sh {{ x }}", "outputs": outputs},
        steps=STEPS,
    )
    return project.run(report=True), project.out / "report.html"


@needs("chromium")
def test_in_a_browser(page, tmp_path):
    results, path = page
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-sync"
    line = ["chromium", *flags.split(), "--disable-component-update", f"--user-data-dir={tmp_path / 'profile'}"]
    if os.geteuid() == 0:
        line.append("--no-sandbox")
    alone = shutil.copy(path, tmp_path / "mailed.html")
    dom = lxml.html.fromstring(
        subprocess.run([*line, "--dump-dom", alone.as_uri()], capture_output=True, timeout=120).stdout
    )
    assert dom.findtext(".//title") == "study: uqflow report"
    assert not dom.xpath("//script | //img | //link | //*[@src] | //a[not(starts-with(@href, '#'))]")
    answers = dom.xpath("//h2[.='Answers']")[0].xpath("following-sibling::*[count(preceding-sibling::h2) = 1]")
    text = " ".join(element.text_content() for element in answers)
    assert f"{EVIL} has mean 0.5" in text
    assert "<b>mm</b> (95% interval" in text
    warnings = project_warnings(results)
    assert len(warnings) >= 3
    assert all(warning in text for warning in warnings)
    assert EVIL in dom.xpath("//pre")[0].text_content()
    assert len(dom.xpath("//figure/svg")) >= 11


def project_warnings(results):
    return [
        warning.partition(": ")[2] if warning.partition(":")[0] in results else warning for warning in results.warnings
    ]


def test_figures_are_files_and_the_page_can_be_made_again(page, project):
    _, path = page
    names = [file.name for file in (project.out / "figures").iterdir() if ElementTree.parse(file)]
    assert {"runs.failures.svg", "runs.mst.svg", "runs.projections.svg", "summary.curve-bands.svg"} <= set(names)
    before = path.read_text()
    path.unlink()
    assert project.cli("report", project.out).exit_code == 0
    assert path.read_text() == before
    project.run(report=False)
    assert not path.exists()


@pytest.mark.parametrize(
    ("inputs", "size"), [({f"x{n}": NORMAL for n in range(300)}, 400), ({"x0": NORMAL, "x1": NORMAL}, 300_000)]
)
def test_a_large_study_makes_a_small_page(tmp_path, inputs, size):
    steps = {"runs": {"design": "srs", "size": size}, "summary": STEPS["summary"]}
    results = uqflow.run({"inputs": inputs, "model": {"formula": "x0 + log(x1 + 3)"}, "steps": steps}, out=tmp_path)
    assert (tmp_path / "report.html").stat().st_size < 400_000
    assert "shown" not in str(results.warnings)


def test_points_are_drawn_where_the_ticks_say():
    image = svg.draw(plain(Figure("f", "c", [Panel("x", "y", log_y=True).points([0, 10, 4], [1, 1e4, 100])])))
    ticks = {text: (int(x), int(y)) for x, y, text in re.findall(r'<text x="(\d+)" y="(\d+)"[^>]*>([^<]*)', image)}
    x, y = map(float, re.findall(r"M([\d.]+) ([\d.]+)h0", image)[2])
    assert (x, y + 4) == pytest.approx((ticks["4"][0], ticks["100"][1]), abs=0.6)


@given(st.lists(st.floats(-1e100, 1e100, allow_subnormal=False).filter(lambda v: not v or abs(v) > 1e-100), max_size=4))
def test_ticks_say_their_value(values):
    scale = Scale(np.array(values), False, None)
    ticks = scale.ticks(6)
    assert len({text for _, text in ticks}) == len(ticks) >= 2
    assert all(abs(float(text) - value) <= 0.01 * (scale.high - scale.low) for value, text in ticks)
