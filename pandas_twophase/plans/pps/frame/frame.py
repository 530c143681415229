"""A frame that is reduced once for each formula and set of domains, and then reused."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np

from ....arrays import Codes, Flags, Floats, cross, crossed, is_constant, members, values_at
from ....errors import SurveyError, listing
from ....inputs.conditions import Condition, LevelTest
from ....inputs.domains import read_domains
from ....inputs.formula import Formula
from ....inputs.query import Query
from ....inputs.table import Table
from ....inputs.terms import Terms
from ....memory import BLOCK, remembered
from .first_phase import FirstPhase
from .forms import read_form
from .layout import Layout, Names

FrameRule = tuple[tuple[Any, ...], tuple[Query | LevelTest, ...]]  # by columns, and conditions


@dataclass(eq=False, kw_only=True)
class DomainSums:
    """Counts and model sums of the frame's units, for each part of the frame and each cell.

    The parts cross several sets of domains, so that each lies in one domain of every set.
    """

    layout: Layout
    levels: list[list[tuple[Any, ...]]]  # of each set's domains
    domains: list[Codes]  # for each set, the domain of each part
    part: Codes
    cell: Codes
    counts: Floats
    sums: Floats
    _phases: dict[int, FirstPhase] = field(default_factory=dict)

    @cached_property
    def _members(self) -> list[Codes]:
        return members(self.part, len(self.domains[0]) if self.domains else 1)

    def lacks(self, part: Codes, cell: Codes) -> Flags:
        """Mark the sampled units whose part and cell hold fewer units in the frame."""
        width = len(self.layout.cell_psu)
        wanted = part * width + cell
        _, same, sampled = np.unique(wanted, return_inverse=True, return_counts=True)
        return sampled[same] > values_at(self.part * width + self.cell, self.counts, wanted)

    def first_phase(self, part: int) -> FirstPhase:
        def build() -> FirstPhase:
            rows = self._members[part]
            return FirstPhase.of(self.layout, self.cell[rows], self.counts[rows], self.sums[rows])

        size = len(self.layout.psus) * len(self.layout.industries) * self.sums.shape[1]
        return remembered(self._phases, part, build, most=8 * BLOCK // size + 1)


@dataclass(eq=False)
class FrameModel:
    """A working model's terms, and the sums of them that have been taken so far."""

    terms: Terms
    probe: Floats
    by_domain: dict[Any, DomainSums] = field(default_factory=dict)


class Frame:
    """A population frame in any of its forms."""

    def __init__(self, data: Any, names: Names, count: Any = None) -> None:
        self.names = names
        self.form = read_form(Table.read(data, "frame"), names, count)
        self.table = self.form.table
        self.layout = Layout(self.table, names, self.form.counts)
        self._models: dict[Any, FrameModel] = {}
        self._fixed: dict[Any, bool] = {}

    def model(self, formula: Formula, sample: Table) -> FrameModel:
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

    def _sum(self, terms: Terms, rules: tuple[FrameRule, ...]) -> DomainSums:
        layout, cells = self.layout, len(self.layout.cell_psu)
        sets = [
            read_domains(
                self.table, list(by), tuple(Condition(t.mask(self.table), None) for t in tests)
            )
            for by, tests in rules
        ]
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

    def overall(self, model: FrameModel) -> FirstPhase:
        return self.sums(model).first_phase(0)

    def row_areas(self) -> Codes:
        return self.layout.psu_area[self.layout.cell_psu][self.layout.cell]

    def describes(self, column: Any) -> bool:
        """Tell whether a column holds for the units what it holds for the sample's rows."""
        form = self.form
        return form.has(column) and (not form.may_be_summed(column) or self.fixed_in_areas(column))

    def fixed_in_areas(self, column: Any) -> bool:
        """Tell whether a column has one value throughout each area."""

        def check() -> bool:
            codes = self.table.labels(column).codes
            return is_constant(codes, self.row_areas(), len(self.layout.areas))

        return self.form.has(column) and remembered(self._fixed, column, check)

    def locate(self, psus: list[Any], industries: list[Any]) -> tuple[Codes, Codes]:
        """Find the sample's PSUs and industries."""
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
