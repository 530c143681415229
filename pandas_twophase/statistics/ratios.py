"""Ratios of totals, linearised as in (20) to (23) of Wang, Dorfman and Ernst (2004).

A mean is the ratio to one, and a proportion is the mean of an indicator.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..arrays import Codes, Flags, Floats, distinct, divide, emptied
from ..errors import warn
from ..inputs.domains import DomainRows, Domains
from ..inputs.table import Table
from ..replicates.replicate_weights import ReplicateWeights
from .outcomes import ImputationSlope, Outcome, pairs_of, read_outcomes
from .statistic import ALMOST, Component, Deviations, FunctionOfTotals, Statistic, lookup
from .totals import Total


@dataclass(frozen=True, eq=False)
class RatioTerms:
    """A numerator, built when it is needed, over a denominator. None stands for ones."""

    component: Component
    numerator: Callable[[], Floats]
    denominator: Floats | None
    weighted_by: Outcome | None = None  # the denominator is this, which multiplies the weights
    has_size: bool = False  # the denominator is a variable, and not a count of the rows
    y: Outcome | None = None  # the outcomes of the two, where those may have been imputed
    x: Outcome | None = None


class Ratio(FunctionOfTotals):
    is_ratio = True

    def __init__(
        self, name: str, weights: Floats, domains: Domains, parts: list[RatioTerms]
    ) -> None:
        super().__init__(weights, domains)
        self.name = name
        self._parts = parts
        self.components = [part.component for part in parts]
        # Means of complete columns share one denominator, which is then summed only once.
        self._denominators, self._which = distinct(part.denominator for part in parts)
        numerators, self._denominator_totals = self._both_totals()
        self.estimate = divide(numerators, self._denominator_totals)
        self.note_imputed([tuple(filter(None, (part.y, part.x))) for part in parts])
        self._sized_rows: dict[int, DomainRows] = {}

    def _both_totals(self) -> tuple[Floats, Floats]:
        """Give the totals of the numerators and of the denominators, components × domains."""
        count, numerators = len(self._parts), (part.numerator() for part in self._parts)
        totals = self.totals_of_each(itertools.chain(numerators, self._denominators))
        return totals[:count], totals[count:][self._which]

    def _residual(self, values: Floats, component: int, at: Codes | int) -> Floats:
        """y − R̂ x. Summing this, and not y, keeps its digits when y has a large offset."""
        fitted = lookup(np.nan_to_num(self.estimate[component]), at)
        denominator = self._parts[component].denominator
        if denominator is not None:
            fitted = fitted * denominator
        return np.subtract(values, fitted, out=fitted if np.ndim(fitted) else None)

    def rows(self, component: int) -> DomainRows:
        rows, part = super().rows(component), self._parts[component]
        if part.denominator is None or (part.weighted_by is None and not part.has_size):
            return rows
        if component not in self._sized_rows:
            if part.weighted_by is not None:
                sized = replace(rows, weights=rows.weights * part.weighted_by.values)
            else:
                sized = replace(rows, sizes=np.abs(part.denominator))
            # A row in which both y and x are zero tells nothing of their ratio.
            informs = (part.denominator != 0) | (part.numerator() != 0)
            self._sized_rows[component] = sized.without(~informs)
        return self._sized_rows[component]

    def influence(self, component: int, at: Codes | int) -> Floats:
        return self.influence_of(self._parts[component].numerator(), component, at)

    def influence_of(self, values: Floats, component: int, at: Codes | int) -> Floats:
        """Linearise with a given numerator, for one that itself depends on the domain."""
        return self._residual(values, component, at) * lookup(
            divide(1, self._denominator_totals[component]), at
        )

    def influence_of_totals(self, numerators: Floats, denominators: Floats, at: Codes) -> Floats:
        """Linearise cells' totals instead of rows. That loses no digits if y has no offset."""
        shares = np.array([lookup(each, at) for each in np.nan_to_num(self.estimate)])
        inverse = np.array([lookup(each, at) for each in divide(1, self._denominator_totals)])
        return (numerators - shares * denominators) * inverse

    def columns(self) -> Iterator[Floats | None]:
        for component, part in enumerate(self._parts):
            yield self._residual(part.numerator(), component, self.at)
        yield from self._denominators

    def _moved_residual(self, component: int) -> list[ImputationSlope]:
        part, found = self._parts[component], []
        if part.y is not None:
            found += part.y.moved_by()
        if part.x is not None and part.x.imputation is not None:
            found += part.x.moved_by(
                -lookup(np.nan_to_num(self.estimate[component]), self.domains.codes)
            )
        return found

    def moved(self, component: int) -> list[ImputationSlope]:
        inverse = divide(1, self._denominator_totals[component], 0)
        found = self._moved_residual(component)
        return [
            (imputation, each * lookup(inverse, self.domains.codes)) for imputation, each in found
        ]

    def moved_columns(self) -> Iterator[tuple[int, ImputationSlope]]:
        for component in range(len(self._parts)):
            yield from ((component, moved) for moved in self._moved_residual(component))
        denominators = {which: part.x for which, part in zip(self._which, self._parts, strict=True)}
        for which, x in denominators.items():
            yield from ((len(self._parts) + which, moved) for moved in (x.moved_by() if x else []))

    def replicate_deviations(self, replicates: ReplicateWeights) -> Deviations:
        count, parts, sums = self.domains.count, len(self._parts), self.sums(replicates)
        places = parts + np.array(self._which)
        rounding, full = sums.full[:parts, :count], sums.full[places, :count]
        for block, deviation in sums:
            denominators = full + deviation[:, places, :count]
            denominators[emptied(denominators, full)] = np.nan
            yield block, (rounding + deviation[:, :parts, :count]) / denominators - rounding / full


