"""v* of Wang, Dorfman and Ernst (2004), section 4: (10) as if the industries were one.

v* = (1 − n / N) m / (m − 1) Σ_k (z − z̄)²,   over the non-certainty units of those involved
"""

from __future__ import annotations

import numpy as np

from ...arrays import Flags, Floats, divide
from ...inference.scores import Scores
from ...inference.variance import Variance
from .sample import PpsMethod, PpsSample
from .working_model import ModelMatrix


class Unclustered(PpsMethod):
    def __init__(self, sample: PpsSample, matrix: ModelMatrix | None) -> None:
        self.sample, self._matrix = sample, matrix

    def variance(self, scores: Scores) -> Variance:
        runs = self.sample.unit_scores(scores)
        return Variance.join([self._of(weighted, involved) for _, weighted, involved in runs])

    def _of(self, scores: Floats, involved: Flags) -> Variance:
        sample = self.sample
        involved = involved | (sample.by_industry(np.abs(scores)) > 0)
        counted = involved[sample.industry] & ~sample.certain[:, None]
        m = counted.sum(axis=0)
        if (m == 1).any():
            sample.check_second_phase(scores[:, m == 1])
        mean = divide(scores.sum(axis=0, where=counted), m, 0)
        spread = ((scores - mean) ** 2).sum(axis=0, where=counted)
        fpc = 1 if sample.industry_fpc is None else sample.industry_fpc.factor(involved)
        freedom = sample.sampled @ involved - 1
        if self._matrix is not None:
            freedom = self._matrix.degrees_of_freedom(involved)
        return Variance(fpc * divide(m, m - 1, 0) * spread, freedom)
