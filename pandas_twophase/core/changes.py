"""The change in an estimate between two periods, and the PSUs and units that they share."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Codes, Flags, Floats, Groups, divide, is_constant, per_group, scatter
from ..designs.pps.first_phase_change import FirstPhaseErrors, first_phase_covariance
from ..designs.pps.pps_design import PpsDesign
from ..designs.state import DesignState
from ..errors import SurveyError, collect_warnings, listing, warn
from ..inputs.ids import ids_of_rows, kinds_of_ids
from ..inputs.table import Table
from ..results import EstimateLabels
from ..statistics.statistic import IDENTITY, LOG, LOGIT, ROUNDING
from ..variance.estimate import Estimate
from ..variance.estimator import VarianceEstimator
from ..variance.influence_values import InfluenceValues
from ..variance.missed_stages import imputation_variance
from ..variance.overlap import Deviations, Overlap, SamplingStage
from .intervals import further_reach, tested, tested_with_reach
from .variances import combinable


class SharedUnits:
    """The ids of each period's sampled units, with or without a response."""

    def __init__(self, states: Mapping[Any, DesignState], unit: Any, frames: Any) -> None:
        self._periods, self._states = list(states), list(states.values())
        self._unit = self._states[0].table.names(unit)
        self.ids = [self._read(period, state) for period, state in states.items()]
        self._in_frames = None
        if frames is not None:
            if not isinstance(frames, Mapping) or set(frames) != set(states):
                raise SurveyError(f"frames= must map each period, {listing(states)}, to its frame.")
            tables = [Table.read(frames[period], "frame", keep=False) for period in states]
            self._in_frames = [ids_of_rows(table, self._unit).unique() for table in tables]
        self._check_kinds()
        self._stages: dict[tuple[int, str], list[SamplingStage]] = {}
        self._overlaps: dict[tuple[int, int, str], list[Overlap]] = {}
        for place in range(1, len(states)):
            if not self.ids[place].isin(self.ids[place - 1]).any():
                warn(
                    f"Periods {self._periods[place - 1]!r} and {self._periods[place]!r} share no "
                    f"unit: one has ids such as {listing(self.ids[place - 1][:2])}, and the other "
                    f"{listing(self.ids[place][:2])}. If they are spelt differently, the se of a "
                    "change is too large. Spell them alike."
                )

    def _read(self, period: Any, state: DesignState) -> pd.Index:
        try:
            ids = ids_of_rows(state.sampled, self._unit)
        except SurveyError as error:
            raise SurveyError(f"In period {period!r}: {error}") from error
        units = state.sampling_design.outline().unit
        repeated = ids.duplicated()
        if units is not None:  # the rows of one sampled unit may share their id
            repeated = (
                repeated & ~pd.MultiIndex.from_arrays([ids.factorize()[0], units]).duplicated()
            )
        if repeated.any():
            raise SurveyError(
                f"In period {period!r}, {listing(self._unit)} repeats ids such as "
                f"{listing(ids[repeated].unique()[:3])}. Give each unit its own id. If a unit has "
                "several rows, declare the design with unit= as well."
            )
        return ids

    def _check_kinds(self) -> None:
        first = kinds_of_ids(self.ids[0])
        for period, ids in zip(
            self._periods * 2, [*self.ids, *(self._in_frames or [])], strict=False
        ):
            if (own := kinds_of_ids(ids)) != first:
                raise SurveyError(
                    f"{listing(self._unit)} holds {' and '.join(first)} in period "
                    f"{self._periods[0]!r}, and {' and '.join(own)} in period {period!r}. Read the "
                    "ids with one type in all, as with dtype=str."
                )
        for period, ids, listed in zip(
            self._periods, self.ids, self._in_frames or [], strict=False
        ):
            if not (found := ids.isin(listed)).all():
                raise SurveyError(
                    f"The frame of period {period!r} lacks sampled units such as "
                    f"{listing(ids[~found][:3])}. Pass the frame that the sample was drawn from."
                )

    def stages(self, place: int, state: DesignState, method: str) -> list[SamplingStage]:
        if (place, method) not in self._stages:
            self._stages[place, method] = state.sampling_design.stages(state.options_of(method))
        return self._stages[place, method]

    def overlaps(self, first: int, second: int, method: str) -> list[Overlap]:
        """Match the elements of each stage that both periods have."""
        if (first, second, method) not in self._overlaps:
            stages = zip(self._stages[first, method], self._stages[second, method], strict=False)
            found = [self._overlap((first, second), pair) for pair in stages]
            self._overlaps[first, second, method] = found
            self._check_psus((first, second), found[0])
        return self._overlaps[first, second, method]

    def _overlap(
        self, places: tuple[int, int], stages: tuple[SamplingStage, SamplingStage]
    ) -> Overlap:
        for columns in zip(stages[0].identifiers, stages[1].identifiers, strict=False):
            one, other = (self._of_elements(places[k], stages[k], columns[k]) for k in (0, 1))
            if one is not None and other is not None and one.nlevels == other.nlevels:
                break
        else:
            raise SurveyError(
                f"The PSUs or units of periods {self._periods[places[0]]!r} and "
                f"{self._periods[places[1]]!r} cannot be matched. Declare each with the same "
                "strata=, psu= and unit=."
            )
        match = other.get_indexer(one)
        eligible = [np.ones(len(one), bool), np.ones(len(other), bool)]
        if self._in_frames is not None and not columns[0]:
            eligible = [
                one.isin(self._in_frames[places[1]]),
                other.isin(self._in_frames[places[0]]),
            ]
        common = np.flatnonzero(match >= 0), match[match >= 0]
        return Overlap(stages, common, (eligible[0], eligible[1]))

    def _of_elements(self, place: int, stage: SamplingStage, columns: list[Any]) -> pd.Index | None:
        """Give each element's id, or None if these columns do not tell the elements apart."""
        ids = ids_of_rows(self._states[place].sampled, columns) if columns else self.ids[place]
        if stage.element is not None:
            if not is_constant(ids.factorize()[0], stage.element, len(stage.chance)):
                return None
            ids = ids[per_group(np.arange(len(ids)), stage.element, len(stage.chance))]
        return ids if ids.is_unique else None

    def common_rows(self, first: int, second: int) -> tuple[Codes, Codes]:
        """Give one row of each period for every id that both have."""
        rows = [np.flatnonzero(~self.ids[place].duplicated()) for place in (first, second)]
        match = self.ids[second][rows[1]].get_indexer(self.ids[first][rows[0]])
        return rows[0][match >= 0], rows[1][match[match >= 0]]

    def _check_psus(self, places: tuple[int, int], psus: Overlap) -> None:
        """A unit that both samples have must lie in a PSU that both have."""
        if psus.stages[0].element is None or not psus.stages[0].identifiers[0]:
            return
        of_units = psus.stages[0].element[self.common_rows(*places)[0]]
        is_matched: Flags = np.isin(of_units, psus.common[0])
        if len(is_matched) and is_matched.mean() < 0.5:
            warn(
                f"Most units that periods {self._periods[places[0]]!r} and "
                f"{self._periods[places[1]]!r} share lie in PSUs whose labels differ, so the se of "
                "a change is too large. Label the strata and PSUs alike in both."
            )


