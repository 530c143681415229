"""From what a call needs to its table: one pass over the partitions, or two with quantiles.

The passes leave stand-in rows, which are then analysed in memory. Each statistic of a call may have
its own sample of them.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from ..api.design import Design
from ..core.analyses import Analyser, DomainChoice, DomainReader, Estimation, Testing
from ..core.path import SampleAnalyser
from ..core.ranks import RankTest
from ..core.requests import Request
from ..core.tests import TestTable
from ..designs.state import DesignState
from ..errors import SurveyError, collect_warnings, warn
from ..inputs.codebook import Codebook
from ..inputs.conditions import Condition
from ..inputs.table import Table
from ..variance.estimate import CovarianceTable, EstimateTable
from .brackets import Brackets, Sketching
from .cells import Condensing, StandIns
from .dask_ordinary import DaskOrdinary
from .dask_published import DaskReplicated, FullWeight
from .needs import IN_MEMORY, QUANTILES, RequiredSums
from .notes import Notes
from .passes import Failure, Reduction, limit, run
from .source import DaskSource

_SIZE = "_weighted_by"
# How far a bracket first reaches, in the standard errors of a sample without clusters. An interval
# takes two of its own, and the furthest of many half samples three. The rest is for the design
# effect, which may be large where there are PSUs. Rows that bring replicate columns are dear.
_REACH, _REACH_OF_PSUS, _REACH_OF_HALVES = 4.0, 12.0, 7.0
_WIDER = 4  # times, where that was not enough
_ATTEMPTS = 10  # by when a bracket holds every row of any file
_SAME = 1e-9  # relative: what summing in another order may move an error by

Result = TypeVar("Result")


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


Samples = Mapping[Any, StandInSample | Failure]


@dataclass(frozen=True, eq=False)
class DaskState:
    """All that a design on Dask holds."""

    source: DaskSource
    declared: DaskOrdinary | DaskReplicated
    conditions: tuple[Any, ...] = ()  # the names of their masks
    settings: tuple[tuple[str, dict[str, Any]], ...] = ()  # calls that are made on each sample
    told: set[str] = field(default_factory=set)  # warnings about the declaration, given once
    codebook: Codebook = Codebook()

    def settled(self, design: Design) -> Design:
        design = Design(replace(design._state, codebook=self.codebook))
        for call, options in self.settings:
            design = getattr(design, call)(**options)
        return design

    def report(self, facts: Any, notes: Notes) -> None:
        with collect_warnings() as messages:
            self.declared.check(facts)
        self.tell(messages)
        notes.report()

    def tell(self, messages: list[str]) -> None:
        for message in messages:
            if message not in self.told:
                warn(message)
                self.told.add(message)


def answer(
    lazy: DaskState, needs: Mapping[Any, RequiredSums], call: Callable[..., Result]
) -> Result:
    """Condense the file once for each of `needs`, and give `call(samples, notes)`."""
    declared, most = lazy.declared, limit()

    def condensing(each: RequiredSums, brackets: Any = ()) -> Condensing:
        keeps_rows = declared.methods == ("restratified",)
        labels = declared.labels
        return Condensing(each, labels, declared.each_row_a_psu, most, brackets, keeps_rows)

    plain = {name: condensing(each) for name, each in needs.items() if not each.ranked}
    later = {name: each for name, each in needs.items() if each.ranked}
    ranked = [one for each in later.values() for one in each.ranked]
    first: list[Reduction] = [*plain.values(), *(Sketching(each, most) for each in ranked)]
    light = isinstance(declared, DaskReplicated) and not plain
    reader = FullWeight([declared.weight]) if light else declared
    facts, notes, found = run(lazy.source, reader, first, _columns(needs))
    if all(each is None for each in found):  # no row has weight, which the declaration explains
        with collect_warnings():
            declared.check(run(lazy.source, declared, [], [])[0])
    done = _stand_ins(plain, found)
    sketches = dict(zip(ranked, found[len(plain) :], strict=True))
    for name, each in list(later.items()):
        if failed := [sketches[one] for one in each.ranked if isinstance(sketches[one], Failure)]:
            done[name] = failed[0].throw() if light else failed[0]
            del later[name]

    reach = _REACH_OF_HALVES if declared.methods[0] in ("bhs", "fay") else _REACH
    if isinstance(declared, DaskOrdinary) and not declared.each_row_a_psu:
        reach = _REACH_OF_PSUS
    for attempt in range(_ATTEMPTS):
        second = {
            name: condensing(each, [Brackets.around(r, sketches[r], reach) for r in each.ranked])
            for name, each in later.items()
        }
        if second:
            facts, again, found = run(lazy.source, declared, list(second.values()), _columns(later))
            notes = again if light else notes
            done.update(_stand_ins(second, found))
        if not attempt:
            lazy.report(facts, notes)
        states = {name: _state(lazy, each, facts) for name, each in done.items()}
        if (result := _between_ends(done, states, partial(call, notes=notes))) is not None:
            return result
        reach *= _WIDER
    raise SurveyError(f"No bracket holds these quantiles, so they cannot be exact. {IN_MEMORY}")


def _columns(needs: Mapping[Any, RequiredSums]) -> list[Any]:
    return [name for each in needs.values() for name in each.columns]


def _stand_ins(ways: dict[Any, Condensing], found: list[Any]) -> dict[Any, StandIns | Failure]:
    return {
        name: cells if isinstance(cells, Failure) else way.stand_ins(cells)
        for (name, way), cells in zip(ways.items(), found, strict=False)
    }


def _state(lazy: DaskState, found: StandIns | Failure, facts: Any) -> Any:
    if isinstance(found, Failure):
        return found
    with collect_warnings() as messages:
        sampling_design = lazy.declared.sampling_design(found, facts)
        state = DesignState(sampling_design, sampling_design.table, defaults=lazy.declared.defaults)
        state = lazy.settled(Design(state))._state
    lazy.tell(messages)
    masks = (sampling_design.table.data[name].to_numpy(bool) for name in lazy.conditions)
    return replace(state, conditions=tuple(Condition(mask, None) for mask in masks))


def _between_ends(
    done: dict[Any, StandIns | Failure],
    states: dict[Any, Any],
    call: Callable[[Samples], Result],
) -> Result | None:
    """Give the result, or None if it depends on how the rows outside the brackets are spread.

    A quantile rises with every value. So where it is the same with those rows at their cells'
    least values as at their greatest, it is exact.
    """

    def at(end: int) -> tuple[Result, list[str]]:
        samples = {
            name: each
            if isinstance(each, Failure)
            else StandInSample(states[name], {key: ends[end] for key, ends in each.ranked.items()})
            for name, each in done.items()
        }
        with collect_warnings() as messages:
            return call(samples), messages

    ranges = [r for e in done.values() if isinstance(e, StandIns) for r in e.ranked.values()]
    result, messages = at(0)
    if any((low < high).any() for low, high in ranges):
        other, theirs = at(1)
        if theirs != messages or not _agree(result, other):
            return None
    for message in messages:
        warn(message)
    return result


def _agree(*results: Any) -> bool:
    """Tell whether two results would show the user the same figures."""
    one, other = (each if isinstance(each, pd.DataFrame) else each.to_frame() for each in results)
    if "estimate" in one and not one[["estimate"]].equals(other[["estimate"]]):
        return False
    first, second = (each.select_dtypes(float).to_numpy(float) for each in (one, other))
    return np.allclose(first, second, rtol=_SAME, atol=0, equal_nan=True)
