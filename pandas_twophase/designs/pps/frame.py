"""The population frame, and the sums of a working model's terms over its units.

The sums are taken once for each formula and set of domains, and then reused. They can come from one
row for each unit (`ListedUnits`), or from a stored summary or a public table (`SummedRows`).
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np

from ...arrays import (
    Codes,
    Flags,
    Floats,
    adder,
    cross,
    crossed,
    divide,
    group_sums,
    members,
    per_group,
    values_at,
)
from ...errors import SurveyError, listing, warn
from ...inputs.columns import LabelIndex, variants
from ...inputs.conditions import Condition, LevelTest
from ...inputs.domains import Domains, read_domains
from ...inputs.formula import Formula, quadratic, term_for
from ...inputs.query import Query
from ...inputs.table import Table
from ...inputs.terms import Terms
from ...resources import BLOCK, remembered
from .frame_layout import FrameColumns, FrameLayout, PsuSums
from .stored_model import MODEL, StoredModel

COUNT = "frame_units"
_CHUNK = 1 << 18  # rows of the model matrix held at once


def sum_column(term: str) -> str:
    """Name the column of a frame summary that holds the sums of one term."""
    return f"sum[{term}]"


class ListedUnits:
    """A frame with one row for each population unit, on which any formula can be evaluated."""

    counts: Floats | None = None  # the units that each row stands for, or None for one each

    def __init__(self, table: Table, names: FrameColumns) -> None:
        self.table, self.names = table, names

    def default_formula(self) -> str:
        return quadratic(self.names.size)

    def has(self, column: Any) -> bool:
        """Tell whether the frame has a column that can define domains."""
        return column in self.table

    def may_be_summed(self, column: Any) -> bool:
        return False

    def terms(self, formula: Formula, sample: Table) -> Terms:
        """Fix a formula's knots, centres and levels on the frame."""
        terms = Terms.portable(formula, self.table)
        terms.check_row_by_row()
        return terms

    def sums(self, terms: Terms, groups: Codes, count: int) -> Floats:
        """Sum the rows of the model matrix over groups of the frame's rows."""
        total = np.zeros((count, len(terms.names)))
        step = max(_CHUNK, count)
        for start in range(0, len(groups), step):
            rows = slice(start, start + step)
            matrix = terms.evaluate(self.table.run(rows))
            total += adder(groups[rows], count) @ matrix
        return total


class SummedRows(ListedUnits):
    """A frame whose rows each stand for several units. It supports only the terms that were summed.

    A public table has counts and summed sizes. A summary has its key columns, the summed size,
    `frame_units` (the count), one ``sum[term]`` column for each model term, and `frame_model`,
    which stored_model.py reads and writes.
    """

    def __init__(self, table: Table, names: FrameColumns, count: Any) -> None:
        super().__init__(table, names)
        self.counts = table.amounts(count)
        if (fractional := self.counts % 1 != 0).any():
            raise SurveyError(
                f"{table.title(count)} must count units but has "
                f"{listing(self.counts[fractional][:5])}. Give whole numbers."
            )
        self._columns = {"Intercept": count, term_for(names.size): names.size}
        self._stored = StoredModel.read(table) if MODEL in table else None
        if self._stored is not None:
            self._stored.check_rows(table, names.keys)
            self.table = self._stored.with_dates(table)

    def default_formula(self) -> str:
        if self._stored is None:
            if any(str(name).startswith("sum[") for name in self.table.data.columns):
                raise SurveyError(
                    f"The frame has a summary's sum[...] columns but not its {MODEL!r}, which says "
                    "what they are sums of. Keep that column, or pass the formula= that it was "
                    "made with."
                )
            return term_for(self.names.size)
        if self._stored.formula != quadratic(self.names.size):
            raise SurveyError(
                f"The frame summary was made with the formula {self._stored.formula!r}. Pass "
                "the same as formula=: text that is stored in a table is never run as code."
            )
        return quadratic(self.names.size)

    def may_be_summed(self, column: Any) -> bool:
        """Tell whether a column may hold sums over units, and not a value that they share.

        A public table may have summed payroll, say, under the name that the sample uses for
        payroll.
        """
        free = self._stored is None and column not in self.names.keys
        return free and self.table.column(column).dtype.kind in "iuf"

    def has(self, column: Any) -> bool:
        if self._stored is not None:
            return column in self.names.keys or str(column) in self._stored.by
        return column in self.table and column not in self._columns.values()

    def _column(self, term: str) -> Any:
        return self._columns.get(term, sum_column(term))

    def terms(self, formula: Formula, sample: Table) -> Terms:
        """Give a formula's terms, and refuse any term whose sums the frame lacks."""
        if self._stored:
            self._stored.check_variables(formula)
        terms = Terms.portable(formula, sample, self._stored.terms if self._stored else None)
        if self._stored:
            self._stored.check_functions(terms)
        if absent := [term for term in terms.names if self._column(term) not in self.table]:
            has = (
                f"This summary was made for {self._stored.formula!r}, and its sum[...] columns "
                "must keep their names"
                if self._stored
                else "A table of counts and summed sizes supports only models linear in size"
            )
            raise SurveyError(
                f"The frame has no sums for the terms {listing(absent)}. {has}. Use such a "
                "formula, or summarise the unit rows with summarize_frame(formula=...)."
            )
        return terms

    def sums(self, terms: Terms, groups: Codes, count: int) -> Floats:
        columns = [self.table.complete(self._column(term)) for term in terms.names]
        return group_sums(np.column_stack(columns), groups, count)


