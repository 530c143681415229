"""The residual variance, which is this project's own. docs/methods/new-estimators.md derives it.

Once a ratio to size is taken out, the areas' squared totals estimate the first-phase variance
with no frame and no collapsing. Let e = w (y − R̂ × size), and let ê be the total of e over an
area. With v the Â* of that total, from hajek.py, and I the number of areas that are not
certainties:

    variance = Â* + max( I / (I − 1) Σ_i (1 − π)(ê² − v), 0 )

With groups of areas, each √(1 − π) ê is centred within its group, in place of the I / (I − 1).
"""

from __future__ import annotations

import numpy as np

from ...errors import SurveyError
from ...variance.influence_values import InfluenceValues
from ...variance.method import VarianceEstimate
from .area_groups import AreaGroups, AreaLeverage
from .area_ratios import AreaRatios
from .hajek import hajek_by_area, with_second_phase
from .sample import PpsMethod


class Residual(PpsMethod):
    """The method 'residual', whose formula is at the top of this file."""

    def __init__(
        self, ratios: AreaRatios, groups: AreaGroups | None, leverage: AreaLeverage
    ) -> None:
        self.sample, self._ratios, self._groups = ratios.sample, ratios, groups
        self._leverage = leverage
        if np.count_nonzero(~self.sample.certain_area) == 1:
            raise SurveyError(
                "Only one area is not a certainty, and 'residual' needs two to compare. Use "
                "method='hybrid' with a frame, or 'unclustered'."
            )

    def variance(self, influence: InfluenceValues) -> VarianceEstimate:
        sample, runs = self.sample, []
        for run, weighted, involved in sample.unit_influence(influence):
            net = self._ratios.remove(weighted, influence, run)
            fpc = np.nan_to_num(1 - sample.psu_prob)[:, None]
            inflation, share = net.inflation, net.share
            totals = np.sqrt(fpc) * sample.by_area(net.residuals)
            if (groups := self._groups) is not None:
                totals = groups.centered(totals)
                inflation = np.where(groups.compared[:, None], 1, inflation)
                share = np.where(groups.compared[:, None], groups.share[:, None], share)
            restored = self._leverage.restoring(share)
            second_phase = hajek_by_area(
                sample, np.sqrt(self._leverage.of_units(restored)) * net.residuals
            )
            by_area = inflation * (restored * totals**2 - fpc * second_phase)
            runs.append(
                with_second_phase(
                    sample,
                    self._leverage.restored_influence(weighted, involved),
                    involved=involved,
                    first_by_area=by_area + net.with_borders,
                    first_from_frame=net.of_borders,
                    groups=groups,
                    restored=restored,
                )
            )
        return self.with_df_capped(VarianceEstimate.join(runs), influence)
