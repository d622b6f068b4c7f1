import json
import shutil
from xml.etree import ElementTree

import numpy as np
import pytest
from helpers import NORMAL, UNIFORM

from uqflow.nightly.findings import Findings, judge

SUMMARY = {"summary": {"propagation": "statistics", "of": "runs"}}


def library_study(project, body="K * (10 + x)", size=50, seed=0, steps=None, **model):
    """The model reads its constant from a file that no fingerprint sees, as it would from a library."""
    head = "import numpy as np, pathlib\nK = float((pathlib.Path(__file__).parent / 'k').read_text())\n"
    project.write("model.py", f"{head}def f(x):\n    return {body}\n")
    project.write("k", "1")
    steps = steps or {"runs": {"design": "srs", "size": size, "quality": False}} | SUMMARY
    model = {"python": "model.py:f", "vectorized": True} | model
    project.study(seed=seed, inputs={"x": NORMAL}, model=model, steps=steps)


def recorded(project, *arguments, **options):
    library_study(project, *arguments, **options)
    assert project.cli("baseline", "study.yaml").exit_code == 0


def check(project, *flags):
    done = project.cli("check", "study.yaml", *flags)
    return done.exit_code, done.output


def test_a_drift_inside_the_noise_is_caught_although_the_ledger_cannot_see_it(project):
    project.solver('awk "BEGIN { print \\"y\\", $x * $(cat "$home/k") }"', steps=project.points(0.2, 0.4))
    project.write("k", "1")
    project.run()
    project.cli("baseline", "study.yaml")
    first = (project.folder / "study.baseline.json").read_bytes()
    project.cli("baseline", "study.yaml")
    assert (project.folder / "study.baseline.json").read_bytes() == first
    assert b"\n     [0.2],\n" in first
    assert check(project)[0] == 0
    project.write("k", "1.005")
    assert project.run().runs["executed"] == 0
    code, output = check(project)
    assert code == 1
    assert "row 1: y 0.2 -> 0.201 (+0.5%) at x = 0.2" in output


@pytest.mark.parametrize(
    ("model", "code"),
    [
        ({}, 1),
        ({"tolerance": "1%"}, 0),
        ({"tolerance": 0.01, "outputs": {"y": {"tolerance": 1e-3}}}, 1),
        ({"tolerance": {"absolute": 0.1}}, 0),
    ],
)
def test_tolerances_apply_without_a_new_baseline(project, model, code):
    recorded(project)
    library_study(project, **model)
    project.write("k", "1.005")
    assert check(project)[0] == code


@pytest.mark.parametrize(
    ("before", "after", "size", "message"),
    [
        ("x", "np.where(x > 1, np.nan, x)", 50, "newly failed"),
        ("{'a': x, 'b': x}", "{'a': x}", 50, "outputs are missing: b"),
        ("x", "1 / 0", 50, "could not finish"),
        ("x", "x + (np.arange(len(x)) == 7000)", 9000, "after row 2,000"),
        ("np.outer(x, [0, 1, 2])", "np.outer(x, [0, 1.01, 2])", 50, "y moved"),
    ],
)
def test_regressions(project, before, after, size, message):
    recorded(project, before, size)
    assert check(project)[0] == 0
    library_study(project, after, size)
    code, output = check(project)
    assert code == 1
    assert message in output


def test_last_bits_are_no_regression(project):
    recorded(project)
    project.write("k", "1.0000000000001")
    assert check(project)[0] == 0


@pytest.mark.parametrize("stochastic", [False, True])
def test_other_points_or_a_random_solver_are_compared_statistically(project, stochastic):
    body = "K * (10 + x)"
    if stochastic:
        body += " + np.random.default_rng(int(K * 1e9)).normal(size=len(x))"
    recorded(project, body, 200, stochastic=stochastic)
    library_study(project, body, 200, seed=0 if stochastic else 1, stochastic=stochastic)
    project.write("k", "1.00001")
    code, output = check(project)
    assert code == 0
    assert "statistically" in output
    assert "at most 1%" in output
    project.write("k", "1.06")
    code, output = check(project)
    assert code == 1
    assert "The mean of y went from" in output


