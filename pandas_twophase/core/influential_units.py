"""The units that move an estimate the most.

A unit's effect is its conditional bias: how far the estimate is off, on average, in the samples
that contain it. With z its weighted influence value after every step, and π its chance of being
drawn and of responding, that is about

    (1 − π) × (z less its share of its group's Σ z),

since the design holds the size of each stratum or industry fixed (Beaumont, Haziza and Ruiz-Gazen
2013). A benchmark or trimming changes z, and leaves π as it was.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Codes, Floats, Groups, cross, divide, group_sums, per_group, rank_within
from ..checks.estimates import check_variance
from ..designs.state import DesignState
from ..errors import SurveyError, warn
from ..results import RepeatedLabels, ResultRows, result_table
from ..statistics.outcomes import read_outcomes
from ..statistics.ratios import total_or_ratio
from ..variance.estimator import InferenceOptions
from .analyses import DomainReader

_SCALED = 1.1  # a mean weight. Weights that were scaled to average 1 fall below it.


def influential_units(
    reader: DomainReader, y: Any, x: Any, *, top: int, method: Any
) -> pd.DataFrame:
    """List the `top` units of each domain by their effect on a total or a ratio."""
    state = reader.state
    if reader.margins:
        raise SurveyError("influence() has no margins. Call it for each grouping.")
    if any(each.rest_unread for each in state.conditions):
        raise SurveyError(
            "influence() compares a unit with its whole stratum, and compute() brought only "
            "the rows of the query. Call compute() first, and then query()."
        )
    if "replicates" in state.sampling_design.declared:
        warn(
            "Replicate columns do not name the strata, so each effect is measured from the "
            "whole sample's mean. If sizes differ much by stratum, small units then rank too "
            "high. If the file has such columns, declare it with strata= and psu= instead."
        )
    domains = reader.domains(tuple(reader.keys))
    statistic = total_or_ratio(state.table, state.weights, domains, y, x)
    if len(statistic.components) > 1 or len(state.method_names(method)) > 1:
        raise SurveyError("influence() takes one y, one x and one method. Call it for each.")
    (estimator,), units = state.estimators(InferenceOptions(method=method)), _SampledUnits(state)
    with np.errstate(all="ignore"):
        estimate = estimator.estimate(statistic)
        check_variance(state, estimator, estimate)
        se = estimate.se[0]
    codes = statistic.components[0].domains.codes
    cell, domain, unit = cross(codes, domains.count + 1, units.of_kept, units.groups.count)
    effect = np.zeros(len(unit))
    for run, influence in estimator.influence(statistic, 0).dense(units.groups):
        own = (run.start <= domain) & (domain < run.stop)
        effect[own] = units.effects(influence)[unit[own], domain[own] - run.start]
    # A unit's value adds up its rows, each as far as it outweighs the unit.
    share = divide(state.weights, units.weight[units.of_kept], 0)
    value, *below = (
        group_sums(share * each.values, cell, len(unit))
        for each in read_outcomes(state.table, [y] if x is None else [y, x], imputed=True)
    )
    rank = rank_within(domain, -np.abs(effect))
    shown = np.flatnonzero((rank < top) & (domain < domains.count))
    shown = shown[np.argsort(rank[shown], kind="stable")]
    columns = {
        "row": RepeatedLabels(units.labels(unit[shown]), np.arange(len(shown))),
        "value": (divide(value, below[0]) if below else value)[shown],
        "weight": units.weight[unit[shown]],
        "effect": effect[shown],
        "effect_in_se": divide(effect[shown], se[domain[shown]]),
    }
    ranks = {key.name: each[domain[shown]] for key, each in domains.ranks.items()}
    return result_table(reader.keys, [ResultRows(ranks, columns)])


class _SampledUnits:
    """The sampled units, with or without a response. Without `unit=`, each row is one."""

    def __init__(self, state: DesignState) -> None:
        sampling_design, outline, chain = (
            state.sampling_design,
            state.sampling_design.outline(),
            state.chain,
        )
        self._state = state
        codes = np.arange(len(sampling_design.weights)) if outline.unit is None else outline.unit
        count = int(codes.max()) + 1
        self.groups, self.of_kept = Groups(codes, count), chain.of_kept(codes)
        start = divide(
            group_sums(sampling_design.weights, codes, count), np.bincount(codes, None, count), 0
        )
        if outline.unit_weight is not None:
            start = per_group(outline.unit_weight, codes, count)
        after, before = (
            group_sums(w, self.of_kept, count)
            for w in (chain.weights, chain.of_kept(sampling_design.weights))
        )
        self.weight = start * divide(after, before, 0)
        size = sampling_design.declared.get("size")
        self._size = start * (
            1 if size is None else per_group(sampling_design.table.amounts(size), codes, count)
        )
        fixed = np.zeros_like(codes) if outline.groups is None else outline.groups.codes
        self._fixed = per_group(fixed, codes, count)
        self._chance = divide(self._responding(), start, 1)
        # Weights that count no units give no chances. A benchmark may then have brought the scale.
        if start.mean() < _SCALED and "fpc" not in sampling_design.declared:
            self._chance = divide(1, self.weight, 1)
        if self.weight.max() <= 1:
            warn(
                "No weight is above 1, so no unit has an effect. Declare weights that count units."
            )

    def _responding(self) -> Floats:
        """Give each unit's chance of responding, as the adjustments for nonresponse estimate it."""
        chain, count = self._state.chain, self.groups.count
        factor = np.ones(len(chain.start))
        for applied in chain.steps:
            if applied.step.kept is not None:
                factor *= divide(applied.after, applied.before, 0)
        before, after = (
            group_sums(chain.of_kept(w), self.of_kept, count)
            for w in (chain.start, chain.start * factor)
        )
        return divide(before, after, np.inf)

    def effects(self, influence: Floats) -> Floats:
        count = int(self._fixed.max()) + 1
        totals, sizes = (group_sums(each, self._fixed, count) for each in (influence, self._size))
        residuals = (
            influence - divide(self._size, sizes[self._fixed], 0)[:, None] * totals[self._fixed]
        )
        return np.maximum(1 - self._chance, 0)[:, None] * residuals

    def labels(self, units: Codes) -> list[object]:
        sampling_design = self._state.sampling_design
        rows = sampling_design.table.take(
            per_group(
                np.arange(len(sampling_design.weights)), self.groups.codes, self.groups.count
            )[units]
        )
        if "unit" not in sampling_design.declared:
            return rows.data.index.take(rows.rows).tolist()
        names = rows.names(sampling_design.declared["unit"])
        columns = [rows.column(name).tolist() for name in names]
        return columns[0] if len(names) == 1 else list(zip(*columns, strict=True))
