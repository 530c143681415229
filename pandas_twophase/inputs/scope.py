"""The user's own variables and functions, as a formula or a query names them."""

from __future__ import annotations

import copy
import importlib
import pickle
from collections.abc import Iterable
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from ..errors import user_frame


class Scope:
    """The values that some names had where the user made the call."""

    keep_all = False  # set where the pickler, as Dask's does, can carry any function

    def __init__(self, names: Iterable[str]) -> None:
        frame = user_frame()[0]
        self.values: dict[str, Any] = {}
        for name in names:
            for space in (frame.f_locals, frame.f_globals):
                if name in space:
                    mutable = isinstance(space[name], list | dict | set | np.ndarray | pd.Series)
                    self.values[name] = copy.copy(space[name]) if mutable else space[name]
                    break

    def fingerprint(self) -> tuple[Any, ...]:
        """Give a value that changes when any of the variables does."""
        return tuple((name, _pickled(value) or id(value)) for name, value in self.values.items())

    def __getstate__(self) -> tuple[dict[str, str], dict[str, Any], bool]:
        # Plain pickle cannot carry a lambda. Without it, only a fresh reading of the frame fails.
        items = self.values.items()
        modules = {name: value.__name__ for name, value in items if isinstance(value, ModuleType)}
        others = {name: value for name, value in items if name not in modules}
        kept = {name: value for name, value in others.items() if self.keep_all or _pickled(value)}
        return modules, kept, self.keep_all

    def __setstate__(self, state: tuple[dict[str, str], dict[str, Any], bool]) -> None:
        modules, self.values, self.keep_all = state
        self.values.update({name: importlib.import_module(path) for name, path in modules.items()})


def _pickled(value: Any) -> bytes | None:
    try:
        return pickle.dumps(value)
    except (pickle.PicklingError, TypeError, AttributeError):
        return None
