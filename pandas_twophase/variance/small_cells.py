"""Ratios, means and shares in cells that few PSUs carry, under the PPS design's own methods.

Let h be the share of a cell's denominator that a PSU holds. The estimate leans towards that PSU,
so its residuals are too small, as those of a regression are where the leverage is high.

    the variance is that of z / √(1 − h), for the influence values z = w (y − R̂ x) / X̂
    the degrees of freedom are at most ν = 1 / (Σ h² + (Σ q)² − Σ q²),   where q = h² / (1 − h)

With m equal shares ν is m − 1. This is Bell and McCaffrey's (2002) correction for a weighted mean.
In a large domain every h is small, and the correction fades away.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from ..arrays import SLIGHT, Codes, Floats, cross, divide, group_sums
from ..inputs.domains import DomainRows, Domains
from ..replicates.replicate_weights import ReplicateWeights
from ..statistics.outcomes import ImputationSlope
from ..statistics.statistic import Deviations, FunctionOfTotals, Statistic, Summand
from .degrees_of_freedom import of_respondents


@dataclass(frozen=True, eq=False)
class SmallCells:
    """How a variance method treats the ratios of small cells."""

    psu: Codes  # of each row that has weight
    unit: Codes  # likewise
    corrects_influence: bool = True  # if not, only the degrees of freedom are limited
    exempt: Callable[[Domains], bool] = lambda domains: False  # these keep the method's own
    _corrected: dict[tuple[Statistic, Statistic], Statistic] = field(default_factory=dict)

    def _leverage(self, rows: DomainRows) -> tuple[Floats, Codes, Codes]:
        """Give h for each PSU within each domain, its domain, and each row's place among them."""
        bins = rows.count + 1
        cell, _, domain = cross(self.psu, int(self.psu.max(initial=0)) + 1, rows.codes, bins)
        parts = np.abs(group_sums(rows.parts, cell, len(domain)))
        return divide(parts, group_sums(parts, domain, bins)[domain], 0), domain, cell

    def factors(self, rows: DomainRows) -> Floats:
        """Give each row its 1 / √(1 − h). A domain in one PSU has no variance to correct."""
        h, _, cell = self._leverage(rows)
        factors = divide(1, np.sqrt(np.where(h < 1 - SLIGHT, 1 - h, 0)), 1)
        return np.where(rows.codes < rows.count, factors[cell], 1)

    def df(self, rows: DomainRows) -> Floats:
        """Give ν for each domain."""
        h, domain, _ = self._leverage(rows)
        q = divide(h**2, np.where(h < 1 - SLIGHT, 1 - h, 0), 0)
        of_h, of_q, of_q_squared = (group_sums(v, domain, rows.count + 1) for v in (h**2, q, q**2))
        return np.fmax(divide(1, of_h + of_q**2 - of_q_squared), 1)[:-1]

    def _units_less_one(self, rows: DomainRows) -> Floats:
        """Count each domain's units. One with a weight below 1 is only that part of a unit."""
        bins = rows.count + 1
        cell, _, domain = cross(self.unit, int(self.unit.max(initial=0)) + 1, rows.codes, bins)
        units = np.minimum(group_sums(np.abs(rows.weights), cell, len(domain)), 1)
        return np.maximum(group_sums(units, domain, bins)[:-1] - 1, 1)

    def most_df(self, term: Summand) -> Floats:
        """Give the most degrees of freedom that each domain of a ratio or a total may have."""
        if term.statistic.is_ratio and not self.exempt(term.domains):
            return of_respondents(term, self.df)
        if term.statistic.is_total and self.corrects_influence:
            return of_respondents(term, self._units_less_one)
        return np.full(term.domains.count, np.inf)

    def corrected(self, terms: list[Summand]) -> list[Summand]:
        """Put the corrected influence values in the place of those that belong to a ratio."""
        if not self.corrects_influence:
            return terms
        return [self._corrected_term(term) for term in terms]

    def _corrected_term(self, term: Summand) -> Summand:
        ratio = term.ratio
        if ratio is None:
            return term
        key = term.statistic, ratio.statistic
        if key not in self._corrected:
            own_ratio = ratio.statistic is term.statistic

            def factors(component: int) -> Floats:
                return self.factors(ratio.statistic.rows(component if own_ratio else ratio.place))

            self._corrected[key] = _Corrected(term.statistic, factors)
        return replace(term, statistic=self._corrected[key], is_corrected=True)


class _Corrected(FunctionOfTotals):
    """A statistic whose linearised values are multiplied by a factor for each row.

    Replicates treat it as the total of those values.
    """

    def __init__(self, base: Statistic, factors: Callable[[int], Floats]) -> None:
        super().__init__(base.weights, base.domains)
        self.name, self.components, self.estimate = base.name, base.components, base.estimate
        self._base, self._factors = base, factors

    def influence(self, component: int, at: Codes | int) -> Floats:
        return self._base.influence(component, at) * self._factors(component)

    def moved(self, component: int) -> list[ImputationSlope]:
        return self._base.moved(component)

    def columns(self) -> Iterator[Floats | None]:
        for place, component in enumerate(self.components):
            codes = component.domains.codes
            yield np.where(
                codes < self.domains.count, np.nan_to_num(self.influence(place, codes)), 0
            )

    def moved_columns(self) -> Iterator[tuple[int, ImputationSlope]]:
        return ((k, moved) for k in range(len(self.components)) for moved in self.moved(k))

    def replicate_deviations(self, replicates: ReplicateWeights) -> Deviations:
        for block, deviation in self.sums(replicates):
            yield block, deviation[..., : self.domains.count]
