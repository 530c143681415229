"""The unbiased variance of a restratified two-phase sample.

Kott, P. S. (1990). Variance estimation when a first phase area sample is restratified. Survey
Methodology, 16, 99-103.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ..arrays import Codes, Entries, Floats, cross, group_sums
from ..replicates.base import Rows
from ..strata import Strata
from .scores import Linearised, Scores, Variance


@dataclass(frozen=True, eq=False)
class FirstPhaseWeights:
    """What the reweighted estimator knows beyond the double expansion."""

    by_psu: sparse.csc_array  # PSUs × second-phase strata: summed first-phase weights
    second: Floats  # the reweighted weight of each second-phase row


@dataclass(frozen=True, eq=False)
class Kott(Linearised):
    """A + B + C of (8), or A alone, from group sums. Rows are those of the second phase."""

    strata: Strata
    restratum: Codes
    population: Floats  # M_d
    degrees_of_freedom: float
    conservative: bool = False
    reweighted: FirstPhaseWeights | None = None

    def variance(self, scores: Scores) -> Variance:
        psus = len(self.strata.stratum)
        if self.reweighted is None:
            pairs = ((e, e.sum_by(self.strata.psu, psus)) for e in scores.entries())
        else:
            pairs = (self._linearise(matrix, self.reweighted) for _, matrix in scores.dense())
        return Variance.join([self._of(expanded, totals) for expanded, totals in pairs])

    def _linearise(self, scores: Floats, known: FirstPhaseWeights) -> tuple[Entries, Entries]:
        """Split the scores into stratum means, known for the whole first phase, and residuals."""
        count = len(self.population)
        weight = group_sums(known.second, self.restratum, count)
        means = group_sums(scores, self.restratum, count) / weight[:, None]
        residuals = scores - known.second[:, None] * means[self.restratum]
        totals = group_sums(residuals, self.strata.psu, len(self.strata.stratum))
        return Entries.from_dense(residuals), Entries.from_dense(totals + known.by_psu @ means)

    @cached_property
    def _cells(self) -> list[tuple[Codes, Codes, Codes]]:
        """The rows crossed by PSU and second-phase stratum, and then by both kinds of stratum."""
        strata, count = self.strata, len(self.population)
        cell, psu, restratum = cross(strata.psu, len(strata.stratum), self.restratum, count)
        coarse = cross(strata.stratum[strata.psu], strata.count, self.restratum, count)
        return [(cell, strata.stratum[psu], restratum), coarse]

    def _of(self, expanded: Entries, totals: Entries) -> Variance:
        strata = self.strata
        sampled = np.bincount(self.restratum, minlength=len(self.population))
        coefficient = (1 - sampled / self.population) * sampled / np.maximum(sampled - 1, 1)
        second = expanded.spread_by(self.restratum, sampled).total(coefficient)  # (3)

        squares = expanded.squared()
        stratum_of_row, coefficient_of_row = strata.stratum[strata.psu], coefficient[self.restratum]
        sums = [expanded.sum_by(cell, len(stratum)).squared() for cell, stratum, _ in self._cells]

        def noise(level: int, by_stratum: Floats) -> Floats:
            """Sum (6) over PSUs (level 0) or strata (level 1), with a factor for each stratum."""
            _, stratum, restratum = self._cells[level]
            own = squares.total(by_stratum[stratum_of_row] * coefficient_of_row)
            return own - sums[level].total(by_stratum[stratum] * (coefficient / sampled)[restratum])

        spread = totals.spread_by(strata.stratum, strata.sizes)

        def first_phase(by_stratum: Floats) -> Floats:
            """The spread of the PSU totals, less what the second phase adds to it."""
            factor = by_stratum * strata.inflation
            return spread.total(factor) - noise(0, factor) + noise(1, factor / strata.sizes)

        # A stratum's only PSU has no spread, so A takes its second-phase variance instead.
        a = spread.total(strata.inflation) + noise(1, 1.0 * (strata.sizes == 1))
        if self.conservative:
            return Variance(a, self.degrees_of_freedom)
        first, c = first_phase(1 - strata.fraction), 0 - first_phase(strata.fraction)
        variance = Variance.of_phases(first, second, self.degrees_of_freedom)
        variance.parts.update(A=a, B=variance.total - a - c, C=c)
        return variance

    def signature(self, rows: Rows) -> Floats:
        psu = self.strata.psu
        whole = (self.strata.fraction == 1)[self.strata.stratum[psu]] & (not self.conservative)
        return np.where(whole, -1 - np.arange(len(psu)), psu)[rows]
