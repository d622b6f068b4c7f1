"""A study folder to test in, and short ways to reach the library's parts."""

import contextlib
import json
import os
import shutil
import subprocess
import sys
import textwrap
import time
from pathlib import Path

import numpy as np
import psutil
import pytest
import yaml
from click.testing import CliRunner

import uqflow
from uqflow.cli.commands import commands
from uqflow.methods.base import Context
from uqflow.models.model import Model
from uqflow.study.study import load_study

ROOT = Path(__file__).parent.parent
UNIFORM = {"distribution": "uniform", "min": 0, "max": 1}
NORMAL = {"distribution": "normal", "mean": 0, "std": 1}


def needs(*programs):
    absent = [program for program in programs if not shutil.which(program)]
    return pytest.mark.skipif(bool(absent), reason=f"{', '.join(absent)} is not installed")


def wait_until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.02)


def inputs_of(inputs, **more):
    step = {"d": {"design": "srs", "size": 1, "evaluate": False}}
    return load_study({"inputs": inputs, "steps": step, **more}).inputs


def compute(inputs, formula, steps, seed=0, **more):
    """Each step's result object, with no file written."""
    model = {"model": {"formula": formula}} if formula else {}
    study = load_study({"inputs": inputs, "steps": steps, **model, **more})
    results = {}
    for step in study.steps:
        model = results[step.metamodel].fitted.model() if step.metamodel else study.model.ready or Model()
        batch = step.batch(study.options.batch)
        context = Context(study.inputs, model, step.rng(seed), study.folder, results, batch=batch)
        results[step.name] = step.method.run(context)
    return results


def refusal(inputs, formula, steps, **more):
    with pytest.raises(uqflow.StudyError) as caught:
        load_study({"inputs": inputs, "model": {"formula": formula}, "steps": steps, **more})
    return str(caught.value)


def flowrate(rw, r, tu, tl, hu, hl, l, kw):  # noqa: E741
    reach = np.log(r / rw)
    return 2 * np.pi * tu * (hu - hl) / (reach * (1 + 2 * l * tu / (reach * rw**2 * kw) + tu / tl))


class Project:
    def __init__(self, folder):
        self.folder = folder
        self.file = folder / "study.yaml"
        self.out = folder / "results" / "study"
        self.started = []

    def write(self, name, text, executable=False):
        path = self.folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(text if isinstance(text, bytes) else textwrap.dedent(text).encode())
        if executable:
            path.chmod(0o755)
        return path

    def study(self, **content):
        self.file.write_text(yaml.safe_dump(content, sort_keys=False))

    def solver(self, body='echo "y = $x"', size=6, execution=None, steps=None, **model):
        """A shell solver that gets x from a deck, and notes in `calls` each x that it starts on."""
        self.write("solver.sh", f'#!/bin/sh\nread x < deck\nhome=$1\necho $x >> "$home/calls"\n{body}\n', True)
        self.write("deck", "{{ x }}\n")
        model = {"command": "./solver.sh {{ study_dir }}", "decks": ["deck"], "outputs": {"y": {"key": "y"}}} | model
        steps = steps or {"runs": {"design": "srs", "size": size}}
        self.study(inputs={"x": UNIFORM}, model=model, execution={"workers": 2} | (execution or {}), steps=steps)

    def points(self, *values):
        self.write("points.csv", "x\n" + "".join(f"{value}\n" for value in values))
        return {"runs": {"design": "table", "file": "points.csv"}}

    def lines(self, name="calls"):
        path = self.folder / name
        return path.read_text().splitlines() if path.exists() else []

    def run(self, **options):
        return uqflow.run(self.file, **({"report": False} | options))

    def cli(self, *arguments):
        with contextlib.chdir(self.folder):
            return CliRunner().invoke(commands, list(map(str, arguments)), catch_exceptions=False)

    def start(self, *flags):
        """`uqflow run` as a process of its own."""
        line = [sys.executable, "-m", "uqflow", "run", str(self.file), "--no-report", *map(str, flags)]
        return self.spawn(line)

    def spawn(self, line, **options):
        options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True, "cwd": self.folder} | options
        self.started.append(subprocess.Popen(line, start_new_session=True, **options))
        return self.started[-1]

    def stored(self):
        return json.loads((self.out / "results.json").read_text())

    def processes(self, word=""):
        """Those that run in the study's folder or name it."""
        found = []
        for process in psutil.process_iter():
            with contextlib.suppress(psutil.Error):
                text = " ".join([process.cwd(), *process.cmdline()])
                if process.pid != os.getpid() and str(self.folder) in text and word in text:
                    found.append(process)
        return found

    def end_processes(self):
        for process in self.processes():
            with contextlib.suppress(psutil.Error):
                process.kill()
        for process in self.started:
            process.kill()
            process.wait()
            if process.stdout:
                process.stdout.close()
