"""Standard errors for two-phase and other complex surveys. Importing registers ``df.survey``."""

from . import plot
from .accessor import SurveyAccessor
from .designs.design import Design
from .errors import SurveyError, SurveyWarning
from .example import example_design
from .frame.summary import summarize_frame
from .memory import limits
from .simulation import populations
from .simulation.populations import example_frame

__version__ = "0.1.0"

__all__ = [
    "Design",
    "SurveyAccessor",
    "SurveyError",
    "SurveyWarning",
    "example_design",
    "example_frame",
    "limits",
    "plot",
    "populations",
    "summarize_frame",
]
