"""What every statistic can do, whichever method then gives its variance.

A statistic knows its value, its influence values for linearisation, and its value under other
weights for replication. It states the scale of its interval, and never calls the variance code.

One statistic holds many estimates. They form an array of components × domains, where a component
is a variable, or one of its levels, quantiles or coefficients.

Totals, ratios and moments share the base class `FunctionOfTotals`, at the end of the file.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
from scipy import sparse, special

from ..arrays import (
    Codes,
    Flags,
    Floats,
    added,
    adder,
    cross,
    distinct,
    divide,
    emptied,
    inner,
)
from ..inputs.domains import DomainRows, Domains
from ..psus.clustering import Clustering
from ..replicates.replicate_weights import ReplicateSums, ReplicateWeights
from ..resources import BLOCK, in_threads, reserve, runs_of, tracked
from ..results import EstimateLabels
from .outcomes import ImputationSlope, ImputedColumn, Outcome

# Runs of replicates, each with its replicates × components × domains array of deviations. A
# deviation is the replicate's estimate less the full sample's.
Deviations = Iterator[tuple[slice, Floats]]
# The usual interval on the statistic's scale; the same, opened where a share is rare; Korn and
# Graubard's; or the usual one with a test against zero. core/intervals.py builds them.
IntervalKind = Literal["usual", "share", "beta", "tested"]

ROUNDING = 1e-10  # of an estimate. Weighting steps meet their totals ten times as closely.
ALMOST = 1e-13  # two sums of the same weights may differ by this, so that a share misses 1
_MOST_HELD = 32 * BLOCK  # numbers, for the sums that several statistics share


@dataclass(frozen=True)
class Scale:
    """A function g on which an interval is symmetric, so that it stays in the statistic's range.

    The interval is g⁻¹( g(θ̂) ± t × se × g′(θ̂) ).
    """

    name: str
    forward: Callable[[Floats], Floats]  # g
    backward: Callable[[Floats], Floats]  # g⁻¹
    stretch: Callable[[Floats], Floats]  # 1 / g′

    def limits(self, estimate: Floats, margin: Floats) -> tuple[Floats, Floats]:
        """Give the lower and upper limits, for a `margin` of t × se."""
        stretch = self.stretch(estimate)
        at_end = (margin == 0) | ((stretch == 0) & ~np.isnan(margin))
        low, high = (
            np.where(at_end, estimate, self.backward(self.forward(estimate) + reach / stretch))
            for reach in (-margin, margin)
        )
        return low, high


IDENTITY = Scale("identity", np.asarray, np.asarray, np.ones_like)
LOG = Scale("log", np.log, np.exp, np.asarray)
LOGIT = Scale("logit", special.logit, special.expit, lambda p: p * (1 - p))
FISHER = Scale("fisher", np.arctanh, np.tanh, lambda r: 1 - r**2)


@dataclass(frozen=True, eq=False)
class Component:
    """One estimate for each domain: of a variable, or of one of its levels, quantiles or terms."""

    variable: Any
    reads: list[Any]  # the columns that the estimates are computed from
    domains: Domains  # the statistic's domains, without the rows that lack a value
    extra: dict[str, Any] = field(default_factory=dict)  # further labels, such as the level or q
    # The same domains without the rows whose `weighted_by` is zero, if there are any such rows.
    counting: Domains | None = None

    @property
    def counted(self) -> Domains:
        """The domains with only the rows that count in `n`."""
        return self.counting or self.domains


@dataclass(frozen=True, eq=False)
class DecidingGroups:
    """Groups of rows whose own means decide some estimates, as a factor's do its coefficients."""

    rows: DomainRows
    used: sparse.csc_array  # groups × estimates, with the estimates of each component together


@dataclass(frozen=True, eq=False)
class WeakPoints:
    """The parts of some estimates that rest on fewer PSUs than their domains have."""

    in_one_psu: Flags | bool = False  # one PSU alone decides a part of these estimates
    groups: Sequence[DecidingGroups] = ()


