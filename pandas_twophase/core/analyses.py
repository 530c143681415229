"""What a call asks for, the reading of its domains, and the interface of whatever answers it.

A public method of an `Analysable` only checks its arguments and describes an analysis: an
`Estimation` or a `Testing`. An `Analyser` carries that out: on one sample, on every imputed copy of
it, on several periods, or on a Dask DataFrame. In each sample, a `DomainReader` reads the groups
and the condition, and builds the statistics on those domains.
"""

from __future__ import annotations

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..checks.estimates import check_groups
from ..designs.state import DesignState
from ..errors import SurveyError, listing
from ..inputs.conditions import Condition
from ..inputs.domains import Domains, Key, domains_of, read_keys
from ..inputs.table import as_list
from ..resources import reserve
from ..statistics.combinations import Derived
from ..statistics.contrasts import compared_with
from ..statistics.statistic import Statistic
from ..variance.estimate import CovarianceTable, EstimateTable
from ..variance.estimator import InferenceOptions, VarianceEstimator
from .requests import Request
from .tests import TestResult, TestTable

_FOR_EACH_MARGIN = 20_000  # numbers, which stand for the fixed cost of estimating on any rows


@dataclass(frozen=True, eq=False)
class DomainChoice:
    """The arguments of a call that say for which parts of the population it estimates."""

    by: Any = None
    where: Any = None
    margins: Any = False


class DomainReader:
    """The domains of one call. Its keys and conditions are read once, whatever is estimated."""

    def __init__(self, state: DesignState, chosen: DomainChoice) -> None:
        self.state, self.keys = state, read_keys(state.table, chosen.by)
        is_switch = isinstance(chosen.margins, bool | np.bool_)
        self.margins = bool(chosen.margins) if is_switch else True
        # The keys that a margin may add up over, where that is not all of them.
        self._summed = None if is_switch else state.table.names(chosen.margins)
        self._conditions = (*state.conditions, *self._read(chosen.where))
        self._further: dict[Any, tuple[Condition, ...]] = {}
        self._domains: dict[Any, Domains] = {}
        self._first: dict[str, VarianceEstimator] = {}  # of each method

    def _read(self, where: Any) -> tuple[Condition, ...]:
        return () if where is None else (Condition.read(where, self.state.table),)

    def subsets(self, keys: Sequence[Key] | None = None) -> list[tuple[Key, ...]]:
        """List the sets of keys to estimate by: all of them, and with margins every subset."""
        keys = self.keys if keys is None else keys
        if self.margins and not keys:
            raise SurveyError(
                "margins=True adds rows for all groups together. Add by=, or leave it out."
            )
        names = [key.name for key in keys]
        if self._summed is not None and not (self._summed and set(self._summed) <= set(names)):
            raise SurveyError(
                f"margins={self._summed!r} must be True, False or some of the by= columns, "
                f"{listing(names) or 'of which there are none'}."
            )
        summed = [key for key in keys if self.margins and key.name in (self._summed or names)]
        reserve(
            f"The margins of {len(summed)} columns",
            2 ** len(summed) - 1,
            len(self.state.table) + _FOR_EACH_MARGIN,
            f"Name the ones that you need, as in margins={names[:1]!r}.",
        )
        dropped = (
            c for size in range(len(summed) + 1) for c in itertools.combinations(summed, size)
        )
        return [tuple(key for key in keys if key not in each) for each in dropped]

    def domains(self, keys: tuple[Key, ...], request: Request | None = None) -> Domains:
        """Give the domains of some keys. Requests with the same query, or none, share theirs."""
        where = request and request.where
        label = where if isinstance(where, str | None) else request
        if label not in self._further:
            self._further[label] = self._read(where)
        if (keys, label) not in self._domains:
            conditions = (*self._conditions, *self._further[label])
            found = domains_of(keys, conditions, len(self.state.table))
            check_groups(self.state, keys, conditions)
            self._domains[keys, label] = replace(found, stands_for=self.state.table.stands_for)
        return self._domains[keys, label]

    def statistic(self, request: Request, keys: tuple[Key, ...]) -> Statistic | None:
        """Build a statistic. A margin that has lost the column that `versus` compares has none."""
        versus = request.versus
        if versus is not None and self.margins and self.keys:
            if not isinstance(versus, Mapping) and len(as_list(versus)) == len(self.keys):
                versus = dict(zip((key.name for key in self.keys), as_list(versus), strict=True))
            lost = {key.name for key in self.keys if key not in keys}
            if lost and (not isinstance(versus, Mapping) or lost & set(versus)):
                return None
        statistic = request.build(self.state.table, self.state.weights, self.domains(keys, request))
        if versus is not None:
            statistic = compared_with(statistic, versus, request.contrast)
        if request.name is not None:
            statistic.trailing["name"] = request.name
        return statistic

    def estimators(self, options: InferenceOptions) -> list[VarianceEstimator]:
        """Give the call's variance methods. They remember what they learnt of these domains."""
        estimators = self.state.estimators(options)
        for estimator in estimators:
            estimator.follow(self._first.setdefault(estimator.name, estimator))
        return estimators