@dataclass(frozen=True, eq=False)
class ErrorSources:
    """One component's influence values in one period, at each stage of sampling and of response."""

    sampling: list[Deviations]
    responses: list[Deviations]
    own: Floats  # C₁₁, with what nonresponse and imputation add
    first_phase: FirstPhaseErrors | None  # of the two-phase PPS design


class PeriodEstimate:
    """A statistic in one period, under one method."""

    def __init__(
        self,
        place: int,
        state: DesignState,
        estimator: VarianceEstimator,
        estimate: Estimate,
        units: SharedUnits,
    ) -> None:
        self.place, self.state, self.estimator, self.estimate = place, state, estimator, estimate
        self.stages = units.stages(place, state, estimator.name)
        self.responses = state.responses(state.options_of(estimator.name))

    @cached_property
    def sources(self) -> list[ErrorSources]:
        assert self.estimate.statistic is not None
        with collect_warnings():  # the period's own estimate has given the same ones
            linear = combinable(self.estimate.statistic, self.estimator, linear=True)
            if not linear.linearisable:
                raise SurveyError(
                    "The error of a change needs the statistic's influence values. Give them to "
                    "estimate() as influence=."
                )
            components = range(len(linear.components))
            return [self._sources(self.estimator.influence(linear, k)) for k in components]

    def _sources(self, influence: InfluenceValues) -> ErrorSources:
        sampling, responses, own = [], [], np.zeros(influence.width)
        for stage in self.stages:
            groups = None if stage.element is None else Groups(stage.element, len(stage.chance))
            sampling.append(Deviations.of(influence.tables(groups)).centred(stage))
            own += sampling[-1].squares(stage.scale**2 * (1 - stage.chance))
        for each in self.responses:
            groups = Groups(each.group, len(each.coefficient))
            responses.append(Deviations.of(replace(influence, leaving=each.place).tables(groups)))
            own += responses[-1].squares(each.coefficient)
        if self.estimator.missed is not None:
            own += imputation_variance(influence, self.estimator.missed)
        design, first_phase = self.state.sampling_design, None
        if isinstance(design, PpsDesign):
            call = self.state.call(self.estimator.options.formula)
            first_phase = design.first_phase_errors(self.estimator.name, call, influence)
        return ErrorSources(sampling, responses, own, first_phase)

    @cached_property
    def reach(self) -> tuple[Floats, Floats]:
        """How far a rare share's interval goes beyond t standard errors, down and up."""
        statistic = self.estimate.statistic
        if statistic is None or statistic.interval != "share" or not statistic.domains.count:
            return np.zeros_like(self.estimate.value), np.zeros_like(self.estimate.value)
        return further_reach(statistic, self.estimator)


