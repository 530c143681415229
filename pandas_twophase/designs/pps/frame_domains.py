"""The matching of a call's domains to the frame, and to regions of whole areas.

A domain that is defined by declared columns can be found among the frame's units too. The variance
methods can then use the domain's population units, and not only its sampled rows.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from ...arrays import Codes, is_constant, per_group
from ...errors import collect_warnings, listing, warn
from ...inputs.columns import LabelIndex
from ...inputs.conditions import Condition, LevelTest
from ...inputs.domains import Domains, read_domains
from ...inputs.query import Query
from ...inputs.table import as_list
from ...statistics.statistic import Summand
from ..sampling_design import CallContext
from .area_ratios import Regions
from .frame import Frame, FrameModel
from .frame_layout import FrameColumns, PsuSums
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
    first_phase: Callable[[int], PsuSums]

    def domain_of(self, term: Summand) -> Codes:
        """Give each part's domain, among the domains of one term."""
        return self.domains[term.domains]


class PpsDomains:
    """What the design and its frame know of one call's domains.

    `rule`, `regions` and `in_frame` are cached forms of the private methods with those names.
    """

    def __init__(
        self, call: CallContext, reading: PpsReading, names: FrameColumns, frame: Frame | None
    ) -> None:
        self._call, self._reading, self._names, self._frame = call, reading, names, frame
        self.rule, self.regions = cache(self._rule), cache(self._regions)
        self.in_frame = cache(self._in_frame)

    def _rule(self, domains: Domains) -> DomainRule | None:
        """Give the rule that defines the domains, or None unless it uses only declared columns."""
        columns, tests = set(domains.by), []
        for condition in domains.conditions:
            test = condition.query or self._explain(condition)
            if test is None or not test.row_by_row:
                return None
            columns.update(test.columns(self._call.table))
            tests.append(test)
        if columns & self._call.assigned or not all(key.declared for key in domains.ranks):
            return None
        return DomainRule(columns, tuple(domains.by), tuple(tests))

    def are_industries(self, domains: Domains) -> bool:
        """Tell whether the domains are the whole sample or whole industries, as the paper's are."""
        with collect_warnings():  # a mask is warned of only where the frame is needed
            rule = self._rule(domains)
        return rule is not None and rule.columns <= set(as_list(self._names.industry))

    def _explain(self, condition: Condition) -> LevelTest | None:
        """Recognise a mask such as ``sample.region == "North"`` as a test of one column's levels.

        The mask then gives the same result as `by=` does. The column must be one of the design's
        own keys, or the column that the mask is named after.
        """
        table, frame, names = self._call.kept_table, self._frame, self._names
        if frame is None:
            return next(iter(LevelTest.matching(condition.mask, table, as_list(names.area))), None)
        named = [*names.keys, condition.named]
        candidates = [
            test
            for test in LevelTest.matching(
                condition.mask, table, filter(frame.describes, table.data)
            )
            # The test must pick one level, or the sample must have all the frame's levels.
            # Otherwise the mask does not say whether it includes the levels that were not sampled.
            if (len(test.levels) == 1 and test.column != names.size)
            or frame.table.labels(test.column).count == table.labels(test.column).count
        ]
        accepted = next((test for test in candidates if test.column in named), None)
        if candidates and accepted is None and not condition.mask.all():
            warn(
                f"The mask picks whole levels of {candidates[0].column!r} but does not say so, and "
                "the frame is not used for it, which can make se too large. If that is what it "
                "means, write it as a query in where=, or use by=."
            )
        return accepted

    def _marks_areas(self, column: Any) -> bool:
        """Tell whether a column says where an area lies. A sample alone cannot show that."""
        if column in self._call.assigned:
            return False
        if self._frame is not None:
            self._frame.check_labels(column, self._call.table)
        in_key = column in as_list(self._names.area)
        return in_key or (self._frame is not None and self._frame.marks_areas(column))

    def _regions(self, domains: Domains) -> Regions | None:
        """Find the regions that domains lie in, if their columns mark any."""
        table, sample = self._call.table, self._reading.sample
        by = [key.name for key in domains.ranks if key.declared and self._marks_areas(key.name)]
        tests = [
            test
            for condition in domains.conditions
            if (whole := condition.query or self._explain(condition)) and whole.row_by_row
            for test in (whole.conjuncts() if isinstance(whole, Query) else [whole])
            if all(map(self._marks_areas, test.columns(table)))
        ]
        if not by and not tests:
            return None
        regions = read_domains(table, by, tuple(Condition(t.mask(table), None) for t in tests))
        unit, units = sample.unit_of_rows, len(sample.area)
        if not is_constant(regions.codes, unit, units):
            return None
        of_units = per_group(regions.codes, unit, units)
        columns = [*by, *(name for test in tests for name in test.columns(table))]
        frame, size_errors, of_all = self._frame, None, None
        if frame is not None and frame.layout.has_older_psus:
            of_all = frame.size_errors(((), ()), [()])
        if frame is not None and (
            of_all is not None or not all(map(frame.fixed_in_areas, columns))
        ):
            size_errors = frame.size_errors((tuple(by), tuple(tests)), regions.levels)
        return Regions(
            of_units=of_units,
            of_areas=per_group(of_units, sample.area, len(sample.psu_prob), -1),
            of_domains=per_group(
                self._call.of_kept(regions.codes), domains.codes, domains.count + 1, -2
            ),
            size_errors=size_errors,
            overall_size_errors=of_all,
        )

    def _in_frame(self, model: FrameModel, *sets: Domains) -> FrameDomains | None:
        """Find sets of domains in the frame. Give None if the frame lacks them or is not needed."""
        frame, rules = self._frame, [rule for domain_set in sets if (rule := self.rule(domain_set))]
        assert frame is not None
        columns = set().union(*(rule.columns for rule in rules))
        # For whole industries the indicator gives (19) exactly, so the frame is not read again.
        needless = columns <= set(as_list(self._names.industry))
        if needless or len(rules) < len(sets) or not all(map(frame.describes, columns)):
            return None
        for column in sorted(columns, key=str):
            frame.check_labels(column, self._call.table)
        sample = self._reading.sample
        unit, units = sample.unit_of_rows, len(sample.area)
        if not all(is_constant(domain_set.codes, unit, units) for domain_set in sets):
            return None  # the frame cannot know of domains that cut across a unit's rows
        codes = [per_group(domain_set.codes, unit, units) for domain_set in sets]
        sums = frame.sums(model, tuple((rule.by, rule.tests) for rule in rules))
        domains, matched = {}, True
        for domain_set, levels, in_frame in zip(sets, sums.levels, sums.domains, strict=True):
            place = LabelIndex(levels, "the frame").find(domain_set.levels)
            matched &= len(set(place[place >= 0])) == np.count_nonzero(place >= 0)
            domains[domain_set] = per_group(
                np.arange(domain_set.count), place, len(levels) + 2, domain_set.count
            )[in_frame]

        keys = pd.MultiIndex.from_arrays(list(domains.values()))
        first = np.flatnonzero(~keys.duplicated())
        found = keys[first].get_indexer(pd.MultiIndex.from_arrays(codes))
        of_units = np.append(first, -1)[found]
        counted = np.any(
            [code < domain_set.count for code, domain_set in zip(codes, sets, strict=True)],
            axis=0,
        )
        short = counted & sums.lacks(of_units, self._reading.cell)
        if matched and not short.any():
            return FrameDomains(of_units, domains, sums.first_phase)
        named = np.setdiff1d(codes[0][short], [sets[0].count])
        warn(
            f"The frame's {listing(columns)} does not agree with the sample's: it has too few "
            f"units in {sets[0].name(named)}. The frame is not used for these domains. Code the "
            "column alike in both, or drop it from the frame."
        )
        return None
