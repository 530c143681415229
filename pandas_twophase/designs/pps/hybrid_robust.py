"""The robust hybrid variance, our own estimator. docs/methods/new-estimators.md derives it.

A PSU's error in the total is a fitted part d plus a residual part r, so the first-phase variance
is Σ π d² + 2 Σ π d r + Σ π r². The frame gives the first sum, and the sample the other two. Let e
be a unit's residual, h its leverage, ẽ its residual from the fit without its area, and
q = w √(1 − π). The three sums are estimated as follows:

    Σ π d²      Σ_psu π d̂², less the bias from the error in the coefficients
    2 Σ π d r   2 Σ_k w d̂ e
    Σ π r²      Σ_i [ (Σ_k q ẽ)² − Σ_k (q ẽ)² ] + Σ_k q² p e² / (1 − h)

The variance is the sum of these three, cut off at zero, plus Hájek's Â* for the second phase. With
groups of areas, each Σ_k q ẽ is first centred within its group.
"""

from __future__ import annotations

import itertools

import numpy as np

from ...arrays import SLIGHT, divide, per_group, values_at
from ...variance.influence_values import InfluenceValues
from ...variance.method import VarianceEstimate
from .area_groups import AreaGroups, AreaLeverage
from .hajek import with_second_phase
from .sample import PpsMethod
from .working_model import (
    ModelledTotals,
    ModelMatrix,
    WorkingModel,
    fit_subpopulations,
    fitted_psu_errors,
)


class HybridRobust(PpsMethod):
    """The method 'hybrid_robust', whose formula is at the top of this file."""

    def __init__(
        self, model: WorkingModel, groups: AreaGroups | None, leverage: AreaLeverage
    ) -> None:
        self.sample, self._model, self._groups = model.matrix.sample, model, groups
        self._leverage = leverage

    def variance(self, influence: InfluenceValues) -> VarianceEstimate:
        matrix = self._model.matrix
        runs = [
            robust_variance(matrix, each, self._groups, self._leverage)
            for each in self._model.totals(influence)
        ]
        return self.with_df_capped(VarianceEstimate.join(runs), influence)


def robust_variance(
    matrix: ModelMatrix, totals: ModelledTotals, groups: AreaGroups | None, leverage: AreaLeverage
) -> VarianceEstimate:
    """Give the robust hybrid variance of a run of estimates."""
    sample, fit = matrix.sample, matrix.by_size
    parts = totals.net_of_area_ratios or totals.subpopulations
    fits = fit_subpopulations(fit, parts)
    fitted = [(part, each.residuals) for part, each in zip(parts, fits, strict=True)]
    weights, psu_prob = sample.weights[:, None], sample.psu_prob[sample.area, None]
    # The inflation is 1 / (1 − h). A unit that the model fits exactly says nothing of its error.
    inflation = np.where(fit.leverage < 1 - SLIGHT, divide(1, 1 - fit.leverage, 0), 0)[:, None]

    psus, psu_errors = fitted_psu_errors(parts, fits)  # √π d̂
    coefficient_noise = sum(
        fit.noise_in(one.first_phase.products(other.first_phase))[:, None] * left * right
        for (one, left), (other, right) in itertools.product(fitted, fitted)
    )

    weighted_residuals = weights * sum(part.inside * errors for part, errors in fitted)
    # These are the residuals ẽ. A fit that included the area would absorb part of its PSU's effect.
    deleted_residuals = weights * sum(
        part.inside * fit.without_area(errors) for part, errors in fitted
    )
    net, region_inflation = totals.net, np.ones((len(sample.psu_prob), 1))
    if totals.remove_area_ratios is not None:
        # Each region's own ratio is removed. Its areas are strata, so an effect that they all share
        # is not sampling error.
        net = totals.remove_area_ratios(weighted_residuals)
        weighted_residuals, region_inflation = net.residuals, net.inflation
        deleted_residuals = totals.remove_area_ratios(deleted_residuals).residuals

    drawn = per_group(sample.frame_psu, sample.area, len(sample.psu_prob), -1)
    d_hat = values_at(psus, psu_errors, drawn)[sample.area] / np.sqrt(psu_prob)
    squares = (1 - psu_prob) * (1 - sample.unit_fpc[:, None]) * weighted_residuals**2

    deleted_residuals = np.sqrt(1 - psu_prob) * deleted_residuals
    deleted_residuals = leverage.without_class_ratios(deleted_residuals)
    area_totals = sample.by_area(deleted_residuals)
    sizes = sample.by_area(sample.weights * sample.size)
    # This is the m₀ of area_groups.py, which the fit without each area has already corrected for.
    share = sizes / sizes.sum()
    if groups is not None:
        region_inflation = np.where(groups.compared[:, None], 1, region_inflation)
        area_totals = groups.centered(area_totals)
        share = np.where(groups.compared, groups.share, share)
    restored = leverage.restoring(share[:, None])
    # This is the bracket in Σ π r²: the products of different units in one area.
    pairs = region_inflation * restored * area_totals**2 - sample.by_area(
        leverage.of_units(restored) * deleted_residuals**2
    )

    # These terms take one unit at a time: 2 Σ π d r, and the rest of Σ π r² less the noise in d̂².
    covariance = sample.by_area(2 * d_hat * leverage.without_class_ratios(weighted_residuals))
    singles = restored * covariance + sample.by_area((squares - coefficient_noise) * inflation)
    from_frame = (psu_errors**2).sum(axis=0)
    if net is not None and net.border_errors is not None:
        with_fit = 2 * (psu_errors * net.border_errors[psus]).sum(axis=0)
        singles, from_frame = singles + net.with_borders, from_frame + net.of_borders + with_fit
    return with_second_phase(
        sample,
        leverage.restored_influence(totals.z, totals.involved),
        involved=totals.involved,
        first_by_area=pairs + singles,
        first_from_frame=from_frame,
        groups=groups,
        restored=restored,
    )