Pair = tuple[PeriodEstimate, PeriodEstimate]


def covariances(
    periods: Pair, components: tuple[int, int], domains: tuple[Codes, Codes], units: SharedUnits
) -> dict[str, Floats]:
    """Give the covariances of some estimates of two periods, and their parts by phase."""
    sources = periods[0].sources[components[0]], periods[1].sources[components[1]]
    overlaps = units.overlaps(periods[0].place, periods[1].place, periods[0].estimator.name)
    # For each row of the first period, the expansion of its common elements so far.
    expansion = np.ones(len(periods[0].state.chain.start))
    products = np.zeros(len(domains[0]))
    for k, overlap in enumerate(overlaps):
        element = overlap.stages[0].element
        count = len(overlap.stages[0].chance)
        of_elements = expansion if element is None else scatter(expansion, element, count)
        values = sources[0].sampling[k], sources[1].sampling[k]
        products += overlap.products(values, domains, of_elements[overlap.common[0]])
        found = scatter(overlap.expansion, overlap.common[0], count)
        expansion = expansion * (found if element is None else found[element])
    products += _of_response(periods, sources, domains, units, expansion)

    own = [sources[k].own[domains[k]] for k in (0, 1)]
    correlation = np.clip(divide(products, np.sqrt(own[0] * own[1]), 0), -1, 1)
    variances = [periods[k].estimate.variance[components[k], domains[k]] for k in (0, 1)]
    if sources[0].first_phase is None or sources[1].first_phase is None:
        return {"variance": correlation * np.sqrt(variances[0] * variances[1])}
    # Each phase of the PPS design has its own correlation. A method may not state the phases.
    stated = [periods[k].estimate.parts["var_phase2"][components[k], domains[k]] for k in (0, 1)]
    second = [
        np.where(np.isnan(stated[k]), np.minimum(own[k], variances[k]), stated[k]) for k in (0, 1)
    ]
    of_first = first_phase_covariance(
        (sources[0].first_phase, sources[1].first_phase),
        domains,
        (np.maximum(variances[0] - second[0], 0), np.maximum(variances[1] - second[1], 0)),
        overlaps[0],
    )
    of_second = correlation * np.sqrt(second[0] * second[1])
    return {"variance": of_first + of_second, "var_phase1": of_first, "var_phase2": of_second}


def _of_response(
    periods: Pair,
    sources: tuple[ErrorSources, ErrorSources],
    domains: tuple[Codes, Codes],
    units: SharedUnits,
    expansion: Floats,
) -> Floats:
    """Add the covariance that arises because a unit tends to respond in both periods or in neither.

    With p its rate in each and p₁₂ in both, the response's own terms 1 − p become 1 − p₁p₂ / p₁₂.
    """
    total = np.zeros(len(domains[0]))
    for k, stages in enumerate(zip(periods[0].responses, periods[1].responses, strict=False)):
        rows = units.common_rows(periods[0].place, periods[1].place)
        groups = [stages[side].group[rows[side]] for side in (0, 1)]
        responded = [groups[side] < len(stages[side].coefficient) - 1 for side in (0, 1)]
        both = responded[0] & responded[1]
        if not both.any():
            continue
        p1, p2, p12 = responded[0].mean(), responded[1].mean(), both.mean()
        persistence = np.clip(divide(1 - p1 * p2 / p12, np.sqrt((1 - p1) * (1 - p2)), 0), 0, 1)
        once = np.flatnonzero(both)[np.unique(groups[0][both], return_index=True)[1]]
        one, other = (sources[s].responses[k].part(groups[s][once], domains[s]) for s in (0, 1))
        sizes = stages[0].coefficient[groups[0][once]] * stages[1].coefficient[groups[1][once]]
        total += persistence * one.products(other, np.sqrt(sizes) * expansion[rows[0][once]])
    return total


