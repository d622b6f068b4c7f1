"""Simulating a process on the study's workers: each chunk of trajectories is a run of a Python function."""

from __future__ import annotations

from uqflow.coupling.options import PythonOptions
from uqflow.coupling.prepare import prepare_function
from uqflow.errors import StepError
from uqflow.execution.executor import Executor
from uqflow.execution.launcher import Launcher
from uqflow.execution.model import LaunchedModel
from uqflow.inputs.catalogue import Integers
from uqflow.inputs.joint import Inputs, Variable
from uqflow.models.model import Model
from uqflow.numerics.arrays import Array
from uqflow.pdmp.model import ProcessModel
from uqflow.study.study import Study


class SpreadProcess(ProcessModel):
    """Its chunks are in the ledger like any run, so a long simulation resumes after a kill."""

    keeps_runs = True

    def __init__(self, local: ProcessModel, study: Study, executor: Executor, step: str = "") -> None:
        super().__init__(local.system, local.description, local.fingerprint)
        self.tally = local.tally
        self.study = study
        self.executor = executor
        self.step = step
        self.spread = self._spread

    def for_step(self, name: str, rounds: int) -> Model:
        return SpreadProcess(self, self.study, self.executor, name)

    def _spread(self, task: str, seeds: Array) -> dict[str, Array]:
        execution = self.study.execution
        inputs = Inputs([Variable("seed", Integers(distribution="integer", min=0, max=2**52).law())], {"task": task})
        function = PythonOptions(python="uqflow.pdmp.model:chunk")
        prepared = prepare_function(function, execution.site, inputs, self.study.folder)
        launcher = self.executor.call(lambda: Launcher(prepared, execution, inputs, self.executor, retry_failed=True))
        runs = LaunchedModel(launcher, self.step)(seeds[:, None].astype(float))
        if runs.failed:
            raise StepError(runs.failures[~runs.ok][0].reason)
        return runs.scalars
