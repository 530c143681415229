"""The areas, PSUs and industries of a frame, and its first-phase probabilities."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ....arrays import Floats, cross, divide, group_sums
from ....errors import SurveyError, warn
from ....inputs.labels import LabelIndex
from ....inputs.table import Table, as_list


@dataclass(frozen=True)
class Names:
    """The columns that the sample and the frame share."""

    area: Any
    psu: Any
    industry: Any
    size: Any

    @property
    def keys(self) -> list[Any]:
        return list(
            dict.fromkeys([*as_list(self.area), *as_list(self.psu), *as_list(self.industry)])
        )


class Layout:
    """A frame's rows reduced to cells, one for each PSU and industry that has units."""

    def __init__(self, table: Table, names: Names, counts: Floats | None = None) -> None:
        area, psu, industry = (table.key(name) for name in (names.area, names.psu, names.industry))
        self.areas, self.industries = area.levels, industry.levels
        row_psu, self.psu_area, own_id = cross(area.codes, area.count, psu.codes, psu.count)
        pairs = zip(self.psu_area.tolist(), own_id.tolist(), strict=True)
        self.psus = [(area.levels[a], psu.levels[p]) for a, p in pairs]
        self.cell, self.cell_psu, self.cell_industry = cross(
            row_psu, len(self.psus), industry.codes, industry.count
        )
        size = table.amounts(names.size)
        if not size.max() > 0:
            raise SurveyError(f"{table.title(names.size)} is zero throughout. Give the sizes.")
        if size.min() == 0 and (
            zeros := np.sum(size == 0) if counts is None else counts[size == 0].sum()
        ):
            warn(
                f"The frame has {zeros:,.0f} units with a {names.size!r} of zero. They can never "
                "be drawn, so no estimate covers them. Remove them, or give them a small size."
            )
        cells = len(self.cell_psu)
        self.cell_count = np.bincount(self.cell, counts, cells).astype(float)
        self.cell_size = group_sums(size, self.cell, cells)
        psu_size = group_sums(self.cell_size, self.cell_psu, len(self.psus))
        self.area_size = group_sums(psu_size, self.psu_area, area.count)
        self.psu_prob = divide(psu_size, self.area_size[self.psu_area], 0)
        self.industry_count = group_sums(self.cell_count, self.cell_industry, industry.count)

    @cached_property
    def psu_index(self) -> LabelIndex:
        return LabelIndex(self.psus, "the frame")

    @cached_property
    def industry_index(self) -> LabelIndex:
        return LabelIndex(self.industries, "the frame")
