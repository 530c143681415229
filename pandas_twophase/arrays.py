"""Array helpers, chiefly sums over groups given as integer codes, in time linear in the rows."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Floats = NDArray[Any]
Codes = NDArray[Any]  # integers from zero, which number groups or rows
Flags = NDArray[Any]  # booleans
Rows = Codes | slice

TINY = 1e-12  # the relative rounding error of a few operations
SLIGHT = 1e-9  # the relative rounding error of a long sum or of a solved equation
_CANCELLED = 1e-11  # the relative error that is left when a sum's parts are subtracted from it
_SMALL = 4096  # the array size below which setting up a faster way costs more than it saves
_ROWS_FOR_EACH = 32  # rows for each group, among which every group is likely to occur
_PAIRS_FOR_EACH = 4  # with more pairs for each estimate, one matrix of their products is quicker


def compress(keys: Codes, bound: int) -> tuple[Codes, Codes]:
    """Renumber keys in ``range(bound)`` without gaps. Returns the codes and the sorted keys."""
    if bound > 4 * len(keys) + _SMALL:
        used, codes = np.unique(keys, return_inverse=True)
        return codes, used
    present = np.zeros(bound, dtype=bool)
    # In a long file the first rows usually hold every key, which spares a pass over the rest.
    head = _ROWS_FOR_EACH * bound
    present[keys[:head]] = True
    if not present.all():
        present[keys[head:]] = True
    used = np.flatnonzero(present)
    return (keys if len(used) == bound else (np.cumsum(present) - 1).take(keys)), used


def cross(first: Codes, count: int, second: Codes, width: int) -> tuple[Codes, Codes, Codes]:
    """Number the pairs that occur. Returns each row's pair, and each pair's two codes."""
    keys = first * width
    keys += second
    codes, used = compress(keys, count * width)
    return codes, used // max(width, 1), used % max(width, 1)


def crossed(parts: Sequence[tuple[Codes, int]]) -> tuple[Codes, list[Codes]]:
    """Cross any number of classifications. Returns each row's cell, and each cell's codes."""
    codes, places = parts[0][0], [np.arange(parts[0][1])]
    for more, count in parts[1:]:
        codes, before, last = cross(codes, len(places[0]), more, count)
        places = [*(place[before] for place in places), last]
    return codes, places


def per_group(values: NDArray[Any], groups: Codes, count: int, empty: Any = 0) -> NDArray[Any]:
    """Take one row's value from each group."""
    chosen = np.full(count, empty, dtype=values.dtype)
    chosen[groups] = values
    return chosen


def one_row_of_each(groups: Codes, count: int) -> Codes:
    """Give a row of each group, or -1 for a group that has none."""
    first = groups[: _ROWS_FOR_EACH * count]
    rows = per_group(np.arange(len(first)), first, count, -1)
    if rows.min(initial=0) < 0:
        rows = per_group(np.arange(len(groups)), groups, count, -1)
    return rows


def values_at(keys: Codes, values: Floats, wanted: Codes) -> Floats:
    """Look up rows of `values` by their sorted `keys`. A key that is absent gives zeros."""
    places = np.searchsorted(keys, wanted)
    places[np.append(keys, -1)[places] != wanted] = len(keys)
    return np.concatenate([values, np.zeros((1, *values.shape[1:]), values.dtype)])[places]


def is_constant(values: NDArray[Any], groups: Codes, count: int) -> bool:
    """Tell whether each group has one value throughout."""
    return bool((per_group(values, groups, count)[groups] == values).all())


