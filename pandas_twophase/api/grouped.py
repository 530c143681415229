"""Grouped designs and their selected columns, which follow ``DataFrame.groupby``."""

from __future__ import annotations

import copy
import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Concatenate, NoReturn, ParamSpec

import pandas as pd

from ..aliases import Columns
from ..core.analyses import Analysable, DomainChoice
from ..designs.state import DesignState
from ..errors import NoSuchMethod, SurveyError, choice, listing, refuse, require
from ..inputs.domains import read_keys
from ..inputs.table import as_list
from .descriptive import DescriptiveMethods
from .diagnostics import DiagnosticMethods
from .hints import Hints
from .inequality_methods import InequalityMethods
from .joint_methods import JointMethods, OwnStatisticMethod
from .model_methods import ModelMethods

Arguments = ParamSpec("Arguments")

_ALWAYS = {
    "observed": (True, "For empty cells too, use crosstab()."),
    "sort": (True, "Sort the result as you wish."),
    "dropna": (False, "Leave out the rows without a label by query() and .notna()."),
    "as_index": (False, "Call set_index() on the result."),
}


def check_pandas_options(options: dict[str, Any]) -> None:
    """Refuse an option of pandas' `groupby` that asks for something that a design never does."""
    for name, value in options.items():
        always, remedy = _ALWAYS[choice("groupby's option", name, list(_ALWAYS))]
        if value != always:
            raise SurveyError(f"A design's groupby() always has {name}={always}. {remedy}")


def checked_groups(state: DesignState, by: Any, options: dict[str, Any]) -> Any:
    """Check the arguments of `groupby`, and give a `by` that the caller can no longer change."""
    require("groupby()", by=by)
    check_pandas_options(options)
    for each in by if isinstance(by, list) else [by]:
        if isinstance(each, str):
            state.table.column(each)  # so that a misspelt name shows at once
    return copy.copy(by) if isinstance(by, list | dict | pd.Series) else by


class EstimatingMethods(
    DescriptiveMethods, InequalityMethods, OwnStatisticMethod, JointMethods, ModelMethods
):
    """Every method that estimates or tests, and takes `by`."""


class Grouped(Analysable):
    """An object whose `by` and `margins` were given to `groupby`."""

    __slots__ = ()
    _by: Any
    _margins: Any

    def _domains(self, by: Any, where: Any, margins: Any) -> DomainChoice:
        refuse("A design that is already grouped", by=by)
        return DomainChoice(self._by, where, self._margins if margins is False else margins)


@dataclass(frozen=True, eq=False, repr=False)
class GroupedDesign(Grouped, EstimatingMethods, DiagnosticMethods, Hints):
    """What `Design.groupby` returns. It has every estimating method, with `by` already given.

    Examples
    --------
    >>> import pandas_twophase as tp
    >>> groups = tp.example_design().groupby("region")
    >>> groups["wages"].mean().equals(groups.mean("wages"))
    True
    """

    _state: DesignState
    _by: Any
    _margins: Any

    def __getitem__(self, columns: Columns) -> Selection:
        for name in self._state.table.names(columns):
            self._state.table.check(name)
        return Selection(self, columns)

    def __repr__(self) -> str:
        keys = read_keys(self._state.table, self._by)
        return (
            f"{self._state.sampling_design.title}, grouped by {listing(key.name for key in keys)}"
        )


def _of_selection(
    method: Callable[Concatenate[Any, Any, Arguments], pd.DataFrame],
) -> Callable[Concatenate[Selection, Arguments], pd.DataFrame]:
    """Make a method whose first argument, the outcome, is the columns that were selected."""

    def selected(
        self: Selection, /, *args: Arguments.args, **options: Arguments.kwargs
    ) -> pd.DataFrame:
        return getattr(self._grouped, method.__name__)(self._columns, *args, **options)

    selected.__name__, selected.__doc__ = method.__name__, method.__doc__
    return selected


@dataclass(frozen=True, eq=False)
class Selection:
    """Groups and their outcome, as in ``design.groupby("region")["wages"].mean()``."""

    _grouped: JointMethods
    _columns: Any

    total = _of_selection(DescriptiveMethods.total)
    sum = _of_selection(DescriptiveMethods.sum)
    mean = _of_selection(DescriptiveMethods.mean)
    ratio = _of_selection(DescriptiveMethods.ratio)
    proportion = _of_selection(DescriptiveMethods.proportion)
    quantile = _of_selection(DescriptiveMethods.quantile)
    median = _of_selection(DescriptiveMethods.median)
    var = _of_selection(DescriptiveMethods.var)
    std = _of_selection(DescriptiveMethods.std)
    corr = _of_selection(DescriptiveMethods.corr)
    gini = _of_selection(InequalityMethods.gini)
    poverty = _of_selection(InequalityMethods.poverty)
    income_share = _of_selection(InequalityMethods.income_share)
    ranktest = _of_selection(ModelMethods.ranktest)
    survival = _of_selection(ModelMethods.survival)

    def count(self, **options: Any) -> pd.DataFrame:
        """Count the rows in which the columns have a value."""
        return self._grouped.agg(**options, count=(self._columns, "count")).drop(columns="name")

    def agg(self, statistics: str | Sequence[str] = (), **options: Any) -> pd.DataFrame:
        """Estimate a statistic of the columns, a list of them, or named ones: ``pay="mean"``."""
        own = inspect.signature(JointMethods.agg).parameters
        others = {name: options.pop(name) for name in list(options) if name not in own}
        named: dict[str, Any] = {name: (self._columns, each) for name, each in others.items()}
        if statistics:  # the other keywords are then the statistics' arguments, as in pandas
            named = {name: (self._columns, name, others) for name in as_list(statistics)}
        return self._grouped.agg(**options, **named)

    if not TYPE_CHECKING:  # a type checker would take this to allow any name

        def __getattr__(self, name: str) -> NoReturn:
            own = [each for each in vars(Selection) if not each.startswith("_")]
            raise NoSuchMethod(
                f"Selected columns have only {listing(own, most=20)}. Call {name} on the groups "
                "themselves."
            )
