"""The promises to users: the public names, the direction of imports, and use from a notebook."""

import ast
import graphlib
import subprocess
import sys

import numpy as np
import pytest
from helpers import ROOT, UNIFORM

import uqflow
import uqflow.plugin

PACKAGE = ROOT / "uqflow"
LAYERS = [
    "__main__",
    "cli plugin",
    "nightly",
    "study",
    "methods",
    "report",
    "execution",
    "coupling",
    "ledger",
    "pdmp",
    "models",
    "formulas inputs",
    "tables",
    "numerics entry_points monitor options files",
    "wording errors disks",
]
METHOD_LAYERS = [
    "calibration optimization",
    "propagation sensitivity",
    "quantiles",
    "rare_events",
    "metamodels",
    "designs",
    "charts",
    "base",
    "sample held_out batches",
    "blind_spots",
]


def module_name(file):
    return ".".join(file.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


def imports():
    """For each of uqflow's modules, the others that it imports, inside functions too."""
    files = {module_name(file): file for file in PACKAGE.rglob("*.py") if file != PACKAGE / "__init__.py"}
    graph = {}
    for name, file in files.items():
        graph[name] = set()
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.Import):
                graph[name] |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                members = [f"{node.module}.{alias.name}" for alias in node.names]
                graph[name] |= {member if member in files else node.module for member in members}
        graph[name] &= files.keys()
    return graph


@pytest.mark.parametrize(("package", "layers"), [("uqflow.", LAYERS), ("uqflow.methods.", METHOD_LAYERS)])
def test_imports_point_down_the_layers(package, layers):
    depth = {name: index for index, layer in enumerate(layers) for name in layer.split()}
    upward = []
    for module, imported in imports().items():
        for other in imported:
            if module.startswith(package) and other.startswith(package):
                own, used = (name.removeprefix(package).partition(".")[0] for name in (module, other))
                if own != used and depth[used] <= depth[own]:
                    upward.append((module, other))
    assert not upward


def test_no_imports_go_round_in_a_circle():
    try:
        graphlib.TopologicalSorter(imports()).prepare()
    except graphlib.CycleError as error:
        pytest.fail(" imports ".join(reversed(error.args[1])))


@pytest.mark.parametrize(("module", "page"), [(uqflow, "python.md"), (uqflow.plugin, "plugins.md")])
def test_every_public_name_is_listed(module, page):
    text = (ROOT / "docs" / page).read_text()
    assert not [name for name in module.__all__ if f"`{name}" not in text]
    assert all(getattr(module, name) for name in module.__all__)


def study(function, **model):
    steps = {"runs": {"design": "lhs", "size": 20}, "summary": {"propagation": "statistics", "of": "runs"}}
    return {"name": "<i>", "inputs": {"x": UNIFORM}, "model": {"python": function, **model}, "steps": steps}


def test_a_notebooks_function(tmp_path):
    def model(x):
        return {"y": 1 / (x > 0.5), "curve": [x, 2 * x]}

    results = uqflow.run(study(model), out=tmp_path)
    assert results.runs == {"executed": 20, "reused": 0, "failed": 10}
    assert results["summary"]["outputs"]["y"]["mean"] == 1
    page = results._repr_html_()
    assert "ZeroDivisionError" in page
    assert "&lt;i&gt;" in page
    assert "The mean of curve" in page
    table = uqflow.run(study(lambda x: np.sin(x), vectorized=True), out=tmp_path).table("runs")
    assert list(table.y) == pytest.approx(np.sin(table.x))
    with pytest.raises(uqflow.StudyError, match="name it as file"):
        uqflow.run(study(model, timeout=3), out=tmp_path)


@pytest.mark.parametrize(
    "function", [lambda x: np.complex128(x), lambda x: {"x": 1}, lambda x: np.eye(2), lambda x: sys.exit(1)]
)
def test_a_notebooks_function_is_checked_as_a_files_is(tmp_path, function):
    with pytest.raises(uqflow.StepError, match="all 20 runs failed"):
        uqflow.run(study(function), out=tmp_path)


def test_a_broken_plugin_harms_only_its_own_steps(project):
    project.write("broken-1.dist-info/METADATA", "Name: broken\nVersion: 1\n")
    points = "[uqflow.methods]\ndesign.bad = broken:A\n[uqflow.readers]\nbad = broken:B\n"
    project.write("broken-1.dist-info/entry_points.txt", points)
    project.write("broken.py", "raise SystemExit('no licence')")
    project.solver()

    def call(*arguments):
        return subprocess.run(
            [sys.executable, "-m", "uqflow", *arguments], cwd=project.folder, capture_output=True, text=True
        )

    assert [call(*line).returncode for line in (["validate", "study.yaml"], ["methods"], ["schema"])] == [0, 0, 0]
    project.solver(outputs={"y": {"reader": "bad"}}, steps={"runs": {"design": "bad"}})
    done = call("validate", "study.yaml")
    assert (done.returncode, done.stderr.count("licence")) == (2, 2)
