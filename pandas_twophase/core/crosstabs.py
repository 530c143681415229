"""Two-way tables: their cells, and Rao and Scott's (1984) test of their independence."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import linalg, sparse

from ..arrays import Codes, Flags, Floats, adder, divide
from ..checks.estimates import warn_of_narrow_level
from ..checks.weighting_steps import check_classes_in
from ..designs.state import DesignState
from ..errors import SurveyError, choice, listing, warn
from ..inputs.columns import Labels
from ..inputs.domains import Domains, Key, read_keys
from ..replicates.replicate_weights import ReplicateWeights
from ..resources import reserve, tracked
from ..results import EstimateLabels
from ..statistics.combinations import Combination
from ..statistics.proportions import Proportion
from ..statistics.statistic import ROUNDING, DecidingGroups, Deviations, Statistic, all_deviations
from ..statistics.totals import Count
from ..variance.estimator import VarianceEstimator
from .analyses import DomainReader, Estimation, Test, Testing
from .tests import TestResult, f_tail, is_semidefinite, warn_of_indefinite


def df_of_tables(
    state: DesignState, estimator: VarianceEstimator, cells: Statistic, domains: Domains
) -> tuple[Floats, Floats]:
    """Give the degrees of freedom and the rows of each domain, which the `cells` divide."""
    whole = estimator.of_any_mean(domains)
    df = whole.df[0]
    check_classes_in(state, estimator, domains)
    if not estimator.method.counts_psus and estimator.rule == "effective":
        # The method has its own degrees of freedom for each cell, and the table takes the most.
        own = estimator.quietly(cells)
        df = np.where(own.n > 0, own.df, 0).reshape(domains.count, -1).max(axis=1, initial=0)
    return np.where(np.isnan(whole.se[0]), np.nan, df), whole.n[0]


def check_side(estimator: VarianceEstimator, side: Domains, df: Floats) -> Flags:
    """Mark the tables that have no two levels to compare, once those in one PSU are left out.

    `side` has the levels of one side of the table, for each domain in turn.
    """
    rows, name = side.rows(estimator.weights), side.by[-1]
    table = np.arange(side.count) // max(side.count // max(len(df), 1), 1)
    present = side.sizes > 0
    lone = present & estimator.support.clustering.in_one_psu(rows) & ~np.isnan(df[table])
    untestable = np.bincount(table, lone, len(df)) > 0
    untestable &= np.bincount(table, present & ~lone, len(df)) < 2
    outcomes = {"is NaN": untestable[table], "leaves out a level": ~untestable[table]}
    for outcome, chosen in outcomes.items():
        if (lone & chosen).any():
            warn(
                f"The test {outcome}, because a level of {name!r} lies in {estimator.one_psu} "
                f"({side.name(lone & chosen)}), and {estimator.name} cannot see how it varies. "
                "Merge that level with another."
            )
    if estimator.counts_effective_psus:
        fewest = estimator.support.fewest(DecidingGroups(rows, adder(table, len(df)).T), df)
        if (narrow := np.isfinite(fewest) & ~untestable).any():
            warn_of_narrow_level(f"The test of {name!r}", fewest[narrow], estimator.psu_noun)
    return untestable


def _without_lone_levels(estimator: VarianceEstimator, counts: Statistic, cells: Codes) -> Codes:
    """Leave out the rows and columns that lie in one PSU, since nothing shows how they vary.

    If a table's two sides are independent, they are so in any part of it.
    """
    lone = []
    for side in (cells, cells.T):
        level = np.full(counts.domains.count + 1, len(side))
        level[side] = np.arange(len(side))[:, None]
        rows = replace(counts.domains, codes=level[counts.domains.codes], count=len(side), ranks={})
        lone.append(estimator.support.clustering.in_one_psu(rows.rows(estimator.weights)))
    return cells[~lone[0]][:, ~lone[1]]


class _Interactions(Combination):
    """C′ D⁻¹ p̂ for one table: its departures from independence, to first order."""

    def __init__(self, counts: Statistic, cells: Codes, contrasts: Floats) -> None:
        self._counts, self._cells, self._contrasts = counts, cells, contrasts
        totals = counts.estimate[0, cells]
        gradient = np.zeros((counts.domains.count, contrasts.shape[1]))
        estimate = totals @ contrasts / totals.sum()
        gradient[cells] = np.where(totals[:, None] != 0, contrasts - estimate, 0) / totals.sum()
        super().__init__("test", "table", [(counts, 0, sparse.csc_array(gradient))], estimate)

    def replicate_deviations(self, replicates: ReplicateWeights) -> Deviations:
        totals = (self._counts.estimate + all_deviations(self._counts, replicates))[
            :, 0, self._cells
        ]
        found = totals @ self._contrasts / totals.sum(axis=1, keepdims=True)
        yield slice(0, replicates.count), (found - self.estimate)[:, None]


def rao_scott_test(
    estimator: VarianceEstimator, counts: Statistic, cells: Codes, df: float, place: str
) -> TestResult:
    """Test a rows × columns table of `counts`' domains, by Rao and Scott's (1984) second order.

    With X² Pearson's statistic and Δ the design effects of the interaction contrasts,
    F = X² / tr Δ, on (tr Δ)² / tr Δ² and that many times the design's degrees of freedom.
    """
    if df > 0:
        cells = _without_lone_levels(estimator, counts, cells)
    table = counts.estimate[0, cells]
    cells = cells[table.any(axis=1)][:, table.any(axis=0)]
    if min(cells.shape) < 2:
        warn(f"The table has only one row or column in {place}, so there is nothing to test.")
        return TestResult()
    shares = counts.estimate[0, cells] / counts.estimate[0, cells].sum()
    if empty := np.count_nonzero(shares == 0):
        warn(
            f"The table has {empty} empty cells in {place}, so the test is unreliable. Merge "
            "sparse levels."
        )
    k = (cells.shape[0] - 1) * (cells.shape[1] - 1)
    reserve(
        "The test of independence",
        cells.size,
        4 * k,
        "Merge levels, or cut a continuous column with pd.cut.",
    )
    if not df >= k:
        warn(
            f"The table in {place} needs {k} degrees of freedom, and the design gives it "
            f"{np.nan_to_num(df):.3g}, so the test is unreliable. Merge levels, or use a "
            "wider domain."
        )
        if not df > 0:
            return TestResult()
    expected = np.outer(shares.sum(axis=1), shares.sum(axis=0))
    pearson = ((shares - expected) ** 2 / expected).sum()
    contrasts = np.kron(*(linalg.helmert(size).T for size in cells.shape))
    scaled = contrasts * divide(1, shares.ravel(), 0)[:, None]
    covariance = estimator.covariance(_Interactions(counts, cells.ravel(), scaled))
    if not np.isfinite(covariance).all():
        warn(f"The test is undefined in some replicates in {place}. Merge sparse levels.")
        return TestResult()
    if not is_semidefinite(covariance):
        warn_of_indefinite(estimator, f"the table in {place}", "so its test is NaN")
        return TestResult()
    effects = np.linalg.pinv(contrasts.T @ scaled, hermitian=True) @ covariance
    trace = np.trace(effects)
    # Under simple random sampling the trace would be k over the number of rows.
    if trace < ROUNDING**2:
        warn(f"The weighting holds the table in {place} fixed, so there is nothing to test.")
        return TestResult()
    numerator = trace**2 / np.trace(effects @ effects)
    return TestResult(
        pearson / trace,
        numerator,
        numerator * df,
        f_tail(pearson / trace, numerator, numerator * df),
    )


def read_sides(reader: DomainReader, row: Any, column: Any) -> list[Key]:
    sides = read_keys(reader.state.table, [row, column])
    if shared := {key.name for key in sides} & {key.name for key in reader.keys}:
        raise SurveyError(
            f"{listing(shared)} is both in by= and a side of the table. Leave one out."
        )
    return sides


class CellShares(Proportion):
    """The shares of the cells that one or both sides of a table make in each domain."""

    def __init__(self, weights: Floats, domains: Domains, sides: list[Key]) -> None:
        cells = Domains(np.zeros(len(weights), np.intp), 1)
        for key in sides:
            cells = cells.times(key)
        codes = np.where(cells.codes < cells.count, cells.codes, -1)
        column = ("rows", [key.name for key in sides], Labels(codes, list(range(cells.count))))
        super().__init__(weights, domains, [column], settled=not sides)
        self._cells = {key.name: rank for key, rank in cells.ranks.items()}

    @cached_property
    def labels(self) -> EstimateLabels:
        """The levels of the sides name each cell, in place of a `level` column."""
        return replace(super().labels, details=[{}] * len(self.components), cells=self._cells)


@dataclass(frozen=True, eq=False)
class Crosstab(Estimation):
    """A table of counts is `count` by both sides, and one of shares is a `proportion`."""

    row: Any
    column: Any
    normalize: Any

    def statistics(self, reader: DomainReader) -> tuple[list[Key], list[Statistic]]:
        state, sides = reader.state, read_sides(reader, self.row, self.column)
        normalize = "all" if self.normalize is True else self.normalize
        if normalize is not False:
            choice("normalize", normalize, ("index", "columns", "all"))
        within = {"index": sides[:1], "columns": sides[1:]}.get(normalize, [])
        complete = (sides[0].known.codes >= 0) & (sides[1].known.codes >= 0)
        statistics: list[Statistic] = []
        for keys in reader.subsets([*reader.keys, *sides]):
            domains = reader.domains(tuple(key for key in keys if key not in sides))
            domains = domains.narrowed(complete)
            # The shares add up to 1 over these sides. The others split the domains.
            shared = [key for key in sides if key in keys and key not in within and normalize]
            for key in sides:
                if key in keys and key not in shared:
                    domains = domains.times(key)
            if not normalize:
                statistics.append(Count(state.weights, domains, state.table))
            elif shared or normalize == "all":
                statistics.append(CellShares(state.weights, domains, shared))
        return [*reader.keys, *sides], statistics


@dataclass(frozen=True, eq=False)
class IndependenceTest(Testing):
    """Rao and Scott's test of a two-way table."""

    row: Any
    column: Any

    def sides(self, reader: DomainReader) -> list[Key]:
        return read_sides(reader, self.row, self.column)

    def read(self, reader: DomainReader) -> Test:
        return partial(_independence_tests, reader, self.sides(reader))


def _independence_tests(
    reader: DomainReader, sides: list[Key], estimator: VarianceEstimator, keys: tuple[Key, ...]
) -> list[TestResult]:
    state, domains = reader.state, reader.domains(keys)
    counts = Count(state.weights, domains.times(sides[0]).times(sides[1]), state.table)
    shape = (domains.count, *(key.known.count for key in sides))
    cells = np.arange(counts.domains.count).reshape(shape)
    used = domains.narrowed(counts.domains.codes < counts.domains.count)
    df, rows = df_of_tables(state, estimator, counts, used)
    untestable = np.any([check_side(estimator, used.times(key), df) for key in sides], axis=0)
    results = []
    for domain in tracked(range(domains.count), "Tests"):
        found, place = TestResult(), domains.name([domain])
        if not untestable[domain]:
            found = rao_scott_test(estimator, counts, cells[domain], df[domain], place)
        results.append(found.at(domains, domain, n=rows[domain]))
    return results
