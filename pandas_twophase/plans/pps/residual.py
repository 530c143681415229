"""The residual variance, which is this project's own. docs/new-estimators.md derives it.

Once a ratio to size is taken out, the areas' squared totals estimate the first-phase variance
with no frame and no collapsing. With e = w (y − R̂ × size), ê its total over an area, v the Â* of
that total, and I the number of areas that are not certainties:

    variance = Â* + max( I / (I − 1) Σ_i (1 − π)(ê² − v), 0 )

With groups of areas, each √(1 − π) ê is centred within its group, in place of the I / (I − 1).
"""

from __future__ import annotations

import numpy as np

from ...errors import SurveyError
from ...inference.scores import Scores
from ...inference.variance import Variance
from .area_groups import AreaGroups
from .area_ratios import AreaRatios
from .hajek import hajek_by_area, with_second_phase
from .sample import PpsMethod


class Residual(PpsMethod):
    def __init__(self, ratios: AreaRatios, groups: AreaGroups | None) -> None:
        self.sample, self._ratios, self._groups = ratios.sample, ratios, groups
        if np.count_nonzero(~self.sample.certain_area) == 1:
            raise SurveyError(
                "Only one area is not a certainty, and 'residual' needs two to compare. Use "
                "method='hybrid' with a frame, or 'unclustered'."
            )

    def variance(self, scores: Scores) -> Variance:
        sample, runs = self.sample, []
        for run, weighted, involved in sample.unit_scores(scores):
            residuals, inflation = self._ratios.remove(weighted, scores, run)
            fpc = np.nan_to_num(1 - sample.psu_prob)[:, None]
            totals = np.sqrt(fpc) * sample.by_area(residuals)
            if self._groups is not None:
                totals = self._groups.centered(totals)
                inflation = np.where(self._groups.compared[:, None], 1, inflation)
            by_area = inflation * (totals**2 - fpc * hajek_by_area(sample, residuals))
            runs.append(
                with_second_phase(
                    sample, weighted, involved=involved, first_by_area=by_area, groups=self._groups
                )
            )
        return self.held_to_own_units(Variance.join(runs), scores)
