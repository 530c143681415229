"""Second-phase weights redone in each replicate.

Stukel, D. M. and Kott, P. S. Jackknife variance estimation under two-phase sampling: an empirical
investigation. Equation (9) is the reweighted estimator and (11) variant 2 of the double expansion.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arrays import Codes, Floats, divide
from .adjusted import replicate_totals
from .base import Sums


@dataclass(frozen=True, eq=False)
class Reweighting:
    """Scale each second-phase stratum by the ratio of a first-phase sum to a second-phase sum.

    Without `second`, the second-phase sum is that of the weights themselves, as in (9). With it,
    both sums are counts, and their ratio replaces the full sample's, as in (11).
    """

    cell: Codes  # the second-phase stratum of each second-phase row
    names: list[str]
    first: Sums
    second: Sums | None = None

    @property
    def cells(self) -> int:
        return len(self.names)

    def factors(self, weights: Floats, block: slice | None = None) -> tuple[Floats, list[str]]:
        if block is None:
            return np.ones_like(weights), []
        wanted = replicate_totals(self.first, block)
        if self.second is not None:
            weights = replicate_totals(self.second, block) * (self.first.full / self.second.full)
        # A stratum that the replicate removes from both phases has nothing left to represent.
        factors = np.where(wanted == 0, 0, divide(wanted, weights))
        empty = np.array(self.names)[np.isnan(factors).any(axis=0)]
        return factors, [f"{name} has no second-phase unit" for name in empty]
