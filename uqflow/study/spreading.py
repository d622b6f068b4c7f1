"""Simulating a process on the study's workers: each chunk of trajectories is a run of a Python function."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import closing

from uqflow.coupling.options import PythonOptions
from uqflow.coupling.prepare import prepare_function
from uqflow.errors import StepError
from uqflow.execution.model import LaunchedModel
from uqflow.inputs.catalogue import Integers
from uqflow.inputs.joint import Inputs, Variable
from uqflow.ledger.ledger import Ledger
from uqflow.monitor import Monitor
from uqflow.numerics.arrays import Array
from uqflow.study.study import Study


def spreader(study: Study, ledger: Ledger, monitor: Monitor) -> Callable[[str, Array], dict[str, Array]]:
    """So chunks are in the ledger like any run, and a long simulation resumes after a kill."""

    def spread(task: str, seeds: Array) -> dict[str, Array]:
        inputs = Inputs([Variable("seed", Integers(distribution="integer", min=0, max=2**52).law())], {"task": task})
        prepared = prepare_function(
            PythonOptions(python="uqflow.pdmp.model:chunk"), study.execution.site, inputs, study.folder
        )
        with closing(LaunchedModel(prepared, study.execution, inputs, ledger, monitor, retry_failed=True)) as model:
            runs = model(seeds[:, None].astype(float))
        if runs.failed:
            raise StepError(runs.failures[~runs.ok][0].reason)
        return runs.scalars

    return spread