def read_form(table: Table, names: FrameColumns, count: Any) -> ListedUnits:
    """Wrap the table as unit rows or as summed rows, whichever it holds."""
    if MODEL in table or COUNT in table:
        if count not in (None, COUNT):
            raise SurveyError(f"The frame is a summary, with its own {COUNT!r}. Drop frame_count=.")
        return SummedRows(table, names, COUNT)
    return ListedUnits(table, names) if count is None else SummedRows(table, names, count)


FrameRule = tuple[tuple[Any, ...], tuple[Query | LevelTest, ...]]  # by columns, and conditions


@dataclass(eq=False, kw_only=True)
class DomainSums:
    """Counts and model sums of the frame's units, for each part of the frame and each cell.

    The parts cross several sets of domains, so that each lies in one domain of every set.
    """

    layout: FrameLayout
    levels: list[list[tuple[Any, ...]]]  # the labels of each set's domains
    domains: list[Codes]  # for each set, the domain of each part
    part: Codes  # this and the next three have one entry for each occupied part and cell
    cell: Codes  # a PSU and an industry, as the layout numbers them
    counts: Floats
    sums: Floats  # entries × terms
    _phases: dict[int, PsuSums] = field(default_factory=dict)

    @cached_property
    def _members(self) -> list[Codes]:
        return members(self.part, len(self.domains[0]) if self.domains else 1)

    def lacks(self, part: Codes, cell: Codes) -> Flags:
        """Mark the sampled units whose part and cell hold fewer units in the frame."""
        width = len(self.layout.cell_psu)
        wanted = part * width + cell
        _, same, sampled = np.unique(wanted, return_inverse=True, return_counts=True)
        return sampled[same] > values_at(self.part * width + self.cell, self.counts, wanted)

    def first_phase(self, part: int) -> PsuSums:
        """Give the sums in each PSU for one part of the frame."""

        def build() -> PsuSums:
            rows = self._members[part]
            return PsuSums.of(self.layout, self.cell[rows], self.counts[rows], self.sums[rows])

        size = len(self.layout.psus) * len(self.layout.industries) * self.sums.shape[1]
        return remembered(self._phases, part, build, most=8 * BLOCK // size + 1)


@dataclass(eq=False)
class FrameModel:
    """A working model's terms, and the sums of them that have been taken so far."""

    terms: Terms
    probe: Floats  # the terms at fixed inputs, which show if a user's function has changed
    by_domain: dict[Any, DomainSums] = field(default_factory=dict)


class Frame:
    """A population frame, whether it lists the units or holds only sums over them."""

    def __init__(self, data: Any, names: FrameColumns, count: Any = None) -> None:
        self.names = names
        self.form = read_form(Table.read(data, "frame"), names, count)
        self.table = self.form.table
        self.layout = FrameLayout(self.table, names, self.form.counts)
        self._models: dict[Any, FrameModel] = {}
        self._whole: dict[Any, float] = {}
        self._labels: dict[Any, tuple[list[str], int]] = {}

    def model(self, formula: Formula, sample: Table) -> FrameModel:
        """Give the model for a formula, with any sums that were already taken for it."""

        def build() -> FrameModel:
            terms = self.form.terms(formula, sample)
            return FrameModel(terms, terms.on_probe() if formula.calls_user else np.empty(0))

        key = formula.key()
        known = self._models.get(key)
        # A user's function may read a variable that has changed since the frame was summed.
        stale = (
            known and formula.calls_user and not np.array_equal(known.probe, known.terms.on_probe())
        )
        if stale:
            self._models.pop(key, None)
        return remembered(self._models, key, build)

    def sums(self, model: FrameModel, rules: tuple[FrameRule, ...] = ()) -> DomainSums:
        """Sum the model's terms over the frame's units in the domains that some rules give."""
        key = tuple((by, tuple(test.key() for test in tests)) for by, tests in rules)
        return remembered(model.by_domain, key, partial(self._sum, model.terms, rules))

    def _domains(self, rule: FrameRule) -> Domains:
        by, tests = rule
        conditions = tuple(Condition(test.mask(self.table), None) for test in tests)
        return read_domains(self.table, list(by), conditions)

    def _sum(self, terms: Terms, rules: tuple[FrameRule, ...]) -> DomainSums:
        layout, cells = self.layout, len(self.layout.cell_psu)
        sets = list(map(self._domains, rules))
        group, part, cell = layout.cell, np.zeros(cells, dtype=np.intp), np.arange(cells)
        counts = layout.cell_count
        domains: list[Codes] = []
        if sets:
            parts, domains = crossed([(each.codes, each.count + 1) for each in sets])
            group, part, cell = cross(parts, len(domains[0]), layout.cell, cells)
            counts = np.bincount(group, self.form.counts, len(cell)).astype(float)
        return DomainSums(
            layout=layout,
            levels=[each.levels for each in sets],
            domains=domains,
            part=part,
            cell=cell,
            counts=counts,
            sums=self.form.sums(terms, group, len(cell)),
        )

    def overall(self, model: FrameModel) -> PsuSums:
        """Give the model's sums over the whole frame, without domains."""
        return self.sums(model).first_phase(0)

    def row_areas(self) -> Codes:
        """Give the area of each row of the frame."""
        return self.layout.psu_area[self.layout.cell_psu][self.layout.cell]

    def describes(self, column: Any) -> bool:
        """Tell whether a column of the frame holds the units' own values, as the sample's does."""
        form = self.form
        return form.has(column) and (not form.may_be_summed(column) or self.fixed_in_areas(column))

    def _whole_areas(self, column: Any) -> float:
        """Give the share of the areas that have one value of a column throughout."""

        def find() -> float:
            codes, area, count = (
                self.table.labels(column).codes,
                self.row_areas(),
                len(self.layout.areas),
            )
            mixed = np.unique(area[codes != per_group(codes, area, count)[area]])
            return 1 - len(mixed) / count

        return remembered(self._whole, column, find) if self.form.has(column) else 0.0

    def fixed_in_areas(self, column: Any) -> bool:
        """Tell whether a column has a single value in every area."""
        return self._whole_areas(column) == 1

    def marks_areas(self, column: Any) -> bool:
        """Tell whether a column marks regions: most areas must have a single value of it."""
        return self._whole_areas(column) > 0.5 and self.describes(column)

    def size_errors(self, rule: FrameRule, levels: list[Any]) -> Floats:
        """Give the first phase's error in each region's size if a PSU is drawn, PSUs × regions.

        The error is √π (s / π − S), where s is the region's size in the PSU and S its size in the
        area.
        """
        layout, regions = self.layout, self._domains(rule)
        psu, chance = layout.cell_psu[layout.cell], layout.psu_prob[:, None]
        sizes = np.zeros((len(layout.psus), regions.count + 2))
        np.add.at(sizes, (psu, regions.codes), self.table.amounts(self.names.size))
        sizes = sizes[:, LabelIndex(regions.levels, "the frame").find(levels)]
        of_areas = group_sums(sizes, layout.psu_area, len(layout.areas))[layout.psu_area]
        return np.sqrt(chance) * (divide(sizes, chance, 0) - of_areas)

    def check_labels(self, column: Any, sample: Table) -> None:
        """Warn of labels that would put the frame's units in other domains than the sample's."""
        if column in self.names.keys or not self.describes(column):
            return

        def find() -> tuple[list[str], int]:
            labels = self.table.labels(column)
            return variants(labels.levels), int(np.count_nonzero(labels.codes < 0))

        alike, blank = remembered(self._labels, column, find)
        if alike or (blank and sample.labels(column).codes.min() >= 0):
            fault = (
                f"spells labels in two ways, {listing(alike)}"
                if alike
                else f"is blank in {blank:,} rows"
            )
            warn(
                f"{self.table.title(column)} {fault}. Those units count as lying in other domains, "
                "which changes se. Label them as the sample's are, or drop the frame's column."
            )

    def locate(self, psus: list[Any], industries: list[Any]) -> tuple[Codes, Codes]:
        """Give the frame's numbers for the sample's PSUs and industries."""
        found = self.layout.psu_index.match(psus), self.layout.industry_index.match(industries)
        names = self.names
        kinds = f"PSUs ({names.area!r}, {names.psu!r})", f"industries ({names.industry!r})"
        for kind, levels, places in zip(kinds, (psus, industries), found, strict=True):
            if places.min() < 0:
                absent = [level for level, place in zip(levels, places, strict=True) if place < 0]
                raise SurveyError(
                    f"The frame lacks these sampled {kind}: {listing(absent)}. Pass the frame that "
                    "the sample was drawn from, with all its units and the same labels."
                )
        return found
