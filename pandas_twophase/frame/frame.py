"""A frame that is reduced once for each formula and set of domains, and then reused."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from ..arrays import Codes, Floats, cross, is_constant, members, values_at
from ..columns.conditions import LevelTest, Query
from ..columns.labels import LabelIndex
from ..columns.table import Table
from ..domains import Condition, read_domains
from ..errors import SurveyError, listing
from ..formulas.formula import Formula
from ..formulas.terms import Terms
from ..memory import BLOCK
from .first_phase import FirstPhase
from .forms import read_form
from .layout import Layout, Names

T = TypeVar("T")


def remembered(store: dict[Any, T], key: Any, compute: Callable[[], T], most: int = 16) -> T:
    """Compute a value once, and keep the latest few."""
    value = store.get(key)
    if value is None:
        value = store[key] = compute()
        for old in list(store)[:-most]:
            store.pop(old, None)
    return value


@dataclass(eq=False)
class DomainSums:
    """Counts and model sums of the frame's units, for each domain and cell."""

    layout: Layout
    levels: list[tuple[Any, ...]]
    domain: Codes
    cell: Codes
    counts: Floats
    sums: Floats
    _phases: dict[int, FirstPhase] = field(default_factory=dict)

    @cached_property
    def index(self) -> LabelIndex:
        return LabelIndex(self.levels, "the frame")

    @cached_property
    def _members(self) -> list[Codes]:
        return members(self.domain, len(self.levels))

    def count_at(self, domain: Codes, cell: Codes) -> Floats:
        """Count the frame's units in some domains and cells."""
        width = len(self.layout.cell_psu)
        return values_at(self.domain * width + self.cell, self.counts, domain * width + cell)

    def first_phase(self, domain: int) -> FirstPhase:
        def build() -> FirstPhase:
            rows = self._members[domain]
            return FirstPhase.of(self.layout, self.cell[rows], self.counts[rows], self.sums[rows])

        size = len(self.layout.psus) * len(self.layout.industries) * self.sums.shape[1]
        return remembered(self._phases, domain, build, most=8 * BLOCK // size + 1)


@dataclass(eq=False)
class FrameModel:
    """A working model's terms, and the sums of them that have been taken so far."""

    terms: Terms
    probe: Floats
    by_domain: dict[Any, DomainSums] = field(default_factory=dict)


class Frame:
    """A population frame in any of its forms."""

    def __init__(self, data: Any, names: Names, count: Any = None) -> None:
        self.table = Table.read(data, "frame")
        self.names = names
        self.form = read_form(self.table, names, count)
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

    def sums(
        self,
        model: FrameModel,
        by: tuple[Any, ...] = (),
        queries: tuple[Query | LevelTest, ...] = (),
    ) -> DomainSums:
        """Sum the model's terms over the frame's units in each domain."""

        def build() -> DomainSums:
            layout, cells = self.layout, len(self.layout.cell_psu)
            if not by and not queries:
                sums = self.form.sums(model.terms, layout.cell, cells)
                each = np.arange(cells)
                return DomainSums(layout, [()], 0 * each, each, layout.cell_count, sums)
            conditions = tuple(Condition(query.mask(self.table), None) for query in queries)
            domains = read_domains(self.table, list(by), conditions)
            piece, domain, cell = cross(domains.codes, domains.count + 1, layout.cell, cells)
            counts = np.bincount(piece, self.form.counts, len(cell)).astype(float)
            sums = self.form.sums(model.terms, piece, len(cell))
            return DomainSums(layout, domains.levels, domain, cell, counts, sums)

        return remembered(model.by_domain, (by, tuple(query.key() for query in queries)), build)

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
        found = self.layout.psu_index.find(psus), self.layout.industry_index.find(industries)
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
