"""What the PPS design can know about a call's domains, beyond which sampled rows they hold."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from ...arrays import Codes, is_constant, per_group
from ...errors import listing, warn
from ...estimators.base import Term
from ...inputs.conditions import Condition, LevelTest
from ...inputs.domains import Domains
from ...inputs.labels import LabelIndex
from ...inputs.query import Query
from ...inputs.table import as_list
from ..base import Call
from .frame.first_phase import FirstPhase
from .frame.frame import Frame, FrameModel
from .frame.layout import Names
from .reading import PpsReading


@dataclass(frozen=True)
class DomainRule:
    """The declared columns that decide a row's domain, and the tests that are made on them."""

    columns: set[Any]
    by: tuple[Any, ...]
    tests: tuple[Query | LevelTest, ...]


@dataclass(frozen=True, eq=False)
class FrameDomains:
    """The frame cut into parts, each of which lies in one domain of every set of domains."""

    of_units: Codes  # the part of each sampled unit
    domains: dict[Domains, Codes]  # for each set, the domain of each part
    first_phase: Callable[[int], FirstPhase]

    def domain_of(self, term: Term) -> Codes:
        return self.domains[term.domains]


class PpsDomains:
    def __init__(self, call: Call, reading: PpsReading, names: Names, frame: Frame | None) -> None:
        self._call, self._reading, self._names, self._frame = call, reading, names, frame
        self.rule, self.of_areas = cache(self._rule), cache(self._of_areas)
        self.in_frame = cache(self._in_frame)

    def _rule(self, domains: Domains) -> DomainRule | None:
        """Find how domains are decided, unless anything but declared columns plays a part."""
        columns, tests = set(domains.labels), []
        for condition in domains.conditions:
            test = condition.query or self._explain(condition)
            if test is None or not test.row_by_row:
                return None
            columns.update(test.columns(self._call.table))
            tests.append(test)
        if columns & self._call.assigned:
            return None
        return DomainRule(columns, tuple(domains.labels), tuple(tests))

    def _explain(self, condition: Condition) -> LevelTest | None:
        """Recognise a mask such as ``sample.region == "North"``, so that it equals `by=`."""
        table, frame, names = self._call.table, self._frame, self._names
        shared = as_list(names.area) if frame is None else filter(frame.describes, table.data)
        for test in LevelTest.matching(condition.mask, table, shared):
            if len(test.levels) == 1 and test.column != names.size or frame is None:
                return test
            # Otherwise the mask does not say what it would do with levels that were not sampled.
            if frame.table.labels(test.column).count == table.labels(test.column).count:
                return test
        return None

    def _of_areas(self, domains: Domains) -> Codes | None:
        """Give the areas' domains if no area is split by them. A sample alone cannot show that."""
        frame, sample, rule = self._frame, self._reading.sample, self.rule(domains)
        areas = len(sample.psu_prob)
        if rule is None or not rule.columns or not is_constant(domains.codes, sample.area, areas):
            return None
        others = rule.columns - set(as_list(self._names.area))
        if not all(frame and frame.fixed_in_areas(column) for column in others):
            return None
        return per_group(domains.codes, sample.area, areas, -1)

    def _in_frame(self, model: FrameModel, *sets: Domains) -> FrameDomains | None:
        """Find sets of domains in the frame, if it has their columns and is needed."""
        frame, rules = self._frame, [rule for each in sets if (rule := self.rule(each))]
        assert frame is not None
        columns = set().union(*(rule.columns for rule in rules))
        # For whole industries the indicator gives (19) exactly, with no second reading.
        needless = columns <= set(as_list(self._names.industry))
        if needless or len(rules) < len(sets) or not all(map(frame.describes, columns)):
            return None
        sums = frame.sums(model, tuple((rule.by, rule.tests) for rule in rules))
        domains, matched = {}, True
        for each, levels, in_frame in zip(sets, sums.levels, sums.domains, strict=True):
            place = LabelIndex(levels, "the frame").find(each.levels)
            matched &= len(set(place)) == len(place)
            domains[each] = per_group(np.arange(each.count), place, len(levels) + 2, each.count)[
                in_frame
            ]

        keys = pd.MultiIndex.from_arrays(list(domains.values()))
        first = np.flatnonzero(~keys.duplicated())
        found = keys[first].get_indexer(pd.MultiIndex.from_arrays([each.codes for each in sets]))
        of_units = np.append(first, -1)[found]
        counted = np.any([each.codes < each.count for each in sets], axis=0)
        short = counted & sums.lacks(of_units, self._reading.cell)
        if matched and not short.any():
            return FrameDomains(of_units, domains, sums.first_phase)
        named = np.setdiff1d(sets[0].codes[short], [sets[0].count])
        warn(
            f"The frame's {listing(columns)} does not agree with the sample's: it has too few "
            f"units in {sets[0].name(named)}. The frame is not used for these domains. Code the "
            "column alike in both, or drop it from the frame."
        )
        return None
