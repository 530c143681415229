"""The residual variance, which is this project's own. docs/new-estimators.md derives it.

Once a ratio to size is taken out, the areas' squared totals estimate the first-phase variance
with no frame and no collapsing.
"""

from __future__ import annotations

import numpy as np

from ..arrays import Flags, Floats
from ..errors import SurveyError
from .area_ratios import AreaRatios
from .pps import PpsMethod
from .scores import Scores, Variance


class Residual(PpsMethod):
    def __init__(self, ratios: AreaRatios) -> None:
        self.sample, self._ratios = ratios.sample, ratios
        if np.count_nonzero(~self.sample.certain_area) == 1:
            raise SurveyError(
                "Only one area is not a certainty, and 'residual' needs two to compare. Use "
                "method='hybrid' with a frame, or 'unclustered'."
            )

    def variance(self, scores: Scores) -> Variance:
        member = scores.member
        involved = member.involved(self.sample.industry, len(self.sample.industries))
        runs = scores.dense()
        return Variance.join([self._of(z, involved[:, r], r, member.baseline) for r, z in runs])

    def _of(self, scores: Floats, involved: Flags, run: slice, baseline: int | None) -> Variance:
        sample = self.sample
        residuals, inflation = self._ratios.remove(scores, run, baseline)
        excess = sample.by_area(residuals) ** 2 - sample.hajek_by_area(residuals)
        by_area = inflation * np.nan_to_num(1 - sample.psu_prob)[:, None] * excess
        return sample.with_hajek(scores, involved, by_area)
