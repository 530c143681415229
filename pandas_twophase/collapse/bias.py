"""The bias that collapsing adds: the second term of (2.4), weighted over variables as in (2.17).

Ernst, L. R., Huggins, V. J. and Bailie, D. E. (1986). Two new variance estimation techniques.
Bureau of the Census, report RR-86/14, section 2.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Codes, Floats, divide, group_sums
from ..replicates.halves import judkins_coefficients


@dataclass(frozen=True, eq=False)
class Bias:
    """Strata's census values, already multiplied by √W_k, and their measures A."""

    values: Floats  # strata × variables
    measure: Floats

    @classmethod
    def weighted(cls, values: Floats, measure: Floats, importance: Floats) -> Bias:
        """Weigh each variable by its share of the importance over its bias in a random pairing."""
        random = np.array([cls(column[:, None], measure).at_random() for column in values.T])
        # A variable in proportion to the measure has no bias, and its rounding error is no guide.
        random[random <= 1e-24 * (values**2).sum(axis=0)] = 0
        return cls(values * np.sqrt(divide(importance / importance.sum(), random, 0)), measure)

    def __len__(self) -> int:
        return len(self.measure)

    def among(self, strata: Codes) -> Bias:
        return Bias(self.values[strata], self.measure[strata])

    @cached_property
    def pairs(self) -> Floats:
        """c_ij = Σ_k W_k (k_i Y_i − k_j Y_j)², with the factors of (2.2)."""
        share = 2 * self.measure / np.add.outer(self.measure, self.measure)
        cost = np.zeros(share.shape)
        for column in self.values.T:
            scaled = share * column[:, None]
            cost += (scaled - scaled.T) ** 2
        return cost

    def triples(self, alone: Codes | int, first: Codes, second: Codes) -> Floats:
        """Give the bias of groups in which one stratum faces two (Judkins 1990, section 5)."""
        one, two = self.measure[alone], self.measure[first] + self.measure[second]
        cost = np.zeros(len(first))
        for column in self.values.T:
            cost += (two * column[alone] - one * (column[first] + column[second])) ** 2
        return 4.5 * cost / (one + two) ** 2

    def costs(self, groups: Codes) -> Floats:
        """Give the bias of each row of (first half, second half, second half or -1)."""
        costs, three = self.pairs[groups[:, 0], groups[:, 1]], groups[:, 2] >= 0
        costs[three] = self.triples(*groups[three].T)
        return costs

    def of(self, group: Codes, second: Floats) -> float:
        """Give the bias of any grouping."""
        coefficients = judkins_coefficients(group, second, self.measure)[:, None]
        return float((group_sums(coefficients * self.values, group, group.max() + 1) ** 2).sum())

    def at_random(self) -> float:
        """Give the expected bias of a random pairing, in which a pair has chance 1 / (L − 1)."""
        return float(self.pairs.sum() / (2 * (len(self) - 1)))
