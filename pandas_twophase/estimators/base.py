"""What every statistic can do, whichever method then gives its variance."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..arrays import Codes, Floats
from ..domains import Domains
from ..replicates.base import Replicates

Changes = Iterator[tuple[slice, Floats]]


@dataclass(frozen=True, eq=False)
class Component:
    """One estimate for each domain: of a variable, or of one of its levels, quantiles or terms."""

    variable: Any
    reads: list[Any]  # the columns that it is computed from
    codes: Codes  # the domains, with rows that lack a value moved outside
    extra: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Interval:
    """Standard errors and confidence limits, components × domains."""

    se: Floats
    low: Floats
    high: Floats
    extra: dict[str, Floats] = field(default_factory=dict)


class Statistic(ABC):
    """Estimates, components × domains, under the full-sample weights."""

    name: str
    components: list[Component]
    estimate: Floats
    is_total = False  # a total's variance is known even where its domain lies in one PSU

    def __init__(self, weights: Floats, domains: Domains) -> None:
        self.weights = weights
        self.domains = domains

    @abstractmethod
    def influence(self, component: int, at: Codes | int) -> Floats:
        """Give each row's linearised value under the parameters of the domain `at`."""

    @abstractmethod
    def changes(self, replicates: Replicates) -> Changes:
        """Yield replicate minus full estimates, in runs of replicates × components × domains."""

    def extends(self) -> bool:
        """Tell whether a domain's linearised values can be computed for the rows outside it."""
        return True

    def parameters(self) -> Floats | int:
        """Count the fitted parameters of each domain."""
        return 1

    def interval(
        self, estimate: Floats, se: Floats, margin: Floats, context: IntervalContext
    ) -> Interval:
        """Turn standard errors, and margins of t times them, into confidence limits."""
        return Interval(se, estimate - margin, estimate + margin)

    def refit(self, replicates: Replicates, fit: Callable[[Floats], Floats]) -> Changes:
        """Recompute the statistic under each replicate's weights in turn."""
        for replicate in range(replicates.count):
            change = fit(replicates.column(replicate)) - self.estimate
            yield slice(replicate, replicate + 1), change[None]


@dataclass(frozen=True)
class IntervalContext:
    """What some statistics need for their intervals."""

    level: float
    critical: Floats
    degrees_of_freedom: Floats
    rows: Floats
    direct_quantiles: bool


def lookup(values: Floats, at: Codes | int) -> Floats:
    """Give a value of each domain to its rows, and zero to the rows outside every domain."""
    return np.append(values, 0).take(at, mode="clip")  # the codes are valid, and need no check
