"""What a plugin builds on. These names are public."""

from uqflow.errors import StepError, StudyError
from uqflow.methods.base import Context, Forecast, Method, ModelStep, Of, OutputName, Plan, Quantity, Result, StepName
from uqflow.methods.designs.design import Design, Drawn
from uqflow.methods.rare_events.subset.kernels import Conditional, Kernel
from uqflow.methods.sample import Sample, Scheme
from uqflow.options import Options
from uqflow.report.views import Panel, Section

__all__ = [
    "Conditional",
    "Context",
    "Design",
    "Drawn",
    "Forecast",
    "Kernel",
    "Method",
    "ModelStep",
    "Of",
    "Options",
    "OutputName",
    "Panel",
    "Plan",
    "Quantity",
    "Result",
    "Sample",
    "Scheme",
    "Section",
    "StepError",
    "StepName",
    "StudyError",
]
