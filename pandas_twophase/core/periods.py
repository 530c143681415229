"""Carrying out an analysis in each period of a continuing survey, and comparing the periods."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from ..arrays import per_group
from ..designs.state import DesignState
from ..errors import SurveyError, collect_warnings, listing, warn
from ..inputs.columns import LabelIndex
from ..inputs.domains import GroupLevels
from ..resources import tracked
from ..results import EstimateLabels
from ..variance.estimate import CovarianceTable, Estimate, EstimateTable
from .alignment import Alignment, Ranks, merged_keys
from .analyses import Analyser, Derivation, DomainChoice, DomainReader, Estimation, Testing
from .changes import PeriodEstimate, SharedUnits, change
from .path import SampleAnalyser
from .requests import Request
from .tests import TestTable

Item = TypeVar("Item")
Result = TypeVar("Result")
Pairs = list[tuple[int, int]]  # each baseline period, with the period that is compared with it


def in_each_period(
    periods: Sequence[Any], items: Sequence[Item], call: Callable[[Item], Result]
) -> list[Result]:
    """Call a function for each period. A warning or an error says which periods it is about."""
    found = []
    warned: dict[str, list[Any]] = {}
    for period, item in tracked(list(zip(periods, items, strict=True)), "Periods"):
        try:
            with collect_warnings() as messages:
                found.append(call(item))
        except SurveyError as error:
            raise SurveyError(f"In period {period!r}: {error}") from error
        for message in dict.fromkeys(messages):
            warned.setdefault(message, []).append(period)
    for message, which in warned.items():
        warn(f"In period{'s' * (len(which) > 1)} {listing(which)}: {message}")
    return found


class PeriodsAnalyser(Analyser):
    def __init__(self, name: Any, states: Mapping[Any, DesignState], units: SharedUnits) -> None:
        self._key = GroupLevels(name, list(states), pd.Series(list(states)))
        self._analysers, self._units = [SampleAnalyser(each) for each in states.values()], units

    def reader(self, domains: DomainChoice) -> DomainReader:
        return self._analysers[0].reader(domains)

    def covariance(self, analysis: Estimation) -> CovarianceTable:
        raise SurveyError(
            "Periods give no covariance matrix. Use versus= for a change between them, or call "
            "covariance() on one design of .designs."
        )

    def tests(self, analysis: Testing) -> TestTable:
        tables = in_each_period(
            self._key.levels, self._analysers, lambda each: each.tests(analysis)
        )
        keys, ranks = self._keys(tables)
        results = [
            replace(
                each,
                groups={
                    self._key.name: place,
                    **{n: int(own[n][r]) for n, r in each.groups.items()},
                },
            )
            for place, (table, own) in enumerate(zip(tables, ranks, strict=True))
            for each in table.results
        ]
        return replace(tables[0], keys=keys, results=results)

    def estimates(
        self, analysis: Estimation, versus: Any = None, contrast: str = "difference"
    ) -> EstimateTable:
        """Estimate in each period, and then the changes that were asked for.

        `versus` and `contrast` are for an analysis whose requests do not hold their own.
        """
        if isinstance(analysis, Derivation) or not analysis.requests:
            return self._estimates(analysis, self._pairs(versus), contrast)
        # The requests that make the same comparison are estimated together.
        alike: dict[tuple[Any, str], list[Request]] = {}
        for request in analysis.requests:
            pairs = self._pairs(request.versus)
            own = replace(request, versus=None, contrast="difference") if pairs else request
            alike.setdefault((tuple(pairs), request.contrast), []).append(own)
        tables = [
            self._estimates(replace(analysis, requests=requests), list(pairs), contrast)
            for (pairs, contrast), requests in alike.items()
        ]
        return replace(tables[0], estimates=[each for table in tables for each in table.estimates])

    def _pairs(self, versus: Any) -> Pairs:
        """Read `versus`. A mapping of other columns compares groups within each period instead."""
        name, periods = self._key.name, self._key.levels
        if isinstance(versus, Mapping) and name in versus:
            if len(versus) > 1:
                raise SurveyError(
                    f"versus= compares either periods or groups. Give it {name!r} alone."
                )
            versus = versus[name]
        if versus is None or isinstance(versus, Mapping):
            return []
        baseline = LabelIndex(periods, "the periods").find([versus])[0]
        if baseline < 0 and isinstance(versus, str) and versus == "previous":
            return [(place - 1, place) for place in range(1, len(periods))]
        if baseline < 0:
            raise SurveyError(
                f"versus={versus!r} is not a period. Choose from {listing(periods, most=12)} and "
                "'previous'. To compare groups within each period, give a mapping such as "
                "versus={'region': 'North'}."
            )
        return [(baseline, place) for place in range(len(periods)) if place != baseline]

    def _keys(
        self, tables: Sequence[EstimateTable | TestTable]
    ) -> tuple[list[GroupLevels], list[Ranks]]:
        keys, ranks = merged_keys([table.keys for table in tables])
        if any(key.name == self._key.name for key in keys):
            raise SurveyError(
                f"Every result is already by {self._key.name!r}. Leave it out of by=, or give "
                "Periods another name=."
            )
        return [self._key, *keys], ranks

    def _estimates(self, analysis: Estimation, pairs: Pairs, contrast: str) -> EstimateTable:
        periods = self._key.levels
        tables = in_each_period(periods, self._analysers, lambda each: each.estimates(analysis))
        keys, ranks = self._keys(tables)
        found: list[list[Estimate]] = []
        if not pairs:
            for place, (table, own) in enumerate(zip(tables, ranks, strict=True)):
                for by_method in table.estimates:
                    labels = self._in_period(_ranked(by_method[0].labels, own), place)
                    found.append([replace(each, labels=labels) for each in by_method])
            return EstimateTable(keys, found, tables[0].margins)

        if "replicates" in self._analysers[0].state.sampling_design.declared:
            warn(
                "Replicate columns do not show which PSUs the periods share, so the se of a change "
                "allows only for their common units. If the PSUs were kept, it may be too large or "
                "too small. Stack the periods with their columns, and use versus= on one design."
            )
        estimators = [
            each.reader(analysis.domains).estimators(analysis.options) for each in self._analysers
        ]
        for statistic in zip(*(table.estimates for table in tables), strict=True):
            in_periods = [
                [
                    PeriodEstimate(
                        place, self._analysers[place].state, estimator, each, self._units
                    )
                    for estimator, each in zip(estimators[place], by_method, strict=True)
                ]
                for place, by_method in enumerate(statistic)
            ]
            for first, second in tracked(pairs, "Changes"):
                found.append(self._changes(in_periods[first], in_periods[second], ranks, contrast))
        return EstimateTable(keys, found, tables[0].margins)

    def _changes(
        self,
        before: list[PeriodEstimate],
        after: list[PeriodEstimate],
        ranks: list[Ranks],
        contrast: str,
    ) -> list[Estimate]:
        """Compare two periods under each method."""
        first, second = before[0], after[0]
        if first.estimate.interval == "beta":
            raise SurveyError(
                f"interval='beta' is for a proportion, not a {contrast}. Leave it out with versus=."
            )
        # The later period comes first, so that its labels are the ones that are shown.
        lined_up = Alignment.of(
            [second.estimate.labels, first.estimate.labels],
            [ranks[second.place], ranks[first.place]],
        )
        later, earlier = (
            (
                per_group(np.arange(len(components)), components, lined_up.shape[0], -1),
                per_group(np.arange(len(domains)), domains, lined_up.shape[1], -1),
            )
            for components, domains in zip(lined_up.components, lined_up.domains, strict=True)
        )
        baseline, labels = (
            self._key.levels[first.place],
            self._in_period(lined_up.labels, second.place),
        )
        if lacking := np.count_nonzero(~(lined_up.present(0) & lined_up.present(1))):
            warn(
                f"{lacking:,} of the changes from {baseline!r} to "
                f"{self._key.levels[second.place]!r} are NaN, because one period's sample has no "
                "such group or level. Merge it with another."
            )
        labels = replace(
            labels,
            statistic=f"{labels.statistic}_{contrast}",
            trailing={
                **{k: v for k, v in labels.trailing.items() if k == "name"},
                "baseline": baseline,
            },
        )
        return [
            change(pair, (earlier, later), labels, contrast, self._units)
            for pair in zip(before, after, strict=True)
        ]

    def _in_period(self, labels: EstimateLabels, place: int) -> EstimateLabels:
        return replace(
            labels, groups={self._key.name: np.full(labels.domains, place), **labels.groups}
        )


def _ranked(labels: EstimateLabels, ranks: Ranks) -> EstimateLabels:
    """Number one period's groups as all the periods' are numbered."""
    return replace(
        labels,
        groups={name: ranks[name][rank] for name, rank in labels.groups.items()},
        cells={name: ranks[name][rank] for name, rank in labels.cells.items()},
    )