@np.errstate(all="ignore")
def change(
    periods: Pair,
    places: tuple[tuple[Codes, Codes], tuple[Codes, Codes]],
    labels: EstimateLabels,
    contrast: str,
    units: SharedUnits,
) -> Estimate:
    """Compare the second period with the first.

    `places` has each period's own component and domain for those of `labels`, or -1 for none.
    """

    def lined_up(side: int, values: Any, absent: Any = np.nan) -> Floats:
        whole = np.broadcast_to(values, periods[side].estimate.value.shape)
        padded = np.pad(whole.astype(type(absent)), (0, 1), constant_values=absent)
        return padded[np.ix_(*places[side])]

    before, after = (each.estimate for each in periods)
    old, new = lined_up(0, before.value), lined_up(1, after.value)
    shared = {name: np.full(new.shape, np.nan) for name in ("variance", *after.parts)}
    known = np.flatnonzero((places[0][1] >= 0) & (places[1][1] >= 0))
    for k, (one, other) in enumerate(zip(places[0][0], places[1][0], strict=True)):
        if min(one, other) >= 0 and len(known):
            domains = places[0][1][known], places[1][1][known]
            for name, values in covariances(periods, (one, other), domains, units).items():
                shared[name][k, known] = values

    # A ratio is assessed as a logarithm, whose slopes are 1 / estimate.
    value, slopes = new - old, (np.ones_like(old), np.ones_like(new))
    if contrast == "ratio":
        ratio = divide(new, old)
        value, slopes = np.log(np.where(ratio > 0, ratio, np.nan)), (1 / old, 1 / new)
        if (np.isnan(value) & ~np.isnan(new - old)).any():
            warn(
                f"A ratio of {labels.variables[0]!r} has no interval, since an estimate is zero or "
                "has the other sign than its baseline. Use contrast='difference' there."
            )

    def of_change(first: Floats, second: Floats, covariance: Floats) -> Floats:
        apart = slopes[0] ** 2 * lined_up(0, first) + slopes[1] ** 2 * lined_up(1, second)
        together = apart - 2 * slopes[0] * slopes[1] * covariance
        # What is left where the two errors cancel is rounding.
        return np.where(np.isnan(value), np.nan, np.where(together < ROUNDING * apart, 0, together))

    variance = of_change(before.variance, after.variance, shared["variance"])
    own = [slopes[k] ** 2 * lined_up(k, periods[k].estimate.variance) for k in (0, 1)]
    dfs = [lined_up(k, periods[k].estimate.df) for k in (0, 1)]
    # The two variances largely come from the same units, so their degrees of freedom do not add.
    df = divide(own[0] + own[1], divide(own[0], dfs[0], 0) + divide(own[1], dfs[1], 0), np.inf)
    result = replace(
        after,
        labels=labels,
        value=value,
        variance=variance,
        df=np.where(own[0] + own[1] > 0, df, np.minimum(*dfs)),
        n=lined_up(0, before.n, 0) + lined_up(1, after.n, 0),
        contrasts=df,
        scale=IDENTITY,
        interval="tested",
        parts={
            name: of_change(before.parts[name], after.parts[name], shared[name])
            for name in after.parts
        },
        limits=None,
        columns={},
        assessed=None,
        statistic=None,
    )
    if "deff" in after.columns:
        simple = [own[k] / lined_up(k, periods[k].estimate.columns["deff"]) for k in (0, 1)]
        result = result.with_columns(deff=divide(variance, simple[0] + simple[1]))
    if contrast == "ratio":
        result = tested(result)
        limits = np.exp(result.bounds[0]), np.exp(result.bounds[1])
        result = replace(result.stretched(ratio), value=ratio, limits=limits, scale=LOG)
    else:
        down, up = ([lined_up(k, periods[k].reach[way]) for k in (0, 1)] for way in (0, 1))
        result = tested_with_reach(
            result,
            down=np.hypot(down[1], up[0]),
            up=np.hypot(up[1], down[0]),
            of_shares=after.scale is LOGIT,
        )
    # Cases add up, as rows do. The units are largely the same ones.
    ways = {"imputed": (np.fmax, np.nan), "cases": (np.add, 0), "units": (np.maximum, 0)}
    for name, (combine, absent) in ways.items():
        if name in before.columns or name in after.columns:
            sides = [lined_up(k, periods[k].estimate.columns.get(name, 0), absent) for k in (0, 1)]
            result = result.with_columns(**{name: combine(*sides)})
    return result
