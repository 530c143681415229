"""Two-way tables: their cells, and the test of their independence."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..arrays import Floats
from ..errors import SurveyError, choice, listing
from ..inputs.columns import Labels
from ..inputs.domains import Domains, Key, read_keys
from ..resources import tracked
from ..results import EstimateLabels
from ..statistics.proportions import Proportion
from ..statistics.statistic import Statistic
from ..statistics.totals import Count
from ..variance.estimator import VarianceEstimator
from .analyses import DomainReader, Estimation, Test, Testing
from .independence import check_side, df_of_tables, rao_scott_test
from .tests import TestResult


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
