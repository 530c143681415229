"""The two points at which an estimate's way meets the checks: its groups, and its variance.

A check in another file is called only if it can apply.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..arrays import Floats
from ..designs.pps.pps_design import PpsDesign
from ..designs.state import DesignState
from ..errors import warn
from ..inputs.conditions import Condition
from ..inputs.domains import Key
from ..statistics.custom import Custom
from ..statistics.poverty import Poverty
from ..statistics.statistic import Statistic
from ..statistics.totals import Count, Total
from ..variance.estimate import Estimate
from ..variance.estimator import VarianceEstimator, place_of
from .declarations import warn_of_rotation
from .outcomes import (
    check_labelled_codes,
    check_large_units,
    check_own_influence,
    check_relative_line,
)
from .pps_methods import check_hybrid, check_restratified, check_single_subunits
from .weighting_steps import check_classes, warn_of_groups_by_imputed

# Degrees of freedom at which the working model puts se at under a fifth of the true error.
_NEARLY_ONE_PSU = 0.6
_NEARLY_A_CENSUS = 1.1  # a mean weight. Weights that were scaled to average 1 fall below it.


def check_groups(state: DesignState, keys: Sequence[Key], conditions: Sequence[Condition]) -> None:
    """Warn of groups that the design cannot treat as ordinary domains."""
    if state.table.imputed_columns:
        warn_of_groups_by_imputed(state.table, keys, conditions)
    if keys and "fpc" in state.sampling_design.declared:
        warn_of_rotation(state, keys)


def check_variance(state: DesignState, estimator: VarianceEstimator, estimate: Estimate) -> None:
    """Warn of whatever may make an estimate's variance or degrees of freedom mislead."""
    design, statistic = state.sampling_design, estimate.assessed
    if isinstance(design, PpsDesign):
        check_single_subunits(design, state, estimator.name)
    if statistic is None or not statistic.domains.count:
        return
    if (recipe := estimator.method.recipe) is not None and recipe.caution:
        warn(recipe.caution)
    if isinstance(design, PpsDesign) and statistic.linearisable:
        if estimator.name in ("hybrid", "hybrid_replicates"):
            check_hybrid(design, state, estimator, statistic)
        elif estimator.name == "restratified":
            check_restratified(design, state, estimator, statistic)
    if state.steps or design.classes():
        check_classes(state, estimator, statistic)
    if estimator.counts_effective_psus:
        _check_few_psus(estimator, statistic)
    for part in dict.fromkeys(term.statistic for term in statistic.summands(0)):
        if isinstance(part, Poverty) and part.wholes:
            check_relative_line(estimator, part)
        if isinstance(part, Custom) and estimator.method.recipe is None:
            check_own_influence(part)


def check_reported(state: DesignState, estimator: VarianceEstimator, statistic: Statistic) -> None:
    """Add the checks that concern only a row of a result."""
    design, options = state.sampling_design, estimator.options
    if statistic.is_total and design.caution_for_totals and not (options.method or state.chosen):
        warn(design.caution_for_totals)
    if not statistic.domains.count:
        return
    if state.codebook.codings:
        check_labelled_codes(state, statistic)
    is_amount = isinstance(statistic, Total) and not isinstance(statistic, Count)
    if is_amount and estimator.method.counts_psus and estimator.psu_noun != "PSU":
        check_large_units(estimator, statistic)
    if options.deff and options.deff != "replace":
        rows = statistic.summands(0)[0].domains.sample_size
        if statistic.weights.sum() < _NEARLY_A_CENSUS * rows:
            warn(
                "The weights add up to about the number of rows, or fewer. Unless this is nearly a "
                "census they give no population size, and deff is NaN or far too large. Use "
                "deff='replace'."
            )


def _check_few_psus(estimator: VarianceEstimator, statistic: Statistic) -> None:
    """Warn of a domain that is nearly one PSU, and of an estimate that rests on a narrow level."""
    estimate, noun = estimator.quietly(statistic), estimator.psu_noun
    varies = estimate.variance > 0
    if (lopsided := (estimate.df > 0) & (estimate.df < _NEARLY_ONE_PSU) & varies).any():
        warn(
            f"Nearly all the weight {place_of(statistic, lopsided)} lies in one {noun}, so se is "
            "far too small. The interval allows for that. Merge that domain with another."
        )
    for levels in estimator.support.weak_points(statistic).groups:
        fewest = estimator.support.fewest(levels, estimate.df)
        if (narrow := np.isfinite(fewest) & varies).any():
            warn_of_narrow_level(f"An estimate {place_of(statistic, narrow)}", fewest[narrow], noun)


def warn_of_narrow_level(what: str, fewest: Floats, psu_noun: str) -> None:
    """`fewest` has the degrees of freedom of the levels that `what` rests on."""
    least = max(np.floor(10 * fewest.min()) / 10, 0.1)
    warn(
        f"{what} rests on a level that lies in very few {psu_noun}s, so its p-value and interval "
        f"claim too much. Merge that level with another, or pass df={least:g}, which is what it "
        "has."
    )
