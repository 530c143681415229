"""The package's errors and warning, and the argument checks and wording that they share."""

from __future__ import annotations

import difflib
import functools
import inspect
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Integral, Real
from types import FrameType
from typing import Any, TypeVar, cast

import numpy as np

F = TypeVar("F", bound=Callable[..., Any])
_ARGUMENT_REMEDIES = {
    "weights weight w wt pweight": (
        "The design's weights are always used. To let each row also count in proportion to a "
        "column, pass weighted_by= to mean, proportion, quantile, median, var or std."
    ),
    "subset domain subpop filter query": "Choose rows with where=.",
    "groupby group_by over": "Choose groups with by=.",
    "alpha conf_level confidence": "Give the confidence level as level=, such as 0.9.",
    "dropna skipna na_rm drop_nulls": "Rows with no value are always left out of an estimate.",
}


class SurveyError(ValueError):
    """Input that cannot give a sound result. The message names the cause and the remedy."""


class NoSuchMethod(SurveyError, AttributeError):
    """An attribute that does not exist. The message names the way to do what was meant."""


class SurveyWarning(UserWarning):
    """A result that was computed but deserves doubt."""


_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)


def user_frame() -> tuple[FrameType, int]:
    """Find the nearest stack frame outside this package, and its depth above the caller."""
    frame, depth = sys._getframe(1), 1
    while frame.f_back is not None:
        package = str(frame.f_globals.get("__name__")).partition(".")[0]
        if package not in ("pandas_twophase", "pandas", "numpy", "functools", "contextlib"):
            break
        frame, depth = frame.f_back, depth + 1
    return frame, depth


def warn(message: str) -> None:
    """Raise a `SurveyWarning` that points at the user's own line."""
    collected = _collected.get()
    if collected is None:
        warnings.warn(message, SurveyWarning, stacklevel=user_frame()[1])
    else:
        collected.append(message)


@contextmanager
def collect_warnings() -> Iterator[list[str]]:
    """Gather warnings in a list. Unlike `warnings.catch_warnings`, this is safe in threads."""
    messages: list[str] = []
    token = _collected.set(messages)
    try:
        yield messages
    finally:
        _collected.reset(token)


def listing(values: Iterable[Any], most: int = 5) -> str:
    """Show the first few values, and how many more there are."""
    items = list(values)
    shown = ", ".join(repr(plain(item)) for item in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def plain(value: Any) -> Any:
    """Turn NumPy scalars, alone or in a tuple, into Python's, which print readably."""
    if isinstance(value, tuple):
        return tuple(plain(part) for part in value)
    return value.item() if isinstance(value, np.number | np.bool_ | np.str_) else value


def suggestion(name: Any, known: Iterable[Any]) -> str:
    """Offer the known name nearest to a misspelt one, or nothing."""
    spelled = {str(option).strip().casefold(): option for option in known}
    nearest = difflib.get_close_matches(str(name).strip().casefold(), spelled, n=1)
    return f" Did you mean {plain(spelled[nearest[0]])!r}?" if nearest else ""


def choice(argument: str, value: Any, allowed: Sequence[str]) -> str:
    """Check that an argument is one of the allowed names."""
    if not isinstance(value, str) or value not in allowed:
        raise SurveyError(
            f"{argument}={value!r} is not known.{suggestion(value, allowed)} "
            f"Choose from {listing(allowed, most=20)}."
        )
    return value


def true_or_false(argument: str, value: Any) -> bool:
    """Check that an argument is True or False."""
    if not isinstance(value, bool | np.bool_):
        raise SurveyError(f"{argument}={value!r} must be True or False.")
    return bool(value)


def whole_number(argument: str, value: Any, least: int) -> int:
    """Check that an argument is a whole number of at least `least`."""
    whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not whole or value < least:
        raise SurveyError(f"{argument}={plain(value)!r} must be a whole number, {least} or more.")
    return int(value)


def between(argument: str, value: Any, low: float, high: float) -> float:
    """Check that an argument is a number above `low` and below `high`, which may be infinite."""
    number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else np.nan
    if not (low < number < high or number == high == np.inf):
        limit = "" if high == np.inf else f" and below {high:g}"
        raise SurveyError(f"{argument}={plain(value)!r} must be a number above {low:g}{limit}.")
    return number


def require(purpose: str, **arguments: Any) -> None:
    """Check that each of the arguments was given."""
    absent = [f"{name}=" for name, value in arguments.items() if value is None]
    if absent:
        raise SurveyError(f"{purpose} needs {' and '.join(absent)}. Add that to the call.")


def refuse(purpose: str, **arguments: Any) -> None:
    """Check that none of the arguments was given, since it would have no effect."""
    given = [f"{name}=" for name, value in arguments.items() if value is not None]
    if given:
        raise SurveyError(f"{purpose} cannot use {' or '.join(given)}. Leave that out.")


def random_generator(seed: Any) -> np.random.Generator:
    """Make a NumPy generator from `seed`, with a clear error if the seed is not valid."""
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError) as error:
        raise SurveyError(f"seed={seed!r} must be a whole number, zero or more.") from error


def explains_unknown_arguments(function: F) -> F:
    """Decorate a method, so that the error for an unknown argument suggests what to use instead."""
    parameters = inspect.signature(function).parameters
    known = [name for name in parameters if name != "self"]
    is_open = any(each.kind is each.VAR_KEYWORD for each in parameters.values())

    @functools.wraps(function)
    def checked(*args: Any, **options: Any) -> Any:
        for name in () if is_open else options.keys() - parameters.keys():
            remedy = next(
                (
                    f" {remedy}"
                    for names, remedy in _ARGUMENT_REMEDIES.items()
                    if name in names.split()
                ),
                "",
            )
            hint = remedy or suggestion(name, known)
            raise TypeError(
                f"{function.__name__}() has no argument {name!r}.{hint} "
                f"It takes {listing(known, most=20)}."
            )
        return function(*args, **options)

    return cast(F, checked)
