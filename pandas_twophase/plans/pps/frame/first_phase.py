"""All that the first-phase variance needs to know about the frame, for one domain."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ....arrays import Codes, Floats, compress, group_sums
from .layout import Layout


@dataclass(frozen=True, eq=False)
class FirstPhase:
    """With s the sum of the model-matrix rows, each PSU deviates by √π (s_psu / π − s_area).

    Their products with the fitted coefficients, squared and summed, are the first part of Wang,
    Dorfman and Ernst's (16), in a form that does not cancel. Certainty areas are left out.
    """

    psus: Codes  # those of the areas in which the domain has units
    area: Codes
    root: Floats  # √π, as a column
    sums: sparse.csr_array  # s, as PSUs × (industries × terms)
    expanded_count: Floats  # Σ K / π of each industry, the multiplier of σ̂² in (16)
    totals: Floats  # industries × terms, the sums of the model-matrix rows

    @classmethod
    def of(cls, layout: Layout, cells: Codes, counts: Floats, sums: Floats) -> FirstPhase:
        """Build from the counts and sums of some of the layout's cells."""
        industries, terms, chance = len(layout.industries), sums.shape[1], layout.psu_prob
        varies = (chance > 0) & (chance < 1)
        kept = np.flatnonzero(varies[layout.cell_psu[cells]])
        kept = kept[np.argsort(layout.cell_psu[cells[kept]], kind="stable")]
        psu, industry = layout.cell_psu[cells[kept]], layout.cell_industry[cells[kept]]
        counts, sums = counts[kept], sums[kept]
        touched = np.bincount(layout.psu_area[psu], minlength=len(layout.areas)) > 0
        psus = np.flatnonzero(varies & touched[layout.psu_area])
        places = (industry[:, None] * terms + np.arange(terms)).ravel()
        starts = terms * np.append(0, np.cumsum(np.bincount(psu, minlength=len(chance))[psus]))
        return cls(
            psus,
            compress(layout.psu_area[psus], len(layout.areas))[0],
            np.sqrt(chance[psus])[:, None],
            sparse.csr_array((sums.ravel(), places, starts), (len(psus), industries * terms)),
            group_sums(counts / chance[psu], industry, industries),
            group_sums(sums, industry, industries),
        )

    def _deviate(self, sums: Floats) -> Floats:
        of_areas = group_sums(sums, self.area, int(self.area.max(initial=-1)) + 1)
        return sums / self.root - self.root * of_areas[self.area]

    @cached_property
    def deviations(self) -> Floats:
        """PSUs × industries × terms."""
        return self._deviate(self.sums.toarray()).reshape(len(self.psus), *self.totals.shape)

    def effects(self, coefficients: Floats) -> Floats:
        """Give √π (μ̂_psu / π − μ̂_area), PSUs × k, for industries × terms × k coefficients."""
        return self._deviate(self.sums @ coefficients.reshape(-1, coefficients.shape[-1]))

    def products(self, other: FirstPhase) -> Floats:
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
