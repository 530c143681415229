"""How unequally a total is held: Gini's coefficient, and the share between two quantiles.

With p a row's share of the weight and μ the mean, each is Σ p a(y) / μ for some amount a:

    Gini's coefficient   a = D(y) / 2,   where D(y) = Σ p_j |y − y_j|
    Lorenz's curve at q  a = min(y − Q, 0) + q Q,   where Q is the quantile at q

The second splits the rows at Q, so that exactly q of the weight lies below. With T the total, the
linearised values are (D − G μ − G y) / T and (a − L y) / T (Kovačević and Binder 1997). Neither
needs a density, and both statistics are continuous in the weights, so the jackknife suits them.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ..arrays import TINY, Codes, Floats, divide, group_sums
from ..errors import SurveyError, plain, warn
from ..inputs.columns import is_number
from ..inputs.domains import Domains
from .outcomes import Outcome
from .quantiles import Distribution
from .statistic import LOG, ROUNDING, Component, Statistic, lookup


class Ranks:
    """The distinct values of an outcome in each domain, sorted once for any number of weightings.

    Rows that tie are one step of the distribution function, so their order decides nothing.

    Arrays have an entry for each step, by domain and then by value, unless they say otherwise.
    """

    def __init__(self, outcome: Outcome, weights: Floats, domains: Domains) -> None:
        rows = Distribution(outcome, weights, domains)
        self.outcome, self.domains = outcome, rows.domains
        values, codes = outcome.values[rows.order], rows.codes[rows.order]
        begins = (np.diff(values, prepend=np.nan) != 0) | (np.diff(codes, prepend=-1) != 0)
        self.values, self.domain = values[begins], codes[begins]
        self.first = np.searchsorted(self.domain, self.domain)  # the lowest step of the same domain
        self._step: Codes = np.full(len(weights), len(self.values))
        self._step[rows.order] = np.cumsum(begins) - 1

    def masses(self, weights: Floats) -> tuple[Floats, Floats]:
        """Give each step's share of its domain's weight, and each domain's weight."""
        own = group_sums(self.outcome.counted(weights), self._step, len(self.values) + 1)[:-1]
        whole = self.sums(own)
        # A NaN would run on through the cumulative sums of later domains.
        return np.nan_to_num(divide(own, whole[self.domain])), whole

    def sums(self, amounts: Floats) -> Floats:
        """Give one total for each domain."""
        return group_sums(amounts, self.domain, self.domains.count)

    def through(self, amounts: Floats) -> Floats:
        """Add up the amounts of each step and of the lower ones of its domain."""
        running = np.append(0, np.cumsum(amounts))
        return running[1:] - running[self.first]

    def midway(self, amounts: Floats) -> Floats:
        """The same with half of the step's own. Of the masses, this gives the mid-ranks."""
        return self.through(amounts) - amounts / 2

    def of_rows(self, amounts: Floats) -> Floats:
        """Give each row the amount of its step, and zero outside the domains."""
        return lookup(amounts, self._step)


class _OfTotal(Statistic):
    """A ratio to the outcome's own total, which must be positive."""

    def __init__(
        self, weights: Floats, domains: Domains, outcomes: list[Outcome], **extra: float
    ) -> None:
        super().__init__(weights, domains)
        self._ranks = [Ranks(y, weights, domains) for y in outcomes]
        self.components = [
            Component(each.outcome.name, each.outcome.reads, each.domains, extra)
            for each in self._ranks
        ]
        self.estimate = self.value(weights)
        for component, estimate in zip(self.components, self.estimate, strict=True):
            if (undefined := np.isnan(estimate) & (component.domains.sizes > 0)).any():
                warn(
                    f"The {self.name} of {component.variable!r} is NaN in "
                    f"{domains.name(undefined)}, where its total is not positive. Merge that "
                    "domain with another, or leave out the losses with where=."
                )

    def _amounts(self, ranks: Ranks, masses: Floats) -> Floats:
        """Give a(y) for each step."""
        raise NotImplementedError

    def _through_others(self, amounts: Floats, mean_amount: Floats) -> Floats | float:
        """Give what a row adds by changing the amounts of the other rows."""
        return 0.0

    def value(self, weights: Floats) -> Floats:
        found = []
        for ranks in self._ranks:
            masses, _ = ranks.masses(weights)
            mean = ranks.sums(masses * ranks.values)
            # Gains and losses that cancel leave rounding, which is no total to divide by.
            positive = mean > TINY * ranks.sums(np.abs(masses * ranks.values))
            held = ranks.sums(masses * self._amounts(ranks, masses))
            found.append(np.where(positive, divide(held, mean), np.nan))
        return np.array(found)

    def influence(self, component: int, at: Codes | int) -> Floats:
        ranks = self._ranks[component]
        masses, weight = ranks.masses(self.weights)
        mean = ranks.sums(masses * ranks.values)[ranks.domain]
        estimate, amounts = self.estimate[component, ranks.domain], self._amounts(ranks, masses)
        moved = amounts + self._through_others(amounts, estimate * mean) - estimate * ranks.values
        values = np.nan_to_num(divide(moved, weight[ranks.domain] * mean))
        return ranks.outcome.counted(ranks.of_rows(values))


class Gini(_OfTotal):
    name = "gini"
    scale = LOG  # not the logit: with negative incomes the coefficient can pass 1

    def _amounts(self, ranks: Ranks, masses: Floats) -> Floats:
        y = ranks.values - ranks.values[ranks.first]  # so that equal incomes give exactly zero
        half_mean = ranks.sums(masses * y)[ranks.domain] / 2
        return y * (ranks.midway(masses) - 0.5) + half_mean - ranks.midway(masses * y)

    def _through_others(self, amounts: Floats, mean_amount: Floats) -> Floats:
        return amounts - mean_amount


class IncomeShare(_OfTotal):
    name = "income_share"

    def __init__(
        self, weights: Floats, domains: Domains, outcomes: list[Outcome], lower: Any, upper: Any
    ) -> None:
        if not (is_number(lower) and is_number(upper) and 0 <= lower < upper <= 1):
            raise SurveyError(
                f"lower={plain(lower)!r} and upper={plain(upper)!r} must be numbers from 0 to 1, "
                "with lower below upper. For the top tenth, pass lower=0.9."
            )
        self._lower, self._upper = float(lower), float(upper)
        super().__init__(weights, domains, outcomes, lower=self._lower, upper=self._upper)

    def _amounts(self, ranks: Ranks, masses: Floats) -> Floats:
        return _lorenz(ranks, masses, self._upper) - _lorenz(ranks, masses, self._lower)


def _lorenz(ranks: Ranks, masses: Floats, q: float) -> Floats:
    if q in (0, 1):
        return q * ranks.values
    reached = np.append(np.flatnonzero(ranks.through(masses) >= q - ROUNDING), len(masses) - 1)
    quantile = ranks.values[reached[np.searchsorted(reached[:-1], ranks.first)]]
    return np.minimum(ranks.values - quantile, 0) + q * quantile
