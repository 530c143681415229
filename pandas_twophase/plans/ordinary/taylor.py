"""Taylor linearisation for a stratified cluster sample: (4) of Kott (1990), on PSU totals."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...arrays import DomainValues, Floats
from ...inference.scores import Scores
from ...inference.variance import Linearised, Variance
from ...replicates.clustering import Clustering, KnownPsus, VarianceStrata
from ...strata import Strata


@dataclass(frozen=True)
class Taylor(Linearised):
    """Σ_h (1 − f_h) n_h / (n_h − 1) Σ_j (t_hj − t̄_h)², where t are the PSUs' total scores."""

    strata: Strata

    def variance(self, scores: Scores) -> Variance:
        runs = scores.tables(self.strata.psu, len(self.strata.stratum))
        freedom = self.strata.degrees_of_freedom
        return Variance.join([Variance(self._of_totals(totals), freedom) for totals in runs])

    def _of_totals(self, totals: DomainValues) -> Floats:
        strata = self.strata
        spread = totals.spread_by(strata.stratum, strata.sizes)
        variance = spread.total((1 - strata.fraction) * strata.inflation)
        if strata.centered.any():
            share = ((1 - strata.fraction) * strata.centered)[strata.stratum]
            mean = totals.total(np.ones(len(share))) / len(share)
            present = totals.with_values((totals.value - mean[totals.column]) ** 2).total(share)
            absent = share.sum() - totals.with_values(np.ones(len(totals.row))).total(share)
            variance += present + absent * mean**2
        return variance

    @cached_property
    def clustering(self) -> Clustering:
        return KnownPsus(self.strata.psu, VarianceStrata.of(self.strata))
