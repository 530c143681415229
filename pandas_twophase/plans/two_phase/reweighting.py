"""Second-phase weights redone in each replicate.

With S_g and s_g the first-phase and second-phase units of second-phase stratum g, a replicate's
weights w are multiplied by

    (9)   Σ_{S_g} w / Σ_{s_g} w     for the reweighted estimator
    (11)  M_g / m_g, recounted without the deleted PSU, for variant 2 of the double expansion

Stukel, D. M. and Kott, P. S. Jackknife variance estimation under two-phase sampling: an empirical
investigation.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...arrays import Codes, Floats, divide
from ...replicates.base import Sums
from ...weighting.replicates import replicate_totals
from ...weighting.step import Incoming, Solution, Step


@dataclass(eq=False)
class Reweighting(Step):
    """A step for replicates alone: the plan's weights already have the full sample's factors.

    `first` holds the first-phase sums. Without `second` they are of weights, as in (9). With it,
    both are counts, and their ratio replaces the full sample's, as in (11).
    """

    cell: Codes  # the second-phase stratum of each second-phase row
    names: list[str]
    first: Sums
    second: Sums | None = None
    title = "reweighting"

    def __post_init__(self) -> None:
        self.cells = len(self.names)

    def solve(self, incoming: Incoming) -> Solution:
        block = incoming.block
        if block is None:
            return Solution(np.ones((1, self.cells)))
        wanted = replicate_totals(self.first, block)
        if self.second is None:
            found = incoming.totals()
        else:
            found = replicate_totals(self.second, block) * (self.first.full / self.second.full)
        # A stratum that the replicate removes from both phases has nothing left to represent.
        factors = np.where(wanted == 0, 0, divide(wanted, found))
        empty = np.array(self.names)[np.isnan(factors).any(axis=0)]
        return Solution(factors, [f"{name} has no second-phase unit" for name in empty])

    def factors(self, parameters: Floats, incoming: Incoming) -> Floats:
        return parameters
