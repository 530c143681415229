"""Quantiles: the smallest value at which the weighted distribution function reaches q.

Under BHS and Fay the quantile is recomputed in each replicate (Judkins 1990, section 4). Otherwise
an interval for the distribution function is inverted, as Woodruff (1952) proposed.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np

from ..arrays import Codes, Flags, Floats
from ..errors import warn
from ..inputs.domains import Domains
from ..replicates.base import Replicates
from .base import Assessor, Changes, Component, Interval, Statistic, lookup
from .outcomes import Outcome
from .ratios import Fraction, Ratio, present

_SLACK = 1e-10  # a share that equals q but for rounding has reached it


class Distribution:
    """The rows of each domain in order of their values, with cumulative weights."""

    def __init__(self, outcome: Outcome, weights: Floats, domains: Domains) -> None:
        self.outcome = outcome
        self.codes = domains.without(outcome.missing)
        self.sizes = np.bincount(self.codes, minlength=domains.count + 1)[:-1]
        order = np.argsort(outcome.values)
        if self.sizes.max(initial=0) < len(order):
            narrow = self.codes.astype(np.min_scalar_type(domains.count))  # for a radix sort
            order = order[np.argsort(narrow[order], kind="stable")][: self.sizes.sum()]
        self.order = order
        self.ends = np.cumsum(self.sizes)
        self.starts = self.ends - self.sizes
        self._cumulative = np.zeros(len(order) + 1)
        np.cumsum(weights.take(order), out=self._cumulative[1:])
        self.weight = self._cumulative[self.ends] - self._cumulative[self.starts]

    def _value(self, places: Codes, valid: Flags) -> Floats:
        if not len(self.order):
            return np.full(len(places), np.nan)
        return np.where(valid, self.outcome.values[self.order.take(places, mode="clip")], np.nan)

    def invert(self, share: Floats | float) -> Floats:
        """Give each domain's quantile, or NaN for a share outside [0, 1]."""
        target = self._cumulative[self.starts] + (share - _SLACK) * self.weight
        places = np.clip(np.searchsorted(self._cumulative[1:], target), self.starts, self.ends - 1)
        return self._value(places, (self.sizes > 0) & (share >= 0) & (share <= 1 + _SLACK))

    def in_replicates(self, replicates: Replicates, shares: list[float]) -> Iterator[Floats]:
        """Yield the shares × domains quantiles of each replicate.

        Replicate totals over runs of sorted rows show which run holds a quantile, and only that
        run's weights are then expanded. Negative weights can cross q more than once, so with them
        each distinct value is a run of its own.
        """
        signed = replicates.can_be_negative()
        starts = self._run_starts(signed)
        lengths = np.diff(starts, append=len(self.order))
        run = np.full(len(self.codes), len(starts))
        run[self.order] = np.repeat(np.arange(len(starts)), lengths)
        first, last = np.searchsorted(starts, self.starts), np.searchsorted(starts, self.ends)
        domain = np.repeat(np.arange(len(first)), last - first)
        sums = replicates.sums([None], run, len(starts) + 1)
        for block, change in sums:
            for replicate, totals in enumerate((sums.full + change)[:, 0, :-1], block.start):
                broken = np.bincount(domain, np.isnan(totals), len(first)) > 0
                before = np.append(0, np.cumsum(np.nan_to_num(totals)))
                weight = before[last] - before[first]
                valid = (weight > 1e-9 * self.weight) & ~broken & (self.sizes > 0)
                found = []
                for share in shares:
                    target = before[first] + (share - _SLACK) * weight
                    reached = np.append(np.flatnonzero(before[1:] >= target[domain]), len(starts))
                    hit = np.minimum(reached[np.searchsorted(reached, first)], len(starts) - 1)
                    places = starts[hit]
                    if not signed:
                        window = places[:, None] + np.arange(lengths[hit].max())
                        rows = self.order.take(window.ravel(), mode="clip")
                        inside = replicates.column(replicate, rows).reshape(window.shape)
                        short = np.cumsum(inside, axis=1) < (target - before[hit])[:, None]
                        places = places + np.minimum(short.sum(axis=1), lengths[hit] - 1)
                    found.append(self._value(places, valid))
                yield np.array(found)

    def _run_starts(self, by_value: bool) -> Codes:
        if by_value:
            begins = np.diff(self.outcome.values[self.order], prepend=np.nan) != 0
        else:
            begins = np.zeros(len(self.order), dtype=bool)
            begins[:: int(np.sqrt(self.sizes.max())) + 1] = True
        begins[self.starts[self.sizes > 0]] = True
        return np.flatnonzero(begins)