class Mean(Ratio):
    interval = "share"  # which matters only in a domain whose values are zeros and ones

    def __init__(self, weights: Floats, domains: Domains, outcomes: list[Outcome]) -> None:
        parts = [
            RatioTerms(
                Component(
                    y.name, y.reads, domains.without(y.missing), counting=y.counting(domains)
                ),
                partial(np.asarray, y.values if y.weighted_by is None else y.counted(y.values)),
                y.counts,
                weighted_by=y.weighted_by,
                y=y,
            )
            for y in outcomes
        ]
        super().__init__("mean", weights, domains, parts)
        self._outcomes = outcomes
        self.estimate[np.abs(self.estimate - 1) < ALMOST] = 1

    def binary(self, wanted: Flags) -> Floats:
        """A domain's mean stops being a share as other values reach the weight of one row."""
        found = np.zeros(wanted.shape)
        for place in np.flatnonzero(wanted.any(axis=1)):
            y = self._outcomes[place]
            is_other = (y.values != 0) & (y.values != 1)
            if y.imputation is not None:
                is_other &= ~y.imputation.missing
            others = self.totals(y.counted(1.0 * is_other))[: self.domains.count]
            rows = self.components[place].counted.sizes
            found[place] = 1 - rows * np.abs(divide(others, self._denominator_totals[place], 1))
        return np.clip(found, 0, 1) * wanted


def ratio_of(
    weights: Floats, domains: Domains, numerators: list[Outcome], denominators: list[Outcome]
) -> Ratio:
    parts = []
    for y, x in pairs_of(numerators, denominators):
        component = Component(f"{y.name}/{x.name}", [y.name, x.name], domains.without(y.missing))
        parts.append(
            RatioTerms(component, partial(np.asarray, y.values), x.values, has_size=True, y=y, x=x)
        )
    statistic = Ratio("ratio", weights, domains, parts)
    for component, estimate in zip(statistic.components, statistic.estimate, strict=True):
        if (undefined := np.isnan(estimate) & (component.domains.sizes > 0)).any():
            warn(
                f"The ratio {component.variable} is NaN in {domains.name(undefined)}, where the "
                "denominator's total is zero."
            )
    return statistic


def total_or_ratio(table: Table, weights: Floats, domains: Domains, y: Any, x: Any) -> Statistic:
    """Give the totals of `y`, or with `x` the ratios to it."""
    if x is None:
        return Total(weights, domains, read_outcomes(table, y, imputed=True))
    return ratio_of(
        weights,
        domains,
        read_outcomes(table, y, imputed=True),
        read_outcomes(table, x, imputed=True),
    )