@dataclass(frozen=True, eq=False)
class Summand:
    """One term in the error of some estimates: a component of a statistic, with coefficients.

    A plain estimate has one summand, itself. A difference has the same summand with coefficients
    of 1 and −1, and a function of several statistics has one summand for each.
    """

    statistic: Statistic
    place: int  # of the component
    coefficients: sparse.csc_array | None = None  # domains × estimates. None is the identity.
    # The estimate whose domains give the degrees of freedom, where this term is only a part of it.
    wider: Summand | None = None
    is_corrected: bool = False  # its influence values have the correction for small cells

    @property
    def component(self) -> Component:
        return self.statistic.components[self.place]

    @property
    def domains(self) -> Domains:
        return self.statistic.domains

    @property
    def matrix(self) -> sparse.csc_array:
        """The coefficients, also where they are the identity."""
        if self.coefficients is None:
            return adder(np.arange(self.domains.count), self.domains.count)
        return self.coefficients

    @property
    def rows(self) -> DomainRows:
        return self.statistic.rows(self.place)

    @property
    def ratio(self) -> Summand | None:
        """The ratio of two totals whose error this is, or is a part of."""
        if self.statistic.is_ratio:
            return self
        return self.wider if self.wider and self.wider.statistic.is_ratio else None

    def influence(self, at: Codes | int) -> Floats:
        return self.statistic.influence(self.place, at)

    def extends(self) -> bool:
        """Tell whether a model may use the values outside a domain, as it may for a total.

        Those of a ratio would charge the domain with the other domains' differences from it.
        """
        # A missing outcome narrows the domain in a way that no frame knows.
        is_complete = self.component.domains is self.domains
        is_known = self.statistic.knows_other_rows or not self.domains.codes.any()
        return is_complete and is_known and self.statistic.is_total and self.ratio is None

    def times(self, matrix: sparse.csc_array) -> Summand:
        """Give the term's part in linear combinations of its estimates."""
        wider = self.wider and self.wider.times(matrix)
        product = matrix if self.coefficients is None else self.coefficients @ matrix
        coefficients = sparse.csc_array(product, copy=True)
        coefficients.eliminate_zeros()
        return replace(self, coefficients=coefficients, wider=wider)