class Quantile(Statistic):
    name = "quantile"

    def __init__(
        self, weights: Floats, domains: Domains, outcomes: list[Outcome], shares: list[float]
    ) -> None:
        super().__init__(weights, domains)
        self._shares = shares
        self._distributions = [Distribution(outcome, weights, domains) for outcome in outcomes]
        self._of = [distribution for distribution in self._distributions for _ in shares]
        self.components = [
            Component(each.outcome.name, [each.outcome.name], each.codes, {"q": share})
            for each in self._distributions
            for share in shares
        ]
        self.estimate = np.array([each.invert(q) for each in self._distributions for q in shares])
        self._reached: Ratio | None = None

    def _below(self, component: int, at: Codes | int) -> Floats:
        outcome = self._of[component].outcome
        below = outcome.values <= lookup(self.estimate[component], at)
        return (below if outcome.missing is None else below & ~outcome.missing).astype(float)

    def _distribution_function(self) -> Ratio:
        """The share at or below each quantile, whose variance Woodruff's interval needs."""
        if self._reached is None:
            parts = [
                Fraction(
                    component,
                    partial(self._below, place, self.domains.codes),
                    present(self._of[place].outcome.missing),
                )
                for place, component in enumerate(self.components)
            ]
            self._reached = Ratio("mean", self.weights, self.domains, parts)
        return self._reached

    def influence(self, component: int, at: Codes | int) -> Floats:
        return self._distribution_function().influence_of(self._below(component, at), component, at)

    def changes(self, replicates: Replicates) -> Changes:
        if not replicates.recipe.direct_quantiles or np.isnan(self.estimate).all():
            yield from self._distribution_function().changes(replicates)
            return
        empty = np.full((len(self._shares), self.domains.count), np.nan)
        streams = [
            each.in_replicates(replicates, self._shares)
            if len(each.order)
            else iter([empty] * replicates.count)
            for each in self._distributions
        ]
        for replicate, found in enumerate(zip(*streams, strict=True)):
            yield slice(replicate, replicate + 1), (np.concatenate(found) - self.estimate)[None]

    def interval(self, assessor: Assessor) -> Interval:
        result = super().interval(assessor)
        errors, margin = result.errors, result.errors.margin
        if assessor.recipe is None or not assessor.recipe.direct_quantiles:
            reached = self._distribution_function().estimate
            low, high = (
                np.array([each.invert(share) for each, share in zip(self._of, limit, strict=True)])
                for limit in (reached - margin, reached + margin)
            )
            slope = np.where(margin == 0, 0, (high - low) / (2 * margin))
            result = Interval(errors.times(slope), low, high)
            if (beyond := np.isnan(result.errors.se) & (margin > 0)).any():
                warn(
                    f"A quantile's interval reaches past the data in "
                    f"{self.domains.name(beyond.any(axis=0))}, so a limit and se are NaN. Use a "
                    "larger domain, a q nearer 0.5, or method='fay'."
                )
        if (tied := result.errors.se == 0).any():
            warn(
                f"A quantile's se is zero in {self.domains.name(tied.any(axis=0))}, as happens "
                "when many rows tie at it. Do not read that as certainty; proportion() suits such "
                "a variable better."
            )
        return result
