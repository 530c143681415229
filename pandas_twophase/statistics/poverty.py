"""Foster, Greer and Thorbecke's (1984) poverty index: the mean of 1(y < L) (1 − y / L)^power.

A relative line is L = share × M, where M is the median of the whole sample. With F the whole
sample's distribution function and f its density, a domain's index P then has the further error

    − ∂P / ∂L × share / f(M) × the error of F̂(M)        (Osier 2009).

For the rate, ∂P / ∂L is the domain's own density at L. Both densities come from a normal kernel on
log y. Replicates use this form too, since the jackknife fails for a recomputed median.

With `line_by`, each of those groups has a median and a line of its own. A domain's index then has
one such further error for each group that it has rows in.
"""

from __future__ import annotations

from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from ..arrays import Floats, divide, group_sums
from ..errors import SurveyError, between, plain, warn, whole_number
from ..inputs.columns import is_number
from ..inputs.domains import Domains
from ..replicates.replicate_weights import ReplicateWeights
from .outcomes import Outcome
from .quantiles import HEAP, Distribution, ShareUpTo
from .ratios import Ratio, RatioTerms
from .statistic import ALMOST, LOG, LOGIT, Component, Deviations, Statistic, Summand, all_deviations

SHARE = 0.6  # of the median: the European Union's line for being at risk of poverty
_BANDWIDTH = 0.9 / 1.34  # of the interquartile range, times n^(−1/5): Silverman's (1986) rule


class Poverty(Ratio):
    """The index for a fixed line. `with_line` adds the error of a line that was estimated."""

    interval = "share"

    def __init__(
        self,
        weights: Floats,
        domains: Domains,
        outcomes: list[Outcome],
        *,
        line: Any,
        share: Any,
        power: Any,
        line_groups: Domains | None = None,
    ) -> None:
        """`line_groups` are the groups that each have a relative line of their own."""
        self.power, self.share = whole_number("power", power, 0), between("share", share, 0, np.inf)
        self.outcomes = outcomes
        self.has_line_by = line_groups is not None
        self.line_groups = line_groups or Domains(np.zeros(len(weights), np.intp), 1)
        self.wholes: list[Distribution] = []  # the incomes of those groups, if the line is relative
        if line is None and any(each.rest_unread for each in domains.conditions):
            raise SurveyError(
                "The poverty line is a share of the whole sample's median, and compute() brought "
                "only the rows of the query. Take that median before the query, and pass its share "
                "as line=. Or call compute() first, which counts the line's own error too."
            )
        if line is None:
            self.wholes = [Distribution(y, weights, self.line_groups) for y in outcomes]
            self.lines = [_relative_lines(each, self.share) for each in self.wholes]
        elif self.has_line_by:
            raise SurveyError(
                "line_by= gives relative lines, and line= a fixed one. Leave one out."
            )
        elif self.share != SHARE:
            raise SurveyError("poverty() takes line= or share=, not both. Leave one out.")
        elif not (is_number(line) and 0 < line < np.inf):
            raise SurveyError(
                f"line={plain(line)!r} must be one positive number. If each row has its own line, "
                "assign() income divided by it, and pass line=1."
            )
        else:
            self.lines = [np.array([float(line)])] * len(outcomes)
        parts, of_rows = [], [each[self.line_groups.codes] for each in self.lines]
        for y, lines, own in zip(outcomes, self.lines, of_rows, strict=True):
            extra = {"line": float(lines[0]) if len(lines) == 1 else np.nan, "power": self.power}
            known = Component(
                y.name, y.reads, domains.without(y.missing), extra, y.counting(domains)
            )
            index = y.counted(_shortfall(y.values, own, self.power))
            parts.append(RatioTerms(known, partial(np.asarray, index), y.counts, y.weighted_by))
        super().__init__("poverty", weights, domains, parts)
        self.estimate[np.abs(self.estimate - 1) < ALMOST] = 1
        # The lowest and the highest line of each domain's rows. A row without one makes both NaN.
        lowest, highest = np.full((2, len(outcomes), domains.count + 1), [[[np.inf]], [[-np.inf]]])
        with np.errstate(invalid="ignore"):
            for k, own in enumerate(of_rows):
                np.minimum.at(lowest[k], self.components[k].domains.codes, own)
                np.maximum.at(highest[k], self.components[k].domains.codes, own)
        self.estimate[np.isnan(lowest[:, :-1])] = np.nan
        if self.line_groups.count > 1:  # a domain that spans several lines shows none
            self.further["line"] = np.where(lowest == highest, lowest, np.nan)[:, :-1]
        self.cases = np.array(
            [
                group_sums(1.0 * (y.values < own), each.counted.codes, domains.count + 1)[:-1]
                for y, own, each in zip(outcomes, of_rows, self.components, strict=True)
            ]
        )
        # Where no one is poor a gap has the rate's upper limit, which it cannot exceed.
        self.scale = LOG if self.power else LOGIT
        self.trailing = {"interval_scale": self.scale.name}

    @cached_property
    def with_line(self) -> WithLine:
        """The same indices with the error of a relative line too."""
        return WithLine(self)


