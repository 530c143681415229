"""The structure of a frame, reduced to what the first-phase variance needs.

`FrameLayout` holds the areas, PSUs, industries and first-phase probabilities. `PsuSums` holds
one domain's sums of the model's terms in each PSU.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ...arrays import Codes, Floats, compress, cross, divide, group_sums
from ...errors import SurveyError, warn
from ...inputs.columns import LabelIndex
from ...inputs.table import Table, as_list


@dataclass(frozen=True)
class FrameColumns:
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


class FrameLayout:
    """A frame's rows reduced to cells, one for each PSU and industry that has units.

    `cell` gives each row's cell. Any other array is named for what indexes it and then for what it
    holds, so `cell_psu` is each cell's PSU and `psu_area` is each PSU's area.
    """

    has_older_psus = False  # `psu_prob` comes from an older frame, as draw.py explains

    def __init__(self, table: Table, names: FrameColumns, counts: Floats | None = None) -> None:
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

    def expected_size(self, drawn: Codes) -> float:
        """Give the total size that a whole sample from these PSUs estimates."""
        if not self.has_older_psus:
            return float(self.area_size.sum())
        return float(self.cell_size @ self.expansion(drawn)[self.cell_psu])

    def expansion(self, drawn: Codes) -> Floats:
        """Give each PSU's multiplier, which is 1 / π if it was drawn and otherwise zero.

        In an area with no known drawn PSU, every PSU has a multiplier of 1, so that the area
        contributes its true size.
        """
        expansion = np.where(np.isin(self.psu_area, self.psu_area[drawn]), 0.0, 1.0)
        expansion[drawn] = divide(1, self.psu_prob[drawn], 0)
        return expansion

    @cached_property
    def psu_index(self) -> LabelIndex:
        return LabelIndex(self.psus, "the frame")

    @cached_property
    def industry_index(self) -> LabelIndex:
        return LabelIndex(self.industries, "the frame")


@dataclass(frozen=True, eq=False)
class PsuSums:
    """One domain's sums s of the model-matrix rows, in each PSU of the frame.

    A PSU's deviation is √π (s_psu / π − s_area). The deviations times the fitted coefficients,
    squared and summed, are the first part of Wang, Dorfman and Ernst's (16), in a form that avoids
    cancellation. Certainty areas are left out.
    """

    psus: Codes  # the PSUs of the areas in which the domain has units
    area: Codes  # the area of each of those PSUs, renumbered from zero
    root: Floats  # √π, as a column
    sums: sparse.csr_array  # s, as PSUs × (industries × terms)
    expanded_count: Floats  # Σ K / π of each industry, the multiplier of σ̂² in (16)
    totals: Floats  # industries × terms, the sums of the model-matrix rows

    @classmethod
    def of(cls, layout: FrameLayout, cells: Codes, counts: Floats, sums: Floats) -> PsuSums:
        """Build from the counts and sums of some of the layout's cells."""
        industries, terms, psu_prob = len(layout.industries), sums.shape[1], layout.psu_prob
        varies = (psu_prob > 0) & (psu_prob < 1)
        kept = np.flatnonzero(varies[layout.cell_psu[cells]])
        kept = kept[np.argsort(layout.cell_psu[cells[kept]], kind="stable")]
        psu, industry = layout.cell_psu[cells[kept]], layout.cell_industry[cells[kept]]
        counts, sums = counts[kept], sums[kept]
        touched = np.bincount(layout.psu_area[psu], minlength=len(layout.areas)) > 0
        psus = np.flatnonzero(varies & touched[layout.psu_area])
        places = (industry[:, None] * terms + np.arange(terms)).ravel()
        starts = terms * np.append(0, np.cumsum(np.bincount(psu, minlength=len(psu_prob))[psus]))
        return cls(
            psus,
            compress(layout.psu_area[psus], len(layout.areas))[0],
            np.sqrt(psu_prob[psus])[:, None],
            sparse.csr_array((sums.ravel(), places, starts), (len(psus), industries * terms)),
            group_sums(counts / psu_prob[psu], industry, industries),
            group_sums(sums, industry, industries),
        )

    def _deviate(self, sums: Floats) -> Floats:
        """Turn the PSUs' sums s into √π (s_psu / π − s_area)."""
        of_areas = group_sums(sums, self.area, int(self.area.max(initial=-1)) + 1)
        return sums / self.root - self.root * of_areas[self.area]

    @cached_property
    def deviations(self) -> Floats:
        """Each PSU's √π (s_psu / π − s_area), as PSUs × industries × terms."""
        return self._deviate(self.sums.toarray()).reshape(len(self.psus), *self.totals.shape)

    def effects(self, coefficients: Floats) -> Floats:
        """Give √π (μ̂_psu / π − μ̂_area), PSUs × k, for industries × terms × k coefficients."""
        return self._deviate(self.sums @ coefficients.reshape(-1, coefficients.shape[-1]))

    def products(self, other: PsuSums) -> Floats:
        """Give each industry's G = Σ_psu π d d′, between this domain and another."""
        if other is self:
            return self._own_products
        _, mine, theirs = np.intersect1d(self.psus, other.psus, return_indices=True)
        return _products(self.deviations[mine], other.deviations[theirs])

    @cached_property
    def _own_products(self) -> Floats:
        return _products(self.deviations, self.deviations)


def _products(first: Floats, second: Floats) -> Floats:
    return first.transpose(1, 2, 0) @ second.transpose(1, 0, 2)
