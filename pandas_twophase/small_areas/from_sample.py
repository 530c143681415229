"""From a design to the model: direct estimates, their smoothed variances, and the fit."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Codes, Floats, per_group
from ..core.analyses import DomainReader
from ..core.requests import Request
from ..designs.state import DesignState
from ..errors import SurveyError, true_or_false
from ..inputs.formula import Formula
from ..inputs.table import Table
from ..statistics.outcomes import Outcome, read_outcomes
from ..statistics.statistic import Statistic
from ..statistics.totals import Total
from ..variance.estimator import InferenceOptions, VarianceEstimator
from .area_table import AreaTable, AreaTerms
from .diagnostics import warn_of_model
from .fay_herriot import AreaData, fit_model
from .fitted_areas import FittedAreas, check_shares
from .sampling_variances import AreaRows, WithinAreas, within_areas


@dataclass(frozen=True, eq=False, kw_only=True)
class DirectEstimates:
    """What a sample says of each row of the table of areas."""

    variable: str
    statistic: str
    value: Floats  # NaN where an area has no observed value
    n: Floats
    overall: float  # the direct estimate for all the areas together
    within: WithinAreas
    is_binary: bool  # this is the mean of a binary variable


def read_areas(reader: DomainReader, areas: Any) -> AreaTable:
    if not reader.keys:
        raise SurveyError("by= must name the column that says which area a row lies in.")
    remedy = "Drop the repeats, or add to by= the column that tells them apart."
    table = Table.read(areas, "table of areas", keep=False)
    return AreaTable.read(table, [key.name for key in reader.keys], remedy)


@np.errstate(all="ignore")
def direct_estimates(reader: DomainReader, areas: AreaTable, y: Any, x: Any) -> DirectEstimates:
    """Estimate the mean of `y`, or its ratio to `x`, in each area."""
    state = reader.state
    for name in (y,) if x is None else (y, x):
        state.table.check(name)
    request = Request.of("mean", y) if x is None else Request.of("ratio", y, x=x)
    statistic = reader.statistic(request, tuple(reader.keys))
    assert statistic is not None
    domains = statistic.components[0].domains
    if not domains.sizes.any():
        raise SurveyError(f"No sampled row has a value of {y!r} here. Check where= and query().")
    place = areas.rows_of(statistic.domains.levels)
    # The usual warnings concern each area's own variance, which smoothing replaces.
    (estimator,) = reader.estimators(InferenceOptions())
    estimate = estimator.quietly(statistic)

    def on_areas(values: Floats, otherwise: float = np.nan) -> Floats:
        return per_group(values.astype(float), place, len(areas), otherwise)

    outcomes = read_outcomes(state.table, [y] if x is None else [y, x], imputed=True)
    area = np.append(place, -1)[domains.codes]
    rows = _observed_rows(state, area, len(areas), outcomes)
    published = None
    if state.outline().psu is None:
        psus, squares = _from_replicates(statistic, estimator)
        published = on_areas(psus), on_areas(squares)
    within = within_areas(rows, published)

    weights = state.weights * (area >= 0)
    denominator = weights.sum() if x is None else weights @ outcomes[1].values
    return DirectEstimates(
        variable=estimate.labels.variables[0],
        statistic=estimate.labels.statistic,
        value=np.where(within.sampled_units > 0, on_areas(estimate.value[0]), np.nan),
        n=on_areas(estimate.n[0], 0),
        overall=float(weights @ outcomes[0].values / denominator),
        within=within,
        is_binary=x is None and bool(np.isin(rows.y, (0, 1)).all()),
    )


def _from_replicates(statistic: Statistic, estimator: VarianceEstimator) -> tuple[Floats, Floats]:
    """Give each domain's effective number of PSUs, and the variance of its linearised total.

    The replicate variance of the ratio itself would not serve, since in a domain of few PSUs the
    jackknife and half samples overstate it by different amounts.
    """
    domains = statistic.components[0].domains
    values = Outcome("linearised", np.nan_to_num(statistic.influence(0, domains.codes)), None)
    total = estimator.quietly(Total(statistic.weights, domains, [values]))
    return estimator.support.clustering.effective_psus(statistic.rows(0)), total.variance[0]


def _observed_rows(
    state: DesignState, area: Codes, count: int, outcomes: list[Outcome]
) -> AreaRows:
    """Keep the rows that lie in an area. An imputed value says nothing of its area, and goes."""
    kept = area >= 0
    for outcome in outcomes:
        if outcome.imputation is not None:
            kept &= ~outcome.imputation.missing
    outline = state.outline()
    psu = outline.psu
    if psu is not None and outline.certain_psu is not None:
        psu = np.where(outline.certain_psu, -1, psu)
    return AreaRows(
        area=area[kept],
        areas=count,
        weight=state.weights[kept],
        y=outcomes[0].values[kept],
        x=outcomes[1].values[kept] if len(outcomes) > 1 else np.ones(kept.sum()),
        unit=None if state.units is None else state.units[kept],
        psu=None if psu is None else psu[kept],
    )


def fit_to_sample(
    direct: DirectEstimates, areas: AreaTable, formula: Any, *, units: Any, share: Any
) -> FittedAreas:
    """Smooth the sampling variances, and fit the model."""
    share = direct.is_binary if share is None else true_or_false("share", share)
    description = Formula(formula, areas.table)
    if description.has_outcome:
        raise SurveyError(
            f"formula={formula!r} has an outcome, which y= already names. Give only the right-hand "
            "side, in the columns of the table of areas."
        )
    terms = AreaTerms.read(description, areas.table, ~np.isnan(direct.value))

    within = direct.within
    sampling, finite = within.sampling_variance(), np.zeros(len(areas))
    if units is not None:
        population = _population(areas, units, within.sampled_units)
        sampling, finite = within.sampling_variance(population), within.finite_variance(population)
    if share:
        check_shares(areas, direct.value)
        binomial = within.binomial_variance(direct.value)
        sampling, finite = sampling / binomial, finite / binomial

    data = AreaData(
        terms=terms.basis,
        direct=direct.value,
        sampling_variance=sampling,
        finite_variance=finite,
        share=share,
    )
    model = fit_model(data, adjusted=True)
    warn_of_model(model, within.sampled_units)
    return FittedAreas(
        areas=areas,
        terms=terms,
        model=model,
        variable=direct.variable,
        statistic=direct.statistic,
        n=direct.n,
    )


def _population(areas: AreaTable, units: Any, sampled: Floats) -> Floats:
    population = areas.table.amounts(units, zero=False)
    if (short := population < sampled).any():
        raise SurveyError(
            f"{areas.table.title(units)} gives {areas.names(short)} fewer units than the sample "
            "has there. It must count the population's units, and not thousands or shares of "
            "them. Correct it, or leave units= out."
        )
    return population


def benchmark_weights(areas: AreaTable, benchmark: Any, units: Any) -> Floats | None:
    """Read the weights under which the areas are to agree with the overall estimate, if any."""
    if isinstance(benchmark, bool | np.bool_):
        if not benchmark:
            return None
        if units is None:
            raise SurveyError(
                "benchmark=True weights the areas by their population counts. Name that column "
                "with units=."
            )
        benchmark = units
    return areas.table.amounts(benchmark, zero=False)
