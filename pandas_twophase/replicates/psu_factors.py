"""Replicates held as factors for each PSU, never expanded to the rows."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ..arrays import TINY, Codes, Floats, Rows, adder, as_dense, group_sums, members
from ..psus.declared import DeclaredPsus, PsuCells, VarianceStrata
from ..resources import BLOCK, blocks, in_threads, reserve
from .replicate_weights import ReplicateRecipe, ReplicateSums, ReplicateWeights

_ROWS_IN_A_CELL = 30  # with fewer, a product of matrices for each does not pay


@dataclass(eq=False, kw_only=True)
class FactorReplicates(ReplicateWeights):
    """Replicate r multiplies the weights of each unit by ``1 + pattern[r] @ contrasts``.

    A unit is a set of rows that move together, usually a PSU. Half samples have a contrast for
    each variance stratum and a Hadamard pattern. The jackknife's pattern is sparse, so R
    replicates of R units cost time in proportion to R.
    """

    recipe: ReplicateRecipe
    weights: Floats
    unit: Codes  # of each row
    contrasts: sparse.csr_array  # contrasts × units
    pattern: Callable[[slice], Any]  # some replicates × contrasts, dense or sparse
    strata: VarianceStrata  # of the units
    negative: bool = False  # whether some factor is below zero

    @property
    def units(self) -> int:
        return self.contrasts.shape[1]

    def _cells(self, groups: Codes, count: int) -> PsuCells:
        """Cross the units with some groups."""
        if count == 1:
            return PsuCells(self.unit, np.arange(self.units), np.zeros(self.units, int))
        return self.clustering.cells(groups)

    def sums(self, columns: Iterable[Floats | None], groups: Codes, count: int) -> ReplicateSums:
        cells = self._cells(groups, count)
        add = adder(cells.of_rows, len(cells.psu), self.weights)

        def total(column: Floats | None) -> Floats:
            return cells.weights(self.weights) if column is None else add @ column

        return self._from_cells(list(in_threads(total, columns, len(groups))), cells, count)

    def products(self, left: Floats, right: Floats, groups: Codes, count: int) -> ReplicateSums:
        cells = self._cells(groups, count)
        if _ROWS_IN_A_CELL * len(cells.psu) > len(groups):
            return super().products(left, right, groups, count)
        reserve(
            "The products of the terms",
            len(cells.psu),
            len(left) * len(right),
            "Use fewer terms, or method='taylor'.",
        )
        totals = [
            (left.take(rows, 1) * self.weights[rows] @ right.take(rows, 1).T).ravel()
            for rows in members(cells.of_rows, len(cells.psu))
        ]
        return self._from_cells(list(np.transpose(totals)), cells, count)

    def _from_cells(self, totals: list[Floats], cells: PsuCells, count: int) -> ReplicateSums:
        """Give the replicate sums from each column's totals in the cells."""
        unit, group = cells.psu, cells.domain
        full = np.array([group_sums(total, group, count) for total in totals])
        places = (np.tile(unit, len(full)), (np.arange(len(full))[:, None] * count + group).ravel())
        if self.units * full.size <= 4 * BLOCK:
            table = np.zeros((self.units, full.size))
            table[places] = np.concatenate(totals)
        else:
            table = sparse.csr_array((np.concatenate(totals), places), (self.units, full.size))
        loadings = self.contrasts @ table

        def replicate_deviations(block: slice) -> Floats:
            return as_dense(self.pattern(block) @ loadings).reshape(-1, *full.shape)

        width = full.size
        if not sparse.issparse(self.pattern(slice(0, 0))):
            width = max(width, self.contrasts.shape[0])
        return ReplicateSums(full, replicate_deviations, self.count, width)

    @cached_property
    def _by_unit(self) -> sparse.csr_array:
        return self.contrasts.T.tocsr()

    def _factors(self, block: slice) -> Floats:
        """Give some replicates' factors, replicates × units."""
        factors = 1 + (self._by_unit @ as_dense(self.pattern(block)).T).T
        factors[np.abs(factors) < TINY] = 0  # a deleted unit weighs exactly nothing
        return factors

    def column(self, replicate: int, rows: Rows = slice(None)) -> Floats:
        weights = self._factors(slice(replicate, replicate + 1))[0].take(self.unit[rows])
        weights *= self.weights[rows]
        return weights

    def columns_of(self, block: slice) -> Floats:
        weights = self._factors(block).take(self.unit, axis=1)
        weights *= self.weights
        return weights

    @cached_property
    def clustering(self) -> DeclaredPsus:
        return DeclaredPsus(self.unit, self.strata)

    def lowest_factor(self) -> float:
        """Give the smallest factor of any unit in any replicate."""
        runs = blocks(self.count, self.units)
        return 1 + min(float((self.pattern(run) @ self.contrasts).min()) for run in runs)

    def can_be_negative(self) -> bool:
        return self.negative
