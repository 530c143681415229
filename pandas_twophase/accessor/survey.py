"""The accessor itself, which gathers the verbs."""

from __future__ import annotations

import pandas as pd

from .declaring import Declarations
from .frames import FrameVerbs
from .strata import StrataVerbs


@pd.api.extensions.register_dataframe_accessor("survey")
class SurveyAccessor(Declarations, FrameVerbs, StrataVerbs):
    """Declares designs on a sample, and has verbs for a frame or a table of strata.

    It holds no state and never changes its DataFrame.

    Examples
    --------
    >>> import pandas as pd
    >>> import pandas_twophase
    >>> pd.DataFrame({"y": [1, 2, 6]}).survey().mean("y")["estimate"].item()
    3.0
    """

    def __init__(self, data: pd.DataFrame) -> None:
        self._data = data
