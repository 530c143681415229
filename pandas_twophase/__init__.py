"""Standard errors for two-phase and other complex surveys. Importing registers ``df.survey``."""

from . import plot, populations
from .accessor.registration import SurveyAccessor
from .api.design import Design
from .api.grouped import GroupedDesign
from .api.imputations import Imputations
from .api.periods import Periods
from .designs.pps.frame_summary import summarize_frame
from .designs.stratification import Constant
from .errors import SurveyError, SurveyWarning
from .example import example_design
from .publish.pool import pool
from .resources import limits, settings
from .simulation.synthetic_frames import example_frame

__version__ = "0.4.0"

__all__ = [
    "Constant",
    "Design",
    "GroupedDesign",
    "Imputations",
    "Periods",
    "SurveyAccessor",
    "SurveyError",
    "SurveyWarning",
    "example_design",
    "example_frame",
    "limits",
    "plot",
    "pool",
    "populations",
    "settings",
    "summarize_frame",
]
