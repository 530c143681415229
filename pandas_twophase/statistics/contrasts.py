"""Linear combinations of a statistic's domains, such as differences from a baseline."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..arrays import Codes, Flags, Floats, adder, diagonal, divide, per_group
from ..errors import SurveyError, warn
from ..inputs.columns import LabelIndex, Labels
from ..inputs.domains import DomainRows, Domains, Key, without_empty_rows
from ..inputs.table import Table, as_list
from ..psus.clustering import Clustering
from ..replicates.replicate_weights import ReplicateWeights
from .outcomes import ImputedColumn
from .statistic import (
    ALMOST,
    LOG,
    ROUNDING,
    Deviations,
    Statistic,
    Summand,
    WeakPoints,
    deviations_in_runs,
)

_NEXT_TO_NOTHING = 1e-150  # the least number whose square is still above zero


class Contrast(Statistic):
    """Σ_d c_d θ̂_d for each column c of `matrix`. `domains` names those columns."""

    def __init__(self, base: Statistic, matrix: sparse.csc_array, domains: Domains) -> None:
        super().__init__(base.weights, domains)
        self.base, self.matrix = base, matrix
        self.name, self.components, self.is_total = base.name, base.components, base.is_total
        self.linearisable = base.linearisable
        self.estimate = self.combine(base.estimate)
        self.cases = None if base.cases is None else base.cases @ (matrix != 0)

    def combine(self, values: Floats) -> Floats:
        """Combine along the last axis. A NaN reaches only the combinations that use it."""
        flat = values.reshape(int(np.prod(values.shape[:-1])), values.shape[-1])
        return (flat @ self.matrix).reshape(*values.shape[:-1], self.domains.count)

    def summands(self, component: int) -> list[Summand]:
        return [each.times(self.matrix) for each in self.base.summands(component)]

    def weak_points(self, clustering: Clustering) -> WeakPoints:
        found = self.base.weak_points(clustering).groups
        if not found:
            return WeakPoints()
        each = sparse.kron(diagonal(np.ones(len(self.components))), abs(self.matrix))
        return WeakPoints(groups=[replace(groups, used=groups.used @ each) for groups in found])

    def on(self, base: Statistic) -> Contrast:
        """Make the same contrast of another form of the statistic."""
        if base is self.base:
            return self
        contrast = Contrast(base, self.matrix, self.domains)
        contrast.name, contrast.estimate = self.name, self.estimate
        return contrast

    @cached_property
    def rounding(self) -> Floats:
        return np.nan_to_num(self.base.rounding) @ abs(self.matrix)

    def replicate_deviations(self, replicates: ReplicateWeights) -> Deviations:
        return (
            (block, self.combine(deviation))
            for block, deviation in deviations_in_runs(self.base, replicates)
        )


class Difference(Contrast):
    """Each domain's estimate less that of its baseline."""

    interval = "tested"

    def __init__(self, base: Statistic, compared: Codes, baselines: Codes) -> None:
        lacking = baselines < 0
        self.compared, self.baselines = compared, np.where(lacking, compared, baselines)
        count = base.domains.count
        matrix = adder(compared, count) - adder(self.baselines, count, (~lacking).astype(float))
        super().__init__(base, sparse.csc_array(matrix), base.domains.only(compared))
        self.name = f"{base.name}_difference"
        self.estimate[:, lacking] = np.nan


class LogRatio(Difference):
    """The logarithm of each domain's estimate over that of its baseline.

    Its error is the relative error of the ratio. A replicate recomputes the ratio itself.
    """

    def __init__(self, base: Statistic, compared: Codes, baselines: Codes) -> None:
        super().__init__(base, compared, baselines)
        self.name = f"{base.name}_ratio"
        self.ratio = divide(base.estimate[:, compared], base.estimate[:, self.baselines])
        self.ratio[:, baselines < 0] = np.nan
        self.estimate = np.log(np.where(self.ratio > 0, self.ratio, np.nan))
        self._levels = base.estimate

    def summands(self, component: int) -> list[Summand]:
        slopes = diagonal(np.nan_to_num(divide(1, self._levels[component], 0)))
        matrix = sparse.csc_array(slopes @ self.matrix)
        return [each.times(matrix) for each in self.base.summands(component)]

    def on(self, base: Statistic) -> Contrast:
        contrast = copy.copy(self)
        contrast.base, contrast.linearisable, contrast.replicated = base, base.linearisable, {}
        return self if base is self.base else contrast

    @cached_property
    def rounding(self) -> Floats:
        return np.full(self.estimate.shape, ROUNDING)

    def replicate_deviations(self, replicates: ReplicateWeights) -> Deviations:
        for block, deviation in deviations_in_runs(self.base, replicates):
            levels = self._levels + deviation
            ratios = divide(levels[..., self.compared], levels[..., self.baselines])
            yield block, divide(ratios, self.ratio) - 1


