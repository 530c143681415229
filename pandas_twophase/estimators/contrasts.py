"""Linear combinations of a statistic's domains, such as differences from a baseline."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from ..arrays import Codes, Floats, adder
from ..errors import warn
from ..inputs.domains import Domains
from ..replicates.base import Replicates
from .base import Assessor, Changes, Interval, Statistic, Term


class Contrast(Statistic):
    """Σ_d c_d θ̂_d for each column c of `matrix`. `domains` names those columns."""

    def __init__(self, base: Statistic, matrix: sparse.csc_array, domains: Domains) -> None:
        super().__init__(base.weights, domains)
        self.base, self.matrix = base, matrix
        self.name, self.components, self.is_total = base.name, base.components, base.is_total
        self.estimate = self.combine(base.estimate)

    def combine(self, values: Floats) -> Floats:
        """Combine along the last axis. A NaN reaches only the combinations that use it."""
        flat = values.reshape(int(np.prod(values.shape[:-1])), values.shape[-1])
        return (flat @ self.matrix).reshape(*values.shape[:-1], self.domains.count)

    def terms(self, component: int) -> list[Term]:
        return [term.times(self.matrix) for term in self.base.terms(component)]

    def changes(self, replicates: Replicates) -> Changes:
        return ((block, self.combine(change)) for block, change in self.base.changes(replicates))


class Difference(Contrast):
    """Each domain's estimate less that of its baseline."""

    def __init__(self, base: Statistic, compared: Codes, baselines: Codes) -> None:
        lacking = baselines < 0
        self.compared, self.baselines = compared, np.where(lacking, compared, baselines)
        count = base.domains.count
        matrix = adder(compared, count) - adder(self.baselines, count, (~lacking).astype(float))
        super().__init__(base, sparse.csc_array(matrix), base.domains.only(compared))
        self.name = f"{base.name}_difference"
        self.estimate[:, lacking] = np.nan

    def interval(self, assessor: Assessor) -> Interval:
        return self.base.interval_of_difference(self, assessor)


def compared_with(statistic: Statistic, versus: Any) -> Statistic:
    """Give the differences from the level `versus`, or without one the statistic itself."""
    if versus is None:
        return statistic
    compared, baselines = statistic.domains.baselines(versus)
    if (baselines < 0).any():
        warn(
            f"There is no baseline {versus!r} for "
            f"{statistic.domains.name(compared[baselines < 0])}, so the difference is NaN."
        )
    return Difference(statistic, compared, baselines)
