"""The user's own variables and functions, as a formula or a query names them."""

from __future__ import annotations

import contextlib
import copy
import importlib
import json
import marshal
import pickle
import types
from collections.abc import Callable, Iterable
from dataclasses import dataclass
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

    def plain_values(self) -> dict[str, Any]:
        """Give the numbers, text and lists among the values, and those that functions read."""
        found = {}
        for name, value in self.values.items():
            read = (
                _read_by(value)
                if isinstance(value, types.FunctionType) and _is_users(value)
                else {}
            )
            for label, each in {name: value, **{f"{name}.{n}": v for n, v in read.items()}}.items():
                with contextlib.suppress(TypeError, ValueError):  # it is not plain
                    found[label] = json.loads(json.dumps(each, default=_as_lists))
        return found

    def __getstate__(self) -> tuple[dict[str, Any], bool]:
        # Without a value that cannot be carried, only a fresh reading of the frame fails.
        values = {name: _portable(value) for name, value in self.values.items()}
        kept = {name: value for name, value in values.items() if self.keep_all or _pickled(value)}
        return kept, self.keep_all

    def __setstate__(self, state: tuple[dict[str, Any], bool]) -> None:
        self.values, self.keep_all = state


def _pickled(value: Any) -> bytes | None:
    try:
        return pickle.dumps(value)
    except (pickle.PicklingError, TypeError, AttributeError):
        return None


def _as_lists(value: Any) -> Any:
    if isinstance(value, pd.Series):
        return {str(label): each for label, each in value.items()}
    if isinstance(value, np.ndarray | np.generic | range):
        return np.asarray(value).tolist()
    raise TypeError


def _is_users(function: types.FunctionType) -> bool:
    """Tell whether a function is one that another process could not import."""
    return function.__module__ == "__main__" or _pickled(function) is None


def _global_names(code: types.CodeType) -> set[str]:
    inner = (_global_names(each) for each in code.co_consts if isinstance(each, types.CodeType))
    return set(code.co_names).union(*inner)


def _read_by(function: types.FunctionType) -> dict[str, Any]:
    """Give the global and enclosing variables that a function reads."""
    space, code = function.__globals__, function.__code__
    cells = zip(code.co_freevars, function.__closure__ or (), strict=True)
    enclosing = {name: cell.cell_contents for name, cell in cells}
    return {
        **{name: space[name] for name in sorted(_global_names(code)) if name in space},
        **enclosing,
    }


@dataclass(frozen=True)
class _Rebuilt:
    """Unpickles as the result of a call."""

    function: Callable[..., Any]
    arguments: tuple[Any, ...]

    def __reduce__(self) -> tuple[Any, ...]:
        return self.function, self.arguments


def _portable(value: Any, within: tuple[Any, ...] = ()) -> Any:
    """Pickle carries neither a module nor a lambda, so send what they can be rebuilt from."""
    if isinstance(value, types.ModuleType):
        return _Rebuilt(importlib.import_module, (value.__name__,))
    if not isinstance(value, types.FunctionType) or value in within or not _is_users(value):
        return value
    read = {name: _portable(each, (*within, value)) for name, each in _read_by(value).items()}
    return _Rebuilt(
        _function, (marshal.dumps(value.__code__), read, value.__defaults__, value.__kwdefaults__)
    )


def _function(
    code: bytes, read: dict[str, Any], defaults: Any, keywords: Any
) -> types.FunctionType:
    compiled = marshal.loads(code)
    closure = tuple(types.CellType(read[name]) for name in compiled.co_freevars)
    function = types.FunctionType(compiled, read, None, defaults, closure)
    function.__kwdefaults__ = keywords
    return function
