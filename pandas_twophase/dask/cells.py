"""The sums of a partition by cell, and the rows that stand in for the cells of a whole file.

A cell's rows share their PSU or stratum, their labels and conditions, and whatever else an
estimator tells apart: which values are missing, zero or negative. Sums are of deviations from an
origin within the cell, so that a large offset costs no digits.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Codes, Flags, Floats, adder, divide
from ..designs.published_columns import PublishedWeights
from ..designs.published_scan import signatures
from ..errors import SurveyError
from ..inputs.domains import DomainRows
from ..inputs.table import Table
from ..psus.clustering import DomainDf
from ..psus.inferred import InferredPsus, random_keys_of
from ..replicates.replicate_weights import ReplicateRecipe
from ..statistics.outcomes import read_weighted_by
from .brackets import Brackets
from .label_groups import grouped, ranks_in_runs, stacked
from .needs import IN_MEMORY, Power, RequiredSums, monomials, nodes, shift
from .passes import Partition, check_size

_FEW, _MANY = 32, 1024  # of a cell: to tell that it lies in one PSU, and to count its PSUs
_IN_ALL = 1 << 16  # beyond which cells get fewer than `_MANY`. With 80 columns they take 42 MB.
_SPARE = 3  # times as many rows as are wanted go into the sort, which leaves room for twins
_BOOKKEEPING = 10  # numbers for each stand-in, beside its weights


@dataclass(frozen=True, eq=False)
class RetainedRows:
    """A few real rows of each cell, from whose published columns its PSUs are inferred.

    Where the PSUs must be counted, these rows come first in the random order of `InferredPsus`, so
    it would look at the same rows in memory. Elsewhere they are drawn in each partition, and can
    miss a PSU that has very few of a cell's rows and little of its weight.
    """

    cell: Codes
    signature: Floats
    mass: Floats  # the weight of all the cell's rows that have the signature
    columns: list[Floats]  # the full weight, and then the replicates'

    @classmethod
    def joined(cls, pieces: list[RetainedRows]) -> RetainedRows:
        cell, signature, mass, *columns = (
            np.concatenate(each)
            for each in zip(
                *([p.cell, p.signature, p.mass, *p.columns] for p in pieces), strict=True
            )
        )
        return cls(cell, signature, mass, columns)

    def few(self, group_of_cell: Codes, closely: bool) -> RetainedRows:
        """Keep the first distinct rows of each group of cells."""
        group, keys = group_of_cell[self.cell], random_keys_of(self.signature, self.columns[0])
        sizes = np.bincount(group)
        most = int(np.clip(_IN_ALL // len(sizes), _FEW, _MANY)) if closely else _FEW
        weights = np.bincount(group, np.abs(self.columns[0]))
        likely = keys < divide(_SPARE * most, weights, 0)[group]
        rows, mass = self._first(np.flatnonzero(likely), group, keys, most)
        short = np.bincount(group[rows], minlength=len(sizes)) < np.minimum(most, sizes)
        if short.any():
            rows, mass = self._first(np.flatnonzero(likely | short[group]), group, keys, most)
        return RetainedRows(
            self.cell[rows], self.signature[rows], mass, [c[rows] for c in self.columns]
        )

    def _first(self, rows: Codes, group: Codes, keys: Floats, most: int) -> tuple[Codes, Floats]:
        if not len(rows):
            return rows, self.mass[rows]
        rows = rows[np.lexsort((keys[rows], group[rows]))]
        is_new = (np.diff(self.signature[rows]) != 0) | (np.diff(group[rows]) != 0)
        starts = np.flatnonzero(np.append(True, is_new))
        kept = ranks_in_runs(group[rows[starts]]) < most
        return rows[starts[kept]], np.add.reduceat(self.mass[rows], starts)[kept]


@dataclass(frozen=True, eq=False, kw_only=True)
class PsusOfRetainedRows(InferredPsus):
    """Answers questions about the stand-ins, which begin with the cells, from the retained rows."""

    retained: RetainedRows

    def _seen(self, domains: DomainRows) -> DomainRows:
        codes = domains.codes[self.retained.cell]
        return replace(domains, codes=codes, weights=self.retained.mass, sizes=None)

    def in_one_psu(self, domains: DomainRows) -> Flags:
        return super().in_one_psu(self._seen(domains))

    def effective_psus(self, domains: DomainRows) -> Floats:
        return super().effective_psus(self._seen(domains))

    def domain_df(self, domains: DomainRows, self_representing: Any = False) -> DomainDf:
        raise SurveyError(
            "df='effective' infers the PSUs from the rows of published columns, which stay in "
            f"their partitions on Dask. Use df='design' or a number. Or else: {IN_MEMORY}"
        )


@dataclass(frozen=True, eq=False)
class Cells:
    keys: pd.DataFrame
    marks: Floats  # cells × the marks of `numbers`, and then two for each of `ranked`
    rows: Codes
    origin: Floats  # cells × variables, as are the least and the greatest values
    low: Floats
    high: Floats
    sums: Floats  # cells × powers × the full weight and any replicates
    flags: frozenset[Any]  # the columns that hold True and False
    retained: RetainedRows | None


@dataclass(frozen=True, eq=False)
class StandIns:
    table: Table
    rows: Codes  # that each stands for
    weights: Floats
    columns: list[Floats]  # of replicate weights
    copies: Floats | None  # where each row is a PSU: how many like it each stand-in makes
    retained: RetainedRows | None
    ranked: dict[tuple[Any, Any], tuple[Floats, Floats]]  # each row's least and greatest value


@dataclass(frozen=True, eq=False)
class Condensing:
    needs: RequiredSums
    design: list[Any]  # the columns of the strata, PSUs and their counts
    each_row_a_psu: bool
    limit: float
    brackets: Sequence[Brackets] = ()
    # A ratio needs each row's own share of its domain, so every row is a cell.
    keeps_rows: bool = False

    @cached_property
    def _powers(self) -> list[Power]:
        return self.needs.powers(self.each_row_a_psu)

    def _check_size(self, cells: int, weights: int) -> None:
        check_size(cells, len(self._powers) * (weights + _BOOKKEEPING), self.limit)

    def _mark(self, partition: Partition, name: Any) -> Floats:
        outcome, needs = partition.outcome(name), self.needs
        mark = np.zeros(len(outcome.values), np.int8)
        if name in needs.signed or outcome.is_flag:
            mark = np.sign(outcome.values).astype(np.int8)
        if name in needs.flags:  # a domain of zeros and ones has a share's interval
            mark[outcome.values == 0], mark[outcome.values == 1] = _ZERO, _ONE
        return mark if outcome.missing is None else np.where(outcome.missing, np.int8(_GONE), mark)

    def of(self, partition: Partition) -> Cells:
        needs, table, weights = self.needs, partition.table, partition.weights
        names = [*needs.numbers, *(each.column for each in needs.ranked)]
        marks = [self._mark(partition, name) for name in names]
        if self.keeps_rows and needs.ratios:
            marks.append(np.random.default_rng().random(len(weights)))
        plain = len(marks)
        marks += [mark for each in self.brackets for mark in each.marks(partition)]
        keys = table.data[list(dict.fromkeys([*self.design, *needs.labels, *needs.conditions]))]
        cell, first = grouped(keys, [mark for mark in marks if mark.any()])
        count, rows = len(first), np.bincount(cell)
        self._check_size(count, 1 + len(partition.columns))

        values = [weights, *(partition.outcome(name).values for name in names)]
        low, high, origin = np.zeros((3, count, len(values)))
        deviations = [weights] * len(values)
        for j in range(0 if self.each_row_a_psu else 1, len(values)):
            low[:, j], high[:, j] = _extremes(values[j], values[j], cell, first)
            origin[:, j] = np.clip(np.bincount(cell, values[j]) / rows, low[:, j], high[:, j])
            deviations[j] = values[j] - origin[:, j][cell]
        cells = Cells(
            keys.take(first),
            np.array([mark[first] for mark in marks], float).reshape(-1, count).T,
            rows,
            origin,
            low,
            high,
            self._sums(partition, deviations, cell, count),
            frozenset(name for name in names if partition.outcome(name).is_flag),
            None,
        )
        if not partition.columns:
            return cells
        size = read_weighted_by(table, needs.shares_by)
        mass = weights if size is None else weights * size.values
        group, closely = self._groups_of(cells, plain)
        looked_at = slice(None) if closely else _some_of_each(group[cell], weights)
        columns = [each[looked_at] for each in (weights, *partition.columns)]
        signature = signatures(columns[0], columns[1:])
        retained = RetainedRows(cell[looked_at], signature, mass[looked_at], columns)
        return replace(cells, retained=retained.few(group, closely))

    def _sums(
        self, partition: Partition, deviations: list[Floats], cell: Codes, count: int
    ) -> Floats:
        lines, weights = monomials(self._powers, deviations), partition.weights
        if partition.columns:
            recipe = ReplicateRecipe("replicates", np.ones(len(partition.columns)), 0)
            sums = PublishedWeights(recipe, weights, partition.columns, weights).sums(
                lines, cell, count
            )
            return np.concatenate(
                [sums.full[None], sums.full + sums.replicate_deviations(slice(None))]
            ).T
        if not self.each_row_a_psu:
            lines = (weights if line is None else weights * line for line in lines)
        return np.array([np.bincount(cell, line, count) for line in lines], float).T[:, :, None]

    def _groups_of(self, cells: Cells, plain: int) -> tuple[Codes, bool]:
        """Group the cells that any one domain takes or leaves together.

        Also tell whether their PSUs must be counted. Only a share needs that, or the mean of a
        group's zeros and ones.
        """
        marks = cells.marks[:, :plain]
        closely, group = self.needs.shares, grouped(cells.keys)[0]
        for name in self.needs.flags:
            own = marks[:, self.needs.numbers.index(name)]
            closely |= bool((np.bincount(group, ~np.isin(own, (_GONE, _ZERO, _ONE))) == 0).any())
        return grouped(cells.keys, marks.T)[0], closely

    def merge(self, pieces: list[Cells]) -> Cells:
        keys = stacked([each.keys for each in pieces])
        marks, rows, origins, low, high = (
            np.concatenate([getattr(each, name) for each in pieces])
            for name in ("marks", "rows", "origin", "low", "high")
        )
        cell, first = grouped(keys, marks.T)
        count, total = len(first), np.bincount(cell, rows)
        self._check_size(count, pieces[0].sums.shape[2])
        low, high = _extremes(low, high, cell, first)
        origin = np.clip(adder(cell, count, rows / total[cell]) @ origins, low, high)
        sums, at, seen = np.zeros((count, *pieces[0].sums.shape[1:])), 0, []
        for piece in pieces:
            own, moved = cell[at : at + len(piece.rows)], piece.sums.copy()
            shift(moved, self._powers, piece.origin - origin[own])
            if len(np.unique(own)) == len(own):
                sums[own] += moved
            else:  # labels that differed in one partition's type are the same in the common one
                np.add.at(sums, own, moved)
            at += len(own)
            if piece.retained is not None:
                seen.append(replace(piece.retained, cell=own[piece.retained.cell]))
        flags = frozenset.intersection(*(each.flags for each in pieces))
        cells = Cells(
            keys.take(first),
            marks[first],
            total.astype(np.intp),
            origin,
            low,
            high,
            sums,
            flags,
            None,
        )
        if not seen:
            return cells
        group, closely = self._groups_of(cells, plain=marks.shape[1] - 2 * len(self.brackets))
        return replace(cells, retained=RetainedRows.joined(seen).few(group, closely))

    def stand_ins(self, cells: Cells) -> StandIns:
        numbers = self.needs.numbers
        cell, values, weights = nodes(
            cells.sums, self._powers, cells.origin, cells.high - cells.low
        )
        counts = np.append(cells.rows, np.zeros(len(cell) - len(cells.rows), np.intp))
        gone, data = (cells.marks == _GONE)[cell], cells.keys.take(cell).reset_index(drop=True)
        for j, name in enumerate(numbers):
            if name not in data:  # a label is constant in its cell
                column = pd.Series(np.where(gone[:, j], np.nan, values[:, 1 + j]))
                data[name] = column.astype("boolean") if name in cells.flags else column
        ranked = {}
        for j, each in enumerate(self.needs.ranked, len(numbers)):
            low, high = (
                np.where(gone[:, j], np.nan, e[cell, 1 + j]) for e in (cells.low, cells.high)
            )
            ranked[each.request, each.column] = low, high
        full, *columns = np.ascontiguousarray(weights.T)
        copies = None
        if self.each_row_a_psu:
            # A node of no weight would hide the size of its rows, which is found by division.
            copies = np.where(full == 0, _NEXT_TO_NONE, full)
            full = copies * values[:, 0]
        table = Table(data, "sample", condensed=counts)
        return StandIns(table, counts, full, columns, copies, cells.retained, ranked)


_GONE, _ZERO, _ONE = -2, 2, 3  # the marks of a missing value, and of a mean's zeros and ones
_NEXT_TO_NONE = 1e-100


def _some_of_each(group: Codes, weights: Floats) -> Codes:
    """Draw enough rows of each group to tell whether it lies in one PSU.

    They include all the rows of a small group, and any that have much of their group's weight.
    """
    sizes, wanted = np.abs(weights), _SPARE * _FEW
    chances = divide(wanted, np.bincount(group, sizes), 0)[group] * sizes
    chances += divide(wanted, np.bincount(group), 0)[group]
    return np.flatnonzero(np.random.default_rng(0).random(len(group)) < chances)


def _extremes(low: Floats, high: Floats, cell: Codes, first: Codes) -> tuple[Floats, Floats]:
    least, greatest = low[first], high[first]
    np.minimum.at(least, cell, low)
    np.maximum.at(greatest, cell, high)
    return least, greatest