def _relative_lines(whole: Distribution, share: float) -> Floats:
    """Give the line of each of the distribution's groups."""
    median, name = whole.invert(0.5), whole.outcome.name

    def of(groups: Any) -> str:
        return f"{name!r} in {whole.domains.name(groups)}" if whole.domains.ranks else repr(name)

    if (median <= 0).any():
        warn(
            f"The median of {of(median <= 0)} is not positive, so it gives no poverty line and the "
            "index is NaN. Pass line=."
        )
    jump = whole.step_at(0.5)
    heap = jump.share_through - jump.share_below
    error = 0.5 / np.sqrt(np.maximum(whole.domains.sizes, 1))  # of F̂ in a simple random sample
    if (is_heaped := (median > 0) & (jump.rows >= HEAP) & (heap > error)).any():
        warn(
            f"The median of {of(is_heaped)} lies on a heap of {heap[is_heaped].max():.1%} of the "
            "weight, so the poverty line moves by jumps and se may be far too small. Spread "
            "rounded incomes over the range that they stand for, or pass line=."
        )
    return np.where(median > 0, share * median, np.nan)


def _shortfall(incomes: Floats, line: Floats, power: int) -> Floats:
    return np.where(incomes < line, (1 - incomes / line) ** power, 0)


class WithLine(Statistic):
    """The same indices, with the error of the whole sample's median."""

    def __init__(self, fixed: Poverty) -> None:
        super().__init__(fixed.weights, fixed.domains)
        self.name, self.components, self.estimate = fixed.name, fixed.components, fixed.estimate
        self._fixed = fixed
        self.below_median = ShareUpTo(
            fixed.weights,
            fixed.line_groups,
            [
                Component(each.outcome.name, each.outcome.reads, each.domains)
                for each in fixed.wholes
            ],
            fixed.outcomes,
            np.array([each.invert(0.5) for each in fixed.wholes]),
        )
        self._slopes = [self._slope(k) for k in range(len(self.components))]

    def _mean(self, y: Outcome, values: Floats, domains: Domains) -> Floats:
        weights, codes, bins = y.counted(self.weights), domains.codes, domains.count + 1
        return divide(group_sums(weights * values, codes, bins), group_sums(weights, codes, bins))[
            :-1
        ]

    @np.errstate(all="ignore")
    def _slope(self, component: int) -> sparse.csc_array:
        """Give the change in each domain's index for a unit of error in each group's F̂(M)."""
        fixed = self._fixed
        whole, lines, power = fixed.wholes[component], fixed.lines[component], fixed.power
        y, group = whole.outcome, fixed.line_groups.codes
        # On the log scale, incomes of zero or less lie far from both the line and the median.
        logs = np.log(y.values, out=np.full(len(y.values), -np.inf), where=y.values > 0)
        none = np.nan_to_num(self._mean(y, 1.0 * (y.values <= 0), whole.domains))
        lower, upper = (whole.invert(none + q * (1 - none)) for q in (0.25, 0.75))
        # Members of a household share one income, so it is distinct values that are counted.
        values, groups = y.values[whole.order], group[whole.order]
        is_new = (np.diff(values, prepend=np.nan) != 0) | (np.diff(groups, prepend=-1) != 0)
        distinct = np.bincount(groups, is_new, len(lines))
        width = (_BANDWIDTH * np.log(upper / lower) * distinct**-0.2)[group]
        line = lines[group]

        def kernel(at: Floats) -> Floats:
            distance = (logs - np.log(at)) / width
            return np.exp(-(distance**2) / 2) / (width * np.sqrt(2 * np.pi))

        if power:
            moved = power * _shortfall(y.values, line, power - 1) * y.values / line
        else:
            moved = kernel(line)
        density = self._mean(y, kernel(line / fixed.share), whole.domains)
        # A median on a heap of half the weight does not move.
        moves = (lines > 0) & (upper > lower) & (density > 0)
        weights, domain, count = y.counted(self.weights), self.domains.codes, self.domains.count
        sizes = group_sums(weights, domain, count + 1)
        rows = moves[group] & (domain < count) & (weights != 0)
        parts = -weights * moved / (density[group] * sizes[domain])
        return sparse.csc_array((parts[rows], (group[rows], domain[rows])), (len(lines), count))

    def summands(self, component: int) -> list[Summand]:
        slopes = self._slopes[component]
        return [Summand(self._fixed, component), Summand(self.below_median, component, slopes)]

    def replicate_deviations(self, replicates: ReplicateWeights) -> Deviations:
        own, median = (
            all_deviations(each, replicates) for each in (self._fixed, self.below_median)
        )
        of_lines = [median[:, k] @ slopes for k, slopes in enumerate(self._slopes)]
        yield slice(0, replicates.count), own + np.stack(of_lines, axis=1)