def rank_within(groups: Codes, order: Codes) -> Codes:
    """Number the members of each group from zero, by increasing `order`."""
    sequence = np.lexsort((order, groups))
    sizes = np.bincount(groups)
    ranks = np.empty(len(groups), dtype=np.intp)
    ranks[sequence] = np.arange(len(groups)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    return ranks


def members(groups: Codes, count: int) -> list[Codes]:
    """List the rows of each group below `count`."""
    narrow = groups.astype(np.min_scalar_type(int(groups.max(initial=0))))  # for a radix sort
    order = np.argsort(narrow, kind="stable")
    return np.split(order, np.cumsum(np.bincount(groups, minlength=count)[:count]))[:count]


def adder(groups: Codes, count: int, weights: Floats | None = None) -> sparse.csc_array:
    """Build the sparse matrix whose product with a column or a matrix gives its group sums."""
    rows = len(groups)
    values = np.ones(rows) if weights is None else weights
    return sparse.csc_array((values, groups, np.arange(rows + 1)), shape=(count, rows))


def added(add: sparse.csc_array, values: Floats | None) -> Floats:
    """Give a column's group sums from an `adder`. None stands for ones."""
    return add @ (np.ones(add.shape[1]) if values is None else values)


def group_sums(values: Floats, groups: Codes, count: int) -> Floats:
    """Sum a column, or each column of a matrix, over groups."""
    if values.ndim == 1:
        return np.bincount(groups, values, count).astype(float, copy=False)
    width = values.shape[1]
    if width == 1:
        return group_sums(values[:, 0], groups, count)[:, None]
    if values.size > _SMALL:
        return adder(groups, count) @ values
    # Building a sparse matrix costs more than the sum itself on a small sample.
    keys = (groups[:, None] * width + np.arange(width)).ravel()
    return group_sums(values.ravel(), keys, count * width).reshape(count, width)


def inner(left: Floats, right: Floats) -> float:
    """Give Σ left × right without BLAS, whose threads spin on and stall a busy machine."""
    return np.einsum("i,i", left, right)


def divide(numerator: Any, denominator: Any, otherwise: float = np.nan) -> Floats:
    """Divide, giving `otherwise` where the denominator is zero."""
    nonzero = np.not_equal(denominator, 0)
    if np.count_nonzero(nonzero) == nonzero.size:  # a division without a mask takes half the time
        return np.asarray(np.divide(numerator, denominator), dtype=float)
    result = np.full(np.broadcast(numerator, denominator).shape, otherwise, dtype=float)
    return np.divide(numerator, denominator, out=result, where=nonzero)


def independent_columns(matrix: Floats) -> tuple[Codes, Floats, Floats]:
    """Orthonormalise the columns, leaving out each that depends on those before it.

    Returns the kept columns' positions, the basis Q, and T such that ``matrix[:, kept] @ T = Q``.
    Columns are scaled first, so their units do not decide the rank.
    """
    norms = np.sqrt(np.einsum("ij,ij->j", matrix, matrix))
    kept = np.flatnonzero(norms > 0)
    while True:
        basis, triangle = np.linalg.qr(matrix[:, kept] / norms[kept])
        dependent = np.flatnonzero(np.abs(np.diagonal(triangle)) < _CANCELLED)
        if len(dependent):
            kept = np.delete(kept, dependent[0])
        elif len(kept) > len(matrix):
            kept = kept[: len(matrix)]
        else:
            return kept, basis, np.linalg.inv(triangle) / norms[kept, None]


def distinct(items: Iterable[Any]) -> tuple[list[Any], list[int]]:
    """Drop repeats of the same object. Returns the rest, and each item's position among them."""
    kept: list[Any] = []
    places = []
    for item in items:
        places.append(next((k for k, each in enumerate(kept) if each is item), len(kept)))
        kept += [item] * (places[-1] == len(kept))
    return kept, places


def emptied(totals: Floats, full: Floats) -> Flags:
    """Mark the totals of the groups that a replicate empties, in which only rounding is left."""
    return np.abs(totals) <= _CANCELLED * np.abs(full)


def as_dense(matrix: Any) -> Floats:
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def diagonal(values: Floats) -> sparse.csr_array:
    """Build a sparse diagonal matrix."""
    count = len(values)
    return sparse.csr_array((values, np.arange(count), np.arange(count + 1)), shape=(count, count))


def are_many_pairs(combinations: Any) -> bool:
    """Tell whether a sparse estimates × combinations table is of far more pairs than estimates."""
    estimates, count = combinations.shape
    return bool(count > _PAIRS_FOR_EACH * estimates and combinations.nnz <= 2 * count)


def quadratic_forms(matrix: Floats, combinations: Any) -> Floats:
    """Give c′ A c for each column c of a sparse table, from only the entries of A that it uses."""
    table = sparse.csc_array(combinations)
    sizes = np.diff(table.indptr)
    forms = np.zeros(len(sizes))
    for first, second in np.ndindex((sizes.max(initial=0),) * 2):
        columns = np.flatnonzero(sizes > max(first, second))
        i, j = table.indptr[columns] + first, table.indptr[columns] + second
        entries = matrix[table.indices[i], table.indices[j]]
        forms[columns] += table.data[i] * table.data[j] * entries
    return forms


def scatter(values: NDArray[Any], rows: Codes | None, count: int, fill: Any = 0) -> NDArray[Any]:
    """Put the values of some rows in their places among all `count` rows."""
    return values if rows is None else per_group(values, rows, count, fill)


@dataclass(frozen=True, eq=False)
class Groups:
    """Groups of rows to sum over, such as PSUs. The object also serves as a key for cached sums."""

    codes: Codes
    count: int
    factor: Floats | None = None  # a multiplier for each row's value


@dataclass(frozen=True)
class DomainValues:
    """A sparse table of values, such as influence values, with one column for each domain.

    Entry i has `value[i]` at `row[i]` and `column[i]`. A row of data lies in one domain, so the
    influence values of all domains take one entry for each row.
    """

    row: Codes
    column: Codes
    value: Floats
    width: int  # the number of columns

    @classmethod
    def from_dense(cls, matrix: Floats) -> DomainValues:
        height, width = matrix.shape
        rows, columns = np.repeat(np.arange(height), width), np.tile(np.arange(width), height)
        return cls(rows, columns, matrix.ravel(), width)

    @classmethod
    def from_table(cls, table: Any) -> DomainValues:
        """Take the values of a dense or a sparse matrix."""
        if not sparse.issparse(table):
            return cls.from_dense(table)
        table = table.tocoo()
        rows, columns = table.row.astype(np.intp), table.col.astype(np.intp)
        return cls(rows, columns, table.data, table.shape[1])

    def with_values(self, value: Floats) -> DomainValues:
        return DomainValues(self.row, self.column, value, self.width)

    def where(self, keep: Flags) -> DomainValues:
        """Keep some of the entries."""
        if keep.all():
            return self
        return DomainValues(self.row[keep], self.column[keep], self.value[keep], self.width)

    def sum_by(self, groups: Codes, count: int) -> DomainValues:
        """Add up the rows of each group."""
        cells, rows, columns = cross(groups[self.row], count, self.column, self.width)
        return DomainValues(rows, columns, group_sums(self.value, cells, len(rows)), self.width)

    def squares(self, coefficient: Floats, parent: Codes | None = None) -> Floats:
        """Sum each column's coefficient × (t − t̄)². t̄ is the mean of a row's `parent`, or zero."""
        if parent is None:
            return self.with_values(self.value**2).total(coefficient)
        sizes, own = np.bincount(parent), coefficient[self.row]
        cell, group, column = cross(parent[self.row], len(sizes), self.column, self.width)
        mean = group_sums(self.value, cell, len(group)) / sizes[group]
        present = own * (self.value - mean[cell]) ** 2
        # The rows with no entry in a column are zeros, and are added up at once.
        absent = np.bincount(parent, coefficient)[group] - np.bincount(cell, own)
        absent[np.bincount(cell) == sizes[group]] = 0
        squares = group_sums(present, cell, len(group)) + absent * mean**2
        return group_sums(squares, column, self.width)

    def total(self, coefficients: Floats) -> Floats:
        """Sum each column, with one coefficient for each row."""
        return group_sums(self.value * coefficients[self.row], self.column, self.width)

    def to_sparse(self, height: int) -> sparse.csc_array:
        return sparse.csc_array((self.value, (self.row, self.column)), shape=(height, self.width))

    def in_runs(self, height: int, runs: list[slice]) -> Iterator[Floats]:
        """Yield the table as dense matrices, one for each slice of columns in `runs`.

        Together the slices must cover all the columns.
        """
        if len(runs) == 1:
            matrix = np.zeros((height, self.width))
            matrix[self.row, self.column] = self.value
            yield matrix
        else:
            table = self.to_sparse(height)
            yield from (table[:, run].toarray() for run in runs)
