"""Analysing the stand-ins in memory. Each statistic of a call may have its own sample of them."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from ..core.analyses import Analyser, DomainChoice, DomainReader, Estimation, Testing
from ..core.path import SampleAnalyser
from ..core.ranks import RankTest
from ..core.requests import Request
from ..core.tests import TestTable
from ..designs.state import DesignState
from ..errors import SurveyError
from ..inputs.table import Table
from ..variance.estimate import CovarianceTable, EstimateTable
from .needs import IN_MEMORY, QUANTILES

_SIZE = "_weighted_by"


@dataclass(frozen=True, eq=False)
class StandInSample:
    state: DesignState
    # For each request and column whose quantiles are wanted, the stand-ins' values.
    ranked: dict[tuple[Any, Any], Any]

    def reading(self, request: Request) -> Request:
        """Let a quantile read its own values, since other statistics may need nodes there."""
        if request.statistic not in QUANTILES:
            return request
        data, options = self.state.table.data.copy(deep=False), dict(request.arguments)
        if options.get("weighted_by") is not None:
            data[_SIZE], options["weighted_by"] = data[options["weighted_by"]], _SIZE
        for (name, column), values in self.ranked.items():
            if name == request.name:
                data[column] = values
        own = Request.of(request.statistic, options.pop("y"), **options)
        table = Table(data, "sample", condensed=self.state.table.condensed)
        return replace(request, build=lambda _, *rest: own.build(table, *rest))


class StandInAnalyser(Analyser):
    """Sends each request to the sample that `route` names. Anything else goes to the first."""

    def __init__(
        self, samples: Mapping[Any, StandInSample], route: Callable[[Request], Any]
    ) -> None:
        self._samples, self._route = samples, route
        self._analysers = {name: SampleAnalyser(each.state) for name, each in samples.items()}
        self._first = next(iter(self._analysers.values()))

    def reader(self, domains: DomainChoice) -> DomainReader:
        return self._first.reader(domains)

    def tests(self, analysis: Testing) -> TestTable:
        if isinstance(analysis, RankTest):
            raise SurveyError(f"The rank test of a median needs the rows. {IN_MEMORY}")
        return self._first.tests(analysis)

    def covariance(self, analysis: Estimation) -> CovarianceTable:
        return self._first.covariance(self._part(analysis, next(iter(self._samples))))

    def estimates(self, analysis: Estimation) -> EstimateTable:
        names = dict.fromkeys(map(self._route, analysis.requests)) or self._samples
        tables = [self._analysers[name].estimates(self._part(analysis, name)) for name in names]
        # Every sample has all of the file's labels, so their keys rank the groups alike.
        return replace(tables[0], estimates=[each for table in tables for each in table.estimates])

    def _part(self, analysis: Estimation, name: Any) -> Estimation:
        own = [each for each in analysis.requests if self._route(each) == name]
        return replace(analysis, requests=[self._samples[name].reading(each) for each in own])
