"""A digest of everything that decides a step's points, under which the ledger keeps its trail."""

from __future__ import annotations

import json
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from uqflow.inputs.joint import Inputs
from uqflow.ledger.fingerprint import content_digest, digest
from uqflow.methods.rare_events.subset.kernels import load_kernel
from uqflow.study.revisions import changes_since
from uqflow.study.steps import Step
from uqflow.study.study import Study

_REMARKS = ("unit", "description", "expect")
"""Keys of an input or a step that have no bearing on points."""
_PROBES = 3
_PROBE_DIGITS = 6
"""Few enough that two processors agree on them."""


def identity(study: Study, step: Step, fingerprint: str, outcomes: Mapping[str, str]) -> str:
    """``fingerprint`` is the model's. ``outcomes`` holds a digest of each finished step and of its runs."""
    document = study.document.content
    parts = {
        "step": [step.name, _without_remarks(document["steps"][step.name])],
        "study": [study.options.seed, document.get("batch")],
        "inputs": {name: _without_remarks(law) for name, law in (document.get("inputs") or {}).items()},
        "joint law": [document.get("correlation"), document.get("copulas"), _probe(study.inputs)],
        "model": [fingerprint, study.model.stochastic, study.model.short_runs],
        "files": [content_digest(path) for path in step.forecast.reads],
        "steps": [outcomes[name] for name in step.references.values()],
        "changes": [(change.revision, change.effect) for change in changes_since(0, study, step)],
    }
    if plugins := _plugin_code(step):
        parts["plugins"] = plugins
    return digest(json.dumps(parts, default=str, skipkeys=True))


def _plugin_code(step: Step) -> list[str]:
    """Digests of the Python files of the plugins that the step uses.

    A plugin has no line in ``CHANGES``. Once mended, it must not be given the points and weights of its faulty self.
    """
    classes: list[type] = [type(step.method)]
    if step.label == "rare_event: subset":
        classes.append(load_kernel(step.method.model_dump()["kernel"]))
    packages = {kind.__module__.partition(".")[0] for kind in classes} - {"uqflow"}
    return [content_digest(path) for package in sorted(packages) for path in _python_files(package)]


def _python_files(package: str) -> list[Path]:
    module = sys.modules.get(package)
    if folders := getattr(module, "__path__", None):
        files = [path for folder in folders for path in Path(folder).rglob("*.py")]
    else:
        files = [Path(getattr(module, "__file__", None) or "")]
    return sorted(path for path in files if path.is_file())


def _without_remarks(section: Any) -> Any:
    if not isinstance(section, dict):
        return section
    return {key: value for key, value in section.items() if key not in _REMARKS}


def _probe(inputs: Inputs) -> list[str]:
    """A few points of the joint law, which show a change in a file that it was read from or fitted to."""
    if not inputs.dimension:
        return []
    scores = np.sin(np.arange(1, _PROBES * inputs.dimension + 1)).reshape(_PROBES, -1)
    return [f"{value:.{_PROBE_DIGITS}g}" for value in inputs.from_normal(scores).ravel()]