class Statistic:
    """Estimates, components × domains, under the full-sample weights.

    A new statistic sets `name`, `components` and `estimate`, and defines `influence` and `value`.
    It then works under every variance method. Everything else has a default.
    """

    name: str
    components: list[Component]
    estimate: Floats
    scale = IDENTITY
    interval: IntervalKind = "usual"
    cases: Floats | None = None  # for a share, the rows in its own cell
    imputed: Floats | None = None  # the share of the total that was imputed
    # For a standardised share, its variance if each class were a simple random sample.
    simple_variance: Floats | None = None
    linearisable = True  # the statistic has influence values
    is_total = False  # a total's variance is known even where its domain lies in one PSU
    knows_other_rows = True  # `influence` can give a value to rows outside the domain
    is_ratio = False  # it is a ratio of two totals, as a mean and a share are too
    # Every component rests on the same rows in the same way, as the times of a survival curve do.
    has_common_rows = False

    def __init__(self, weights: Floats, domains: Domains) -> None:
        self.weights, self.domains = weights, domains
        self.replicated: dict[ReplicateWeights, Floats] = {}  # kept by `all_deviations`
        self.trailing: dict[str, Any] = {}  # result columns that have one value for all estimates
        self.further: dict[str, Floats] = {}  # further result columns, shaped as the estimates are

    def influence(self, component: int, at: Codes | int) -> Floats:
        """Give each row's influence value u. The estimate has the variance of the total Σ w u.

        `at` says whose estimates to use: it is each row's own domain, or one domain for all rows.
        The values of rows outside the component's domains are ignored.
        """
        raise NotImplementedError

    def value(self, weights: Floats) -> Floats:
        """Give the estimates under other weights, such as a replicate's."""
        raise NotImplementedError

    def influence_totals(self, add: sparse.csc_array, at: Codes) -> Floats | None:
        """Give ``add @ influence`` for all components at once, if there is a shorter way to it.

        `add` sums weighted rows into far fewer cells, such as PSUs, and `at` is each cell's domain.
        """
        return None

    def replicate_deviations(self, replicates: ReplicateWeights) -> Deviations:
        """Yield each replicate's estimates less the full sample's."""
        for replicate in tracked(range(replicates.count), "Replicates"):
            deviation = self.value(replicates.column(replicate)) - self.estimate
            yield slice(replicate, replicate + 1), deviation[None]

    def summands(self, component: int) -> list[Summand]:
        """Write a component's error as a sum of the errors of statistics that have `influence`."""
        return [Summand(self, component)]

    def alike(self) -> list[slice]:
        """List the runs of components that rest on the same rows, which are examined only once."""
        count = len(self.components)
        return list(runs_of(count, count if self.has_common_rows else 1))

    def rows(self, component: int) -> DomainRows:
        """Give the rows that inform each domain's estimate, and their parts in it."""
        return self.components[component].counted.rows(self.weights, centered=not self.is_total)

    def moved(self, component: int) -> list[ImputationSlope]:
        """Give the derivatives of the influence values in any values that were imputed."""
        return []

    def imputations(self, component: int) -> list[ImputedColumn]:
        """List the imputations that gave some of the component's values."""
        return [imputed for imputed, _ in self.moved(component)]

    def binary(self, wanted: Flags) -> Floats:
        """Say how far each `wanted` estimate is a share of zeros and ones, from 0 to 1."""
        return 1.0 * wanted

    def weak_points(self, clustering: Clustering) -> WeakPoints:
        """Find the estimates that rest on very few PSUs, as a rare level's coefficient does."""
        return WeakPoints()

    @property
    def assessed(self) -> Statistic:
        """What gets the variance and the interval. For an odds ratio it is the logarithm."""
        return self

    @cached_property
    def rounding(self) -> Floats:
        """How far the arithmetic alone may move each estimate."""
        return ROUNDING * np.abs(self.estimate)

    @cached_property
    def labels(self) -> EstimateLabels:
        """What each estimate is, as its row of a result will say."""
        return EstimateLabels(
            statistic=self.name,
            domains=self.domains.count,
            groups={key.name: rank for key, rank in self.domains.ranks.items()},
            variables=[each.variable for each in self.components],
            details=[each.extra for each in self.components],
            trailing=self.trailing,
        )


def all_deviations(statistic: Statistic, replicates: ReplicateWeights) -> Floats:
    """Give every replicate's deviations at once, and keep them for whatever else needs them."""
    if replicates not in statistic.replicated:
        remedy = "Use fewer domains, or a linearised method."
        reserve("The replicate estimates", replicates.count, statistic.estimate.size, remedy)
        runs = [deviation for _, deviation in statistic.replicate_deviations(replicates)]
        statistic.replicated[replicates] = np.concatenate(
            [np.empty((0, *statistic.estimate.shape)), *runs]
        )
    return statistic.replicated[replicates]


def deviations_in_runs(statistic: Statistic, replicates: ReplicateWeights) -> Deviations:
    """Give the deviations that were kept, or else work them out a run at a time."""
    if replicates in statistic.replicated:
        return iter([(slice(0, replicates.count), statistic.replicated[replicates])])
    return statistic.replicate_deviations(replicates)


def lookup(values: Floats, at: Codes | int) -> Floats:
    """Give a value of each domain to its rows, and zero to the rows outside every domain."""
    return np.append(values, 0).take(at, mode="clip")  # the codes are valid, and need no check


