"""Warnings where one of the PPS design's methods does not suit an estimate.

The hybrid assumes that an industry's units share one error variance, and that the units of a PSU
share nothing. It is doubted where the residuals clearly deny that and the robust error differs, and
in any cell whose robust error is far from its own. Restratified replicates are doubted for a region
whose areas are grouped with other areas.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..arrays import (
    SLIGHT,
    Codes,
    Floats,
    divide,
    per_group,
)
from ..designs.pps.area_groups import AreaLeverage
from ..designs.pps.area_ratios import Regions
from ..designs.pps.diagnosis import residual_tests
from ..designs.pps.hybrid import Hybrid
from ..designs.pps.hybrid_robust import robust_variance
from ..designs.pps.pps_design import PpsDesign
from ..designs.pps.working_model import ModelledTotals, fit_subpopulations
from ..designs.state import DesignState
from ..errors import collect_warnings, warn
from ..statistics.statistic import Statistic
from ..variance.estimator import VarianceEstimator, place_of
from ..variance.influence_values import InfluenceValues

_CLEARLY = 0.005  # the p-value below which the residuals contradict the model
_MATTERS = 1.25  # the factor by which the robust standard error must then differ
_FAR = 2  # the factor that is enough by itself. Chance alone often gives less in a small cell.
_MOST_TESTED = 1_000_000  # units × estimates, since the test costs several times the variance
# A unit with one subunit is warned of if a method misses more than this share of its variance.
_MOSTLY = 0.5


def check_hybrid(
    design: PpsDesign, state: DesignState, estimator: VarianceEstimator, statistic: Statistic
) -> None:
    """Warn of the estimates for which the hybrid's working model misleads."""
    call, variance = state.call(estimator.options.formula), estimator.quietly(statistic).variance
    hybrid = estimator.method
    # The estimate's variance is the hybrid's own, unless later stages or an imputation added to it.
    is_own = isinstance(hybrid, Hybrid) and estimator.missed is None
    if not isinstance(hybrid, Hybrid):
        hybrid = design.linearised("hybrid", call)
        assert isinstance(hybrid, Hybrid)
    are_industries = design.domains_in(call).are_industries
    factors, in_cells = np.full(variance.shape, np.nan), False
    with collect_warnings():  # the hybrid's own fit has given the same ones
        for component, row in enumerate(factors):
            influence = estimator.influence(statistic, component)
            in_cells = not all(are_industries(term.domains) for term in influence.terms)
            # A ratio's zeros outside its cell would always fail the test.
            if not (in_cells and any(term.ratio for term in influence.terms)):
                row[:] = _where_the_model_fails(hybrid, influence)
            if in_cells:
                own = variance[component] if is_own else hybrid.variance(influence).total
                terms = design.cell_leverage(call).corrected(influence.terms)
                robust = design.robust_method(hybrid.model, call)
                factor = np.sqrt(
                    divide(robust.variance(replace(influence, terms=terms)).total, own, 1)
                )
                is_far = (factor > _FAR) | (factor < 1 / _FAR)
                row[:] = np.where(is_far | ~np.isnan(row), factor, np.nan)
    doubted = ~np.isnan(factors) & ~np.isnan(variance)
    if not doubted.any():
        return
    found = factors[doubted]
    worst = found[np.argmax(np.abs(np.log(np.maximum(found, SLIGHT))))]
    opening = f"The residuals contradict the hybrid's working model {place_of(statistic, doubted)}"
    if in_cells:
        warn(
            f"{opening}. It gives all units of an industry one variance, which seldom suits a "
            "cell. "
            f"method='hybrid_robust' does not, and gives as far as {worst:.2f} times this se."
        )
    else:
        warn(
            f"{opening}: their spread changes with size, or they share PSU effects. "
            f"method='hybrid_robust' allows for both, and gives up to {worst:.2f} times this se. "
            "diagnose() shows the fit."
        )


def _where_the_model_fails(hybrid: Hybrid, influence: InfluenceValues) -> Floats:
    """Give the robust se over the hybrid's where the model fails and that matters, and else NaN."""
    every = len(hybrid.sample.area) * influence.width // _MOST_TESTED + 1
    return np.concatenate(
        [
            _test(hybrid, totals) if place % every == 0 else np.full(totals.z.shape[1], np.nan)
            for place, totals in enumerate(hybrid.model.totals(influence))
        ]
    )


def _test(hybrid: Hybrid, totals: ModelledTotals) -> Floats:
    sample, matrix = hybrid.sample, hybrid.model.matrix
    fails = np.zeros(totals.z.shape[1], dtype=bool)
    for fitted in fit_subpopulations(matrix.ordinary, totals.subpopulations):
        residuals = fitted.residuals
        is_exact = np.abs(residuals).max(axis=0) <= SLIGHT * np.abs(fitted.outcomes).max(axis=0)
        used = np.where(totals.involved[sample.industry], residuals, 0)
        tests = residual_tests(sample, used, pooled=True)
        fails |= (np.fmin(tests.spread_p[0], tests.psu_p[0]) < _CLEARLY) & ~is_exact
    if not fails.any():
        return np.full(len(fails), np.nan)
    robust = robust_variance(matrix, totals, None, AreaLeverage(sample))
    factor = np.sqrt(divide(robust.total, hybrid.variance_of(totals).total, 1))
    return np.where(fails & ((factor > _MATTERS) | (factor < 1 / _MATTERS)), factor, np.nan)


def check_restratified(
    design: PpsDesign, state: DesignState, estimator: VarianceEstimator, statistic: Statistic
) -> None:
    """Warn of the total of a region that shares a group of areas with other regions.

    Its areas are then compared with zeros, as if they might not have lain in it.
    """
    term, *others = statistic.summands(0)
    if others or term.coefficients is not None or not term.statistic.is_total:
        return
    with collect_warnings():
        regions = design.domains_in(state.call(None)).regions(term.domains)
        if regions is None:
            return
        group = design.replicate_groups(state.options_of(estimator.name))
    doubted = (_share_in_mixed_groups(group, regions) > 0) & ~np.isnan(
        estimator.quietly(statistic).variance
    )
    if doubted.any():
        warn(
            f"The restratified se may be far too large {place_of(statistic, doubted)}, because its "
            "areas are grouped with areas outside it. Make groups that lie within such domains, as "
            "replicate('restratified', groups='region') would."
        )


def _share_in_mixed_groups(group: Codes, regions: Regions) -> Floats:
    """Give each domain the share of its region's areas whose groups reach into another region."""
    grouped = (group >= 0) & (regions.of_areas >= 0)
    group, region = group[grouped], regions.of_areas[grouped]
    count, bins = int(group.max(initial=0)) + 1, len(grouped) + 2
    mixed = np.bincount(group, region != per_group(region, group, count)[group], count) > 0
    shares = divide(np.bincount(region, mixed[group], bins), np.bincount(region, None, bins))
    return shares[regions.of_domains[:-1]]


def check_single_subunits(design: PpsDesign, state: DesignState, method: str) -> None:
    """Warn of certain or nearly certain units that have only one responding subunit."""
    units = design.reading.units
    if units.subunit is None or units.labels is None:
        return
    missed = design.missed_within_units(state.options_of(method))
    if (unseen := (units.count_subunits(state.chain.rows) == 1) & (missed > _MOSTLY)).any():
        warn(
            f"Unit {units.labels.names(unseen)} was certain or nearly so, and has one sampled "
            "subunit, which cannot show how its subunits vary. So se is too small. Sample two "
            "in each such unit, or leave out subunit= if a unit's rows are all that it has."
        )
