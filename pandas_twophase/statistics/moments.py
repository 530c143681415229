"""The variance, the standard deviation and the correlation in the population.

With d = y − ȳ and a bar for a weighted mean over a domain's n rows,

    var = n / (n − 1) × mean(d²),    std = √var,    corr = mean(d_y d_x) / √(mean(d_y²) mean(d_x²)).

They are smooth functions of means, and are linearised as such (Särndal, Swensson and Wretman 1992,
section 5.9). Intervals are built on the log scale, or for a correlation on Fisher's, so that they
stay within range.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..arrays import Codes, Floats, divide, emptied
from ..inputs.domains import DomainRows, Domains
from ..replicates.replicate_weights import ReplicateWeights
from .outcomes import Outcome
from .statistic import FISHER, LOG, Component, Deviations, FunctionOfTotals, lookup


class Moments(FunctionOfTotals):
    """Each component has a pair of outcomes, which for a variance are the same one."""

    def __init__(
        self, name: str, weights: Floats, domains: Domains, pairs: list[tuple[Outcome, Outcome]]
    ) -> None:
        super().__init__(weights, domains)
        self.name = name
        self._outcomes = [pair if name == "corr" else pair[:1] for pair in pairs]
        self.components = [
            Component(
                f"{y.name}, {x.name}" if name == "corr" else y.name,
                [*y.reads, x.name],
                domains.without(y.missing),
                counting=y.counting(domains),
            )
            for y, x in pairs
        ]
        self.scale = FISHER if name == "corr" else LOG
        self._means = [self._means_of(each) for each in self._outcomes]
        rows = np.array([each.counted.sizes for each in self.components])
        self._small_sample = divide(rows, rows - 1)
        self._totals = self._by_pair(np.array([self.totals(each) for each in self.columns()]))
        with np.errstate(all="ignore"):
            self.estimate = self._of(self._totals)

    def _means_of(self, outcomes: tuple[Outcome, ...]) -> list[Floats]:
        first = outcomes[0]
        whole = self.totals(first.counts)
        means = (divide(self.totals(first.counted(each.values)), whole, 0) for each in outcomes)
        return [mean[: self.domains.count] for mean in means]

    def rows(self, component: int) -> DomainRows:
        rows, y = super().rows(component), self._outcomes[component][0]
        if y.weighted_by is None:
            return rows
        return replace(rows, weights=rows.weights * y.weighted_by.values)

    def _deviations(self, component: int, at: Codes | int) -> list[Floats]:
        """Give y − ȳ, and for a correlation x − x̄ too."""
        pair = zip(self._outcomes[component], self._means[component], strict=True)
        return [each.values - lookup(mean, at) for each, mean in pair]

    def columns(self) -> Iterator[Floats | None]:
        for component, (outcome, *_) in enumerate(self._outcomes):
            y, *other = self._deviations(component, self.at)
            yield from (outcome.counts, outcome.counted(y), outcome.counted(y**2))
            for x in other:
                yield from map(outcome.counted, (x, x**2, x * y))

    def _by_pair(self, totals: Floats) -> Floats:
        """From (..., summands, bins), give (one pair's summands, ..., components, domains)."""
        shape = (
            *totals.shape[:-2],
            len(self._outcomes),
            6 if self.name == "corr" else 3,
            totals.shape[-1],
        )
        return np.moveaxis(totals.reshape(shape)[..., : self.domains.count], -2, 0)

    def _of(self, totals: Floats) -> Floats:
        y, yy, *others = totals[1:] / totals[0]
        if self.name == "corr":
            x, xx, xy = others
            return np.clip((xy - x * y) / np.sqrt((yy - y**2) * (xx - x**2)), -1, 1)
        variance = self._small_sample * np.maximum(yy - y**2, 0)
        return variance if self.name == "var" else np.sqrt(variance)

    def influence(self, component: int, at: Codes | int) -> Floats:
        totals, estimate = self._totals[:, component], self.estimate[component]
        y, *other = self._deviations(component, at)
        spread, inverse = divide(totals[2], totals[0], 0), divide(1, totals[0], 0)
        if self.name == "corr":
            y = y * lookup(divide(1, np.sqrt(spread), 0), at)
            x = other[0] * lookup(divide(1, np.sqrt(divide(totals[4], totals[0])), 0), at)
            values = np.nan_to_num(x * y - lookup(estimate, at) * (x**2 + y**2) / 2)
            values *= lookup(inverse, at)
        else:
            slope = divide(estimate, spread, 0) * (1 if self.name == "var" else 0.5)
            values = (y**2 - lookup(spread, at)) * lookup(np.nan_to_num(slope) * inverse, at)
        return self._outcomes[component][0].counted(values)

    def replicate_deviations(self, replicates: ReplicateWeights) -> Deviations:
        for block, deviation in self.sums(replicates):
            totals = self._totals[:, None] + self._by_pair(deviation)
            totals[0][emptied(totals[0], self._totals[0])] = np.nan
            yield block, self._of(totals) - self.estimate