class FunctionOfTotals(Statistic):
    """A statistic that depends on the rows only through a few weighted totals in each domain.

    Its replicates then need only the replicates of those totals, and never their rows' weights.
    """

    def __init__(self, weights: Floats, domains: Domains) -> None:
        super().__init__(weights, domains)
        self.shared: dict[
            ReplicateWeights, ReplicateSums
        ] = {}  # what was summed together with other statistics
        # Each row's domain. One number for all spares looking up each row's estimate.
        self.at: Codes | int = domains.codes if domains.bins > 1 else 0

    @cached_property
    def _adder(self) -> sparse.csc_array:
        return adder(self.domains.codes, self.domains.bins, self.weights)

    def totals(self, values: Floats | None) -> Floats:
        """Give a column's weighted total in each domain, and in the rest. None stands for ones."""
        if self.domains.bins > 1:
            return added(self._adder, values)
        return np.array([self.weights.sum() if values is None else inner(self.weights, values)])

    def totals_of_each(self, columns: Iterable[Floats | None]) -> Floats:
        """Give several columns' weighted totals, as columns × domains."""
        totals = list(in_threads(self.totals, columns, len(self.weights)))
        return np.array(totals)[:, : self.domains.count]

    def columns(self) -> Iterator[Floats | None]:
        """Yield the columns whose totals decide the statistic. None stands for ones."""
        yield from ()

    def moved_columns(self) -> Iterator[tuple[int, ImputationSlope]]:
        """Yield the place of each of those columns that holds imputed values."""
        yield from ()

    def sums(self, replicates: ReplicateWeights) -> ReplicateSums:
        sums = self.shared.get(replicates)
        sums = sums or replicates.sums(self.columns(), self.domains.codes, self.domains.bins)
        for place, moved in self.moved_columns():
            sums = self._imputed_again(sums, replicates, place, *moved)
        return sums

    def _imputed_again(
        self,
        sums: ReplicateSums,
        replicates: ReplicateWeights,
        place: int,
        imputation: ImputedColumn,
        factor: Floats,
    ) -> ReplicateSums:
        """Let each replicate impute a column with its own ratios."""
        bins, step = self.domains.bins, imputation.step
        cell, domain, own = cross(self.domains.codes, bins, imputation.classes, step.cells)
        sizes, add = (
            replicates.sums([factor * imputation.slope], cell, len(own)),
            adder(domain, bins),
        )

        def replicate_deviations(block: slice) -> Floats:
            shifts = (replicates.parameters(step, block) - imputation.applied.parameters)[:, own]
            size = sizes.full[0] + sizes.replicate_deviations(block)[:, 0]
            found = sums.replicate_deviations(block).copy()
            # A class that a replicate removes altogether has nothing to impute.
            found[:, place] += np.where(emptied(size, sizes.full[0]), 0, shifts * size) @ add.T
            return found

        return replace(
            sums, replicate_deviations=replicate_deviations, width=max(sums.width, sizes.width)
        )

    def note_imputed(self, outcomes: list[tuple[Outcome, ...]]) -> None:
        """For each component, describe the first of its outcomes that was imputed."""
        chosen = [next((y for y in each if y.imputation), None) for each in outcomes]
        if any(chosen):
            self.imputed = np.zeros(self.estimate.shape)
            for row, y in zip(self.imputed, chosen, strict=True):
                if y is not None and y.imputation is not None:
                    values = y.counted(y.values)
                    shares = divide(self.totals(values * y.imputation.missing), self.totals(values))
                    row[:] = shares[: self.domains.count]


def sum_together(statistics: Iterable[Statistic], replicates: ReplicateWeights) -> None:
    """Read the replicates once for all that share their domains. That halves the time of ten."""
    sharing: dict[Domains, dict[FunctionOfTotals, None]] = {}
    for statistic in statistics:
        for part in statistic.summands(0) if statistic.domains.count else []:
            if isinstance(part.statistic, FunctionOfTotals):
                sharing.setdefault(part.domains, {})[part.statistic] = None
    for domains, together in sharing.items():
        if len(together) < 2:
            continue
        # Enough to learn that a statistic has too many columns to hold with the others.
        most = _MOST_HELD // max(replicates.count * domains.bins, len(domains.codes) // 4)
        wanted = {each: list(itertools.islice(each.columns(), most + 1)) for each in together}
        if not 0 < sum(map(len, wanted.values())) <= most:
            continue
        columns, places = distinct(itertools.chain(*wanted.values()))
        sums = replicates.sums(columns, domains.codes, domains.bins)
        replicate_deviations = np.concatenate([deviation for _, deviation in sums])
        for statistic, own in wanted.items():
            used, places = places[: len(own)], places[len(own) :]
            width = len(used) * domains.bins
            statistic.shared[replicates] = ReplicateSums(
                sums.full[used], replicate_deviations[:, used].__getitem__, replicates.count, width
            )