def test_holm_shares_the_rate_over_the_suite():
    suite = [Findings() for _ in range(3)]
    for findings, p_value in zip(suite, (0.003, 0.006, 0.009), strict=True):
        findings.test(p_value, "moved", "step")
    judge(suite, 0.01)
    assert [findings.verdict for findings in suite] == ["regression", "pass", "pass"]


def test_an_unchanged_suite_raises_alarms_at_the_stated_rate():
    """Holm's procedure first rejects at rate / m, so m independent tests raise an alarm with 1 - (1 - rate / m)^m."""
    alarms = []
    for p_values in np.random.default_rng(0).uniform(size=(4000, 5)):
        findings = Findings()
        for p_value in p_values:
            findings.test(p_value, "moved", "step")
        judge([findings], 0.2)
        alarms.append(findings.verdict != "pass")
    assert np.mean(alarms) == pytest.approx(1 - (1 - 0.2 / 5) ** 5, abs=0.02)


def test_a_changed_study_and_a_missing_step_or_baseline_never_pass(project):
    library_study(project)
    assert check(project)[0] == 1
    assert "no baseline" in check(project)[1]
    recorded(project)
    library_study(project, size=51)
    assert check(project)[0] == 1
    assert "differs from its baseline in: step runs" in check(project)[1]
    library_study(project, steps={"runs": {"design": "srs", "size": 50, "quality": False}})
    assert "summary: This step is missing" in check(project)[1]


def test_a_slower_solver_is_reported(project):
    project.solver('sleep $(cat "$home/k"); echo y 1', size=2)
    project.write("k", "0")
    project.cli("baseline", "study.yaml")
    path = project.folder / "study.baseline.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"seconds": 0.1}))
    project.write("k", "0.4")
    code, output = check(project)
    assert code == 0
    assert "The solver is slower" in output


@pytest.mark.parametrize(
    ("expect", "message"),
    [
        (
            {"outputs.y.mean": {"value": 10, "tolerance": "5%"}, "outputs.y.quantiles.0.95": {"min": 10, "max": 13}},
            None,
        ),
        ({"outputs.y.mean": {"value": 11, "tolerance": 0.01}}, "not 11 within 0.11"),
        ({"outputs.y.mean_interval": {"max": 10}}, "over its maximum of 10"),
        ({"outputs.y.maen": {"max": 10}}, "did you mean 'mean'"),
    ],
)
def test_expect(project, expect, message):
    recorded(project, steps={"runs": {"design": "lhs", "size": 50}, "summary": SUMMARY["summary"] | {"expect": expect}})
    code, output = check(project)
    assert code == bool(message)
    assert (message or "pass") in output
    assert bool(project.run().warnings) == bool(message)


def test_a_suite_goes_on_past_a_broken_study(project):
    project.study(inputs={"x": UNIFORM}, model={"formula": "x"}, steps={"runs": {"design": "lhs", "size": 9}} | SUMMARY)
    project.cli("baseline", ".")
    project.write("a/broken.yaml", "inputs: {x: {distribution: <nromal>}}\nsteps: {}\n")
    project.write("a/not-a-study.yaml", "services: {}\n")
    shutil.copy(project.folder / "study.baseline.json", project.folder / "gone.baseline.json")
    project.cli("check", ".")
    done = project.cli("check", ".", "--junit", "junit.xml")
    assert done.exit_code == 1
    assert "1 of 3 studies pass, 2 error" in done.output
    junit = ElementTree.parse(project.folder / "junit.xml").getroot()
    assert (junit.get("tests"), junit.get("errors"), junit.get("failures")) == ("5", "2", "0")
    assert len(project.lines("results/study/history.jsonl")) == 2
    page = (project.folder / "results/check.html").read_text()
    assert "summary: mean of y" in page
    assert "<svg" in page
    assert "&lt;nromal&gt;" in page
    assert project.cli("check", "a").exit_code == 2