@dataclass(frozen=True, eq=False)
class Estimation:
    """Some statistics, in some domains, under some variance methods."""

    requests: Sequence[Request]
    domains: DomainChoice
    options: InferenceOptions

    def statistics(self, reader: DomainReader) -> tuple[list[Key], list[Statistic]]:
        """Read the columns and estimate. This also gives the keys that label the result."""
        built = [
            reader.statistic(request, keys)
            for keys in reader.subsets()
            for request in self.requests
        ]
        statistics = [each for each in built if each is not None]
        # A statistic may add keys of its own, as predictive margins do.
        keys = {key.name: key for key in reader.keys}
        keys |= {k.name: k for each in statistics for k in each.domains.ranks if k.name not in keys}
        return list(keys.values()), statistics


@dataclass(frozen=True, eq=False)
class Derivation(Estimation):
    """A smooth function of the named statistics."""

    function: Callable[..., Any]

    def __post_init__(self) -> None:
        if compared := [each.name for each in self.requests if each.versus is not None]:
            raise SurveyError(
                f"derive() cannot use 'versus' in {listing(compared)}. Name both sides, each with "
                "its own 'where'."
            )

    def statistics(self, reader: DomainReader) -> tuple[list[Key], list[Statistic]]:
        statistics: list[Statistic] = []
        for keys in reader.subsets():
            parts = {str(each.name): reader.statistic(each, keys) for each in self.requests}
            named = {name: part for name, part in parts.items() if part is not None}
            statistics.append(Derived(self.function, named, reader.domains(keys)))
        return reader.keys, statistics


# Tests a hypothesis under one variance method, in each domain of some keys.
Test = Callable[[VarianceEstimator, tuple[Key, ...]], list[TestResult]]


@dataclass(frozen=True, eq=False)
class Testing(ABC):
    """A hypothesis, to be tested in some domains under some variance methods."""

    domains: DomainChoice
    options: InferenceOptions

    has_terms = False  # each test is of one term of a model

    @abstractmethod
    def read(self, reader: DomainReader) -> Test:
        """Read the columns, and give the function that tests."""


class Analyser(ABC):
    """Carries out analyses on some data. It lives for one call, and may remember what it read."""

    @abstractmethod
    def estimates(self, analysis: Estimation) -> EstimateTable:
        """Give the estimates with their variances and intervals."""

    @abstractmethod
    def tests(self, analysis: Testing) -> TestTable:
        """Test a hypothesis."""

    @abstractmethod
    def covariance(self, analysis: Estimation) -> CovarianceTable:
        """Give the covariance matrix of all the estimates."""

    @abstractmethod
    def reader(self, domains: DomainChoice) -> DomainReader:
        """Give the reader of some domains. Where there are several samples, it is the first's."""


class Analysable(ABC):
    """An object with estimating methods. A subclass says only which data the methods work on."""

    __slots__ = ()

    @abstractmethod
    def _analyser(self) -> Analyser:
        """Give the `Analyser` that carries out this object's analyses."""

    def _domains(self, by: Any, where: Any, margins: Any) -> DomainChoice:
        """Gather the arguments that choose domains. An object that is grouped adds its own."""
        return DomainChoice(by, where, margins)

    def _table(
        self, request: Request, domains: DomainChoice, options: InferenceOptions
    ) -> pd.DataFrame:
        """Estimate one statistic, and make its table."""
        return self._analyser().estimates(Estimation([request], domains, options)).to_frame()
