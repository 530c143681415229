"""A two-phase PPS sample as arrays, and the two estimators of its second-phase variance."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Codes, Flags, Floats, cross, divide, group_sums
from ..errors import SurveyError, listing
from ..replicates.base import Correction, Rows
from .scores import Linearised, Variance


@dataclass(frozen=True, eq=False)
class PpsSample:
    """One PSU from each area, then units within industries."""

    weights: Floats
    size: Floats  # NaN where the design names no size
    certain: Flags  # units taken with certainty at the second phase
    industry: Codes
    industries: list[Any]
    population: Floats  # N_j, which is infinite without a frame
    area: Codes
    psu_prob: Floats  # of each area's drawn PSU; NaN where that is unknown
    certain_area: Flags
    frame_psu: Codes  # each row's PSU as the frame numbers them, if there is a frame

    @cached_property
    def sampled(self) -> Codes:
        return np.bincount(self.industry, minlength=len(self.industries))

    @cached_property
    def free(self) -> Codes:
        """m_j, the sampled units that were not certain."""
        return np.bincount(self.industry[~self.certain], minlength=len(self.industries))

    @property
    def correction(self) -> Correction | None:
        known = np.isfinite(self.population).all()
        return Correction(self.industry, self.sampled, self.population) if known else None

    @cached_property
    def cells(self) -> tuple[Codes, Codes, Codes]:
        """The rows crossed by area and industry."""
        return cross(self.area, len(self.psu_prob), self.industry, len(self.industries))

    def by_industry(self, values: Floats) -> Floats:
        return group_sums(values, self.industry, len(self.industries))

    def by_area(self, values: Floats) -> Floats:
        return group_sums(values, self.area, len(self.psu_prob))

    def name_industries(self, chosen: Flags) -> str:
        return listing(self.industries[place] for place in np.flatnonzero(chosen))

    def check_second_phase(self, scores: Floats) -> None:
        alone = (self.free == 1)[self.industry] & ~self.certain
        if alone.any() and (used := alone & (np.abs(scores) > 0).any(axis=1)).any():
            raise SurveyError(
                f"Industry {self.name_industries(self.by_industry(1.0 * used) > 0)} has only one "
                "unit that was not taken with certainty, so its second-phase variance cannot be "
                "estimated. Merge it with a similar industry."
            )

    @cached_property
    def size_rank(self) -> Floats:
        """Each unit's rank by size in the whole sample. Equal sizes share one rank."""
        _, codes, counts = np.unique(self.size, return_inverse=True, return_counts=True)
        return (np.cumsum(counts) - counts / 2)[codes]

    def centered(self, scores: Floats, shares: Floats) -> Floats:
        """Take off each industry's mean, in which a row counts by its share."""
        means = divide(
            self.by_industry(shares[:, None] * scores), self.by_industry(shares)[:, None], 0
        )
        return scores - means[self.industry]

    @cached_property
    def paper_coefficient(self) -> Floats:
        """Each row's (1 − f_j) m_j / (m_j − 1), or zero if it was certain."""
        factor = (1 - self.sampled / self.population) * divide(self.free, self.free - 1, 0)
        return factor[self.industry] * ~self.certain

    def paper_deviations(self, scores: Floats) -> Floats:
        """Give rows × k terms whose squares add up to Â of (10)."""
        self.check_second_phase(scores)
        centered = self.centered(scores, 1.0 * ~self.certain)
        return np.sqrt(self.paper_coefficient)[:, None] * centered

    @cached_property
    def slack(self) -> Floats:
        """c = 1 − p, where p is the second-phase probability."""
        chance = 1 / (self.weights * self.psu_prob[self.area])
        return np.where(self.certain, 0, np.maximum(1 - chance, 0))

    @cached_property
    def _hajek_divisor(self) -> Floats:
        """1 / D_j, with D_j = 1 − Σ (c / C_j)²."""
        share = divide(self.slack, self.by_industry(self.slack)[self.industry], 0)
        return divide(self.free > 1, 1 - self.by_industry(share**2), 0)

    def hajek_terms(self, scores: Floats) -> Floats:
        """Give rows × k terms that add up to Hájek's variance, Â*."""
        self.check_second_phase(scores)
        coefficient = self.slack * self._hajek_divisor[self.industry]
        return coefficient[:, None] * self.centered(scores, self.slack) ** 2

    def hajek_by_area(self, scores: Floats) -> Floats:
        """Give Hájek's variance of each area's part of the total, areas × k."""
        cell, area, industry = self.cells
        divisor, slack = self._hajek_divisor, self.slack[:, None]
        squares = self.by_area(divisor[self.industry, None] * slack * scores**2)
        factor = divide(divisor, self.by_industry(self.slack), 0)[industry, None]
        sums = factor * group_sums(slack * scores, cell, len(area)) ** 2
        return squares - group_sums(sums, area, len(self.psu_prob))

    def with_hajek(
        self, scores: Floats, involved: Flags, by_area: Floats, fitted: Floats | float = 0.0
    ) -> Variance:
        """Add Â* to a first-phase variance, given as a fitted part and areas × k shares.

        The degrees of freedom are Satterthwaite's, 2 V² / Σ u². Each u is an independent share of
        V: an area's, or in a certainty area a unit's. A first phase cut off at zero has no shares.
        """
        terms = self.hajek_terms(scores)
        first = np.maximum(by_area.sum(axis=0) + fitted, 0)
        second = terms.sum(axis=0)
        in_certain = self.certain_area[self.area]
        shares = np.vstack(
            [self.by_area(terms * ~in_certain[:, None]) + by_area * (first > 0), terms[in_certain]]
        )
        independent = np.count_nonzero(~self.certain_area) + np.sum(in_certain & ~self.certain)
        most = np.maximum(np.minimum(self.sampled @ involved, independent) - 1, 1)
        freedom = divide(2, (divide(shares, first + second, 0) ** 2).sum(axis=0), np.inf)
        return Variance.of_phases(first, second, np.clip(freedom, 1, most))


class PpsMethod(Linearised):
    """A linearised method of the PPS design, which sees variation between any two units."""

    counts_psus = False
    sample: PpsSample

    def free_rows(self) -> Flags:
        return ~self.sample.certain

    def signature(self, rows: Rows) -> Floats:
        return np.arange(len(self.sample.weights))[rows]
