"""The class of `df.survey`, which gathers the accessor's methods and is registered with pandas.

If Dask is already in use, ``ddf.survey`` gets a stand-in that says what to import. This file never
imports Dask itself.
"""

from __future__ import annotations

import sys
from typing import TYPE_CHECKING, Any, NoReturn

import pandas as pd

from ..api.design import Design
from ..errors import NoSuchMethod, suggestion
from .accessor import Declarations
from .area_methods import AreaMethods
from .planning_methods import FrameMethods, PairingMethods
from .publishing_methods import PublishingMethods

_REMEDY = "A Dask DataFrame gets its survey accessor from: import pandas_twophase.dask"


@pd.api.extensions.register_dataframe_accessor("survey")
class SurveyAccessor(Declarations, FrameMethods, PairingMethods, AreaMethods, PublishingMethods):
    """The accessor `df.survey`, with methods for a sample, a frame or a table of estimates.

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

    if not TYPE_CHECKING:  # a type checker would take this to allow any name

        def __getattr__(self, name: str) -> NoReturn:
            if not name.startswith("_") and hasattr(Design, name):
                raise NoSuchMethod(
                    f"{name} belongs to a design. Declare one first, as in "
                    f"df.survey(weight=...).{name}."
                )
            raise NoSuchMethod(
                "df.survey has no "
                f"{name!r}.{suggestion(name, (n for n in dir(type(self)) if n[0] != '_'))}"
            )


class NotImported:
    """What ``ddf.survey`` is until `pandas_twophase.dask` is imported."""

    def __call__(self, *arguments: Any, **options: Any) -> NoReturn:
        raise NoSuchMethod(_REMEDY)

    def __getattr__(self, name: str) -> NoReturn:
        raise NoSuchMethod(_REMEDY)


_frame = getattr(sys.modules.get("dask.dataframe"), "DataFrame", None)
if _frame is not None and not hasattr(_frame, "survey"):
    _frame.survey = NotImported()
