"""How busy a study of six ordinary steps keeps 48 workers: python benchmarks/busy.py [REPEATS]

The solver sleeps a lognormal time, with a mean of 2 s and a standard deviation of 1 s. Busy is the time that it runs,
over 48 times the whole command's: start-up, the methods' own computing and the report included. The peer is the same
steps one after another, each as a study of its own, less the start-up of all but one.
"""

import json
import statistics
import sys
import tempfile
from pathlib import Path

from common import header, row, timed_study

WORKERS, REPEATS = 48, 5
SOLVER = """#!/bin/sh
set -- $(awk -v a="$1" -v b="$2" -v c="$3" -v d="$4" 'BEGIN {
    srand(int(1e9 * (0.5 + 0.5 * sin(1e4 * (a + 2 * b + 3 * c + 5 * d)))))
    normal = sqrt(-2 * log(1 - rand())) * cos(6.283185307 * rand())
    printf "%.3f %.17g", exp(0.5816 + 0.4724 * normal), a + 0.5 * b + 0.2 * c * c + 0.3 * sin(d) + 0.1 * a * b
}')
sleep "$1"
echo "y = $2"
"""
STEPS = {
    "runs": {"design": "lhs", "size": 60},
    "bound": {"quantile": "wilks", "level": 0.95, "confidence": 0.95},
    "slopes": {"propagation": "taylor"},
    "screen": {"sensitivity": "morris", "size": 10},
    "risk": {"rare_event": "auto", "event": "y > 5.5", "budget": 200},
    "best": {"optimization": "ego", "minimize": "y", "budget": 48},
}


def run(seed, steps, **top):
    """The number of runs, their seconds in all, and the seconds of the whole command."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "solver").write_text(SOLVER)
        (folder / "solver").chmod(0o755)
        study = {
            "seed": seed,
            "inputs": {name: {"distribution": "normal", "mean": 0, "std": 1} for name in "abcd"},
            "model": {"command": "./solver {{ a }} {{ b }} {{ c }} {{ d }}", "outputs": {"y": {"key": "y"}}},
            "execution": {"workers": WORKERS},
            "steps": steps,
        }
        seconds, _ = timed_study(folder, study | top, "--out", "out")
        stored = json.loads((folder / "out/results.json").read_text())
    return stored["runs"]["executed"], stored["provenance"]["model"]["solver_seconds"], seconds


def in_turn(seed):
    *_, start_up = run(seed, {"runs": {"design": "srs", "size": 1, "evaluate": False}})
    runs, solver, seconds = map(sum, zip(*(run(seed, {name: step}) for name, step in STEPS.items()), strict=True))
    return runs, solver, seconds - (len(STEPS) - 1) * start_up


if __name__ == "__main__":
    repeats = int(sys.argv[1]) if sys.argv[1:] else REPEATS
    ways = {
        "one step at a time": in_turn,
        "at once": lambda seed: run(seed, STEPS),
        f"at once, `batch: {WORKERS}`": lambda seed: run(seed, STEPS, batch=WORKERS),
    }
    header("steps", "runs", "seconds", "busy", "least", "most")
    for label, way in ways.items():
        runs, solver, seconds = zip(*map(way, range(repeats)), strict=True)
        busy = [used / (WORKERS * wall) for used, wall in zip(solver, seconds, strict=True)]
        shares = (f"{summary(busy):.0%}" for summary in (statistics.median, min, max))
        row(label, round(statistics.median(runs)), statistics.median(seconds), *shares)
