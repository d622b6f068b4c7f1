"""The options that every kind of model has."""

from __future__ import annotations

from uqflow.models.series import ShortRuns
from uqflow.options import Number, OneOrMore, Options, Tolerance


class OutputOptions(Options):
    unit: str = ""
    """Shown beside the output's values."""
    tolerance: Tolerance | None = None
    """How far a run's value may move before `uqflow check` calls it a regression; by default the model's."""
    short_runs: ShortRuns | None = None
    """For a series whose runs differ in length: hold a short run's last value, cut all runs to the span that they
    share, or fail the short ones. By default a few short runs are left out, and many cut the others."""


class ModelOptions(Options):
    tolerance: Tolerance | None = None
    """For `uqflow check`, on every output: a relative change such as 1e-4 or 0.1%, or a mapping. By default 1e-6."""
    failure_value: OneOrMore[Number] = []
    """A number, such as -1 or 1e30, that marks a run as failed if any output has it. Changing it costs no run. Not for
    a process."""