class Exponentiated(Statistic):
    """Estimates that are made and tested as logarithms, such as odds ratios."""

    scale = LOG

    def __init__(self, logarithm: Statistic, name: str, estimate: Floats | None = None) -> None:
        super().__init__(logarithm.weights, logarithm.domains)
        self.logarithm, self.name, self.components = logarithm, name, logarithm.components
        self.estimate = np.exp(logarithm.estimate) if estimate is None else estimate
        self.trailing, self.cases = dict(logarithm.trailing), logarithm.cases

    @property
    def assessed(self) -> Statistic:
        return self.logarithm


class Standardized(Contrast):
    """Σ_c P_c θ̂_dc in each domain d: what its estimate would be if its classes had the shares P.

    This is direct standardisation, as in R's ``svystandardize``. `base` has every class of every
    domain, in that order.
    """

    def __init__(self, base: Statistic, shares: Floats, domains: Domains) -> None:
        matrix = sparse.csc_array(sparse.kron(diagonal(np.ones(domains.count)), shares[:, None]))
        matrix.eliminate_zeros()
        super().__init__(base, matrix, domains)
        whole = {
            each: replace(domains, codes=each.codes // len(shares))
            for each in {own for c in base.components for own in (c.domains, c.counted)}
        }
        self.components = [
            replace(each, domains=whole[each.domains], counting=whole[each.counted])
            for each in base.components
        ]
        self.scale, self.interval = base.scale, base.interval
        if base.interval == "beta":
            rows = np.array([each.counted.sizes for each in base.components])
            self.simple_variance = divide(base.estimate * (1 - base.estimate), rows) @ matrix.power(
                2
            )
        if base.imputed is not None:
            imputed = self.combine(np.nan_to_num(base.imputed) * base.estimate)
            self.imputed = divide(imputed, self.estimate)
        self.estimate[np.abs(self.estimate - 1) < ALMOST] = 1
        lacking = np.isnan(base.estimate).any(axis=0) & np.tile(shares > 0, domains.count)
        if lacking.any():
            warn(
                f"There is no value in {base.domains.name(lacking)}, so the standardised estimate "
                "is NaN. Merge that level with another."
            )

    def rows(self, component: int) -> DomainRows:
        rows, classes = self.base.rows(component), self.base.domains.count // self.domains.count
        return replace(rows, codes=rows.codes // classes, count=self.domains.count)

    def binary(self, wanted: Flags) -> Floats:
        classes = self.base.domains.count // self.domains.count
        of_classes = self.base.binary(np.repeat(wanted, classes, axis=1))
        return of_classes.reshape(*wanted.shape, classes).min(axis=2)

    def imputations(self, component: int) -> list[ImputedColumn]:
        return self.base.imputations(component)

    def summands(self, component: int) -> list[Summand]:
        return [
            replace(each, wider=Summand(self, component)) for each in super().summands(component)
        ]


def standardized(
    build: Callable[[Domains], Statistic], domains: Domains, table: Table, standard: Any
) -> Statistic:
    """Build a statistic in each class of the `standard`, and average by the classes' shares."""
    if not isinstance(standard, Mapping) or len(standard) != 1:
        raise SurveyError(
            "standardize= takes one column and its shares, such as {'age': {'young': 0.6, 'old': "
            "0.4}}. For several columns, make their combination with assign() first."
        )
    ((name, shares),) = standard.items()
    if name in domains.by:
        raise SurveyError(f"{name!r} cannot be both in by= and standardised away. Leave one out.")
    key = Key(name, table)
    if not isinstance(shares, Mapping | pd.Series):
        raise SurveyError(
            f"standardize= must map each level of {name!r} to its share, as a dict or a Series."
        )
    entries = without_empty_rows(shares)
    labels = [label for label, _ in entries]
    given = Table(pd.DataFrame({"shares": [v for _, v in entries]}, index=labels), "call").amounts(
        "shares"
    )
    places = LabelIndex(key.known.levels, table.title(name)).match(labels)
    listed = np.isin(np.arange(key.known.count), places)
    used = np.isin(np.arange(key.known.count), key.known.codes[domains.codes < domains.count])
    if (used & ~listed).any() or not given.any():
        raise SurveyError(
            f"standardize= has no share for {key.known.names(used & ~listed) or 'any level'} of "
            f"{name!r}. Give one for each level, which may be 0."
        )
    statistic = Standardized(
        build(domains.times(key)),
        per_group(given / given.sum(), places, key.known.count + 1)[:-1],
        domains,
    )
    if (unsampled := (places < 0) & (given > 0)).any():
        warn(
            f"The sample lacks level {Labels(places, labels).names(unsampled)} of {name!r}, so the "
            "standardised estimates are NaN. Merge it with another level."
        )
        statistic.estimate[:] = np.nan
    return statistic


class Rescaled(Statistic):
    """A statistic whose error is a multiple of another's."""

    def __init__(self, base: Statistic, factor: Floats, estimate: Floats) -> None:
        super().__init__(base.weights, base.domains)
        self.name, self.components, self.estimate = base.name, base.components, estimate
        self._base, self._factor = base, factor

    def summands(self, component: int) -> list[Summand]:
        # A factor of zero would lose the rows that the estimate rests on.
        factor = np.where(self._factor[component] == 0, _NEXT_TO_NOTHING, self._factor[component])
        return [
            term.times(sparse.csc_array(diagonal(factor)))
            for term in self._base.summands(component)
        ]

    def replicate_deviations(self, replicates: ReplicateWeights) -> Deviations:
        return (
            (block, self._factor * deviation)
            for block, deviation in self._base.replicate_deviations(replicates)
        )


def compared_with(statistic: Statistic, versus: Any, contrast: str = "difference") -> Statistic:
    """Give the differences from the level `versus`, or the ratios to it."""
    compared, baselines = statistic.domains.baselines(versus)
    if (baselines < 0).any():
        warn(
            f"There is no baseline {versus!r} for "
            f"{statistic.domains.name(compared[baselines < 0])}, so the {contrast} is NaN."
        )
    named = list(versus) if isinstance(versus, Mapping) else statistic.domains.by
    given = list(versus.values()) if isinstance(versus, Mapping) else as_list(versus)
    found = baselines[baselines >= 0]
    # The baseline is named as its own row of a result would name it.
    levels = [
        statistic.domains.labels[name].iloc[found[0]] if len(found) else level
        for name, level in zip(named, given, strict=True)
    ]
    comparison = comparison_of(statistic, compared, baselines, contrast)
    if "level" in statistic.trailing:  # the level that a model is of decides the sign
        comparison.trailing["level"] = statistic.trailing["level"]
    comparison.trailing["baseline"] = levels[0] if len(levels) == 1 else ", ".join(map(str, levels))
    return comparison


def comparison_of(base: Statistic, compared: Codes, baselines: Codes, contrast: str) -> Statistic:
    """Compare some domains with their baselines, by a difference or by a ratio."""
    if base.interval == "beta":
        raise SurveyError(
            f"interval='beta' is for a proportion, not a {contrast}. Leave it out with versus=."
        )
    if contrast == "difference":
        return Difference(base, compared, baselines)
    logarithm = LogRatio(base, compared, baselines)
    known = ~np.isnan(Difference(base, compared, baselines).estimate)
    if (undefined := known & np.isnan(logarithm.estimate)).any():
        warn(
            f"The ratio has no interval in {logarithm.domains.name(undefined.any(axis=0))}, where "
            "an estimate is zero or has the other sign than its baseline. Use "
            "contrast='difference' there."
        )
    return Exponentiated(logarithm, logarithm.name, logarithm.ratio)
