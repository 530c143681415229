"""What a declaration learns of published replicate columns: their rank, and a sum for each row."""

from __future__ import annotations

import numpy as np

from ..arrays import Floats, adder, inner
from ..resources import in_runs

_SPARE = 8  # rows or random sums for each column. With several to spare, they keep the rank.
_SPREAD = 2500  # rows, which nearly always have the rank of the whole file
_RUN = 75_000  # rows at a time, which stay in the processor's cache
_LOW_BITS = np.int64(2**12 - 1)  # of a signature, which the order of additions may change
_ROUNDING = 1e-11  # of the largest eigenvalue: R's svrepdesign has 1e-5 for singular values


def signatures_and_means(weights: Floats, columns: list[Floats]) -> tuple[Floats, Floats]:
    """Give each row's signature, and the mean of its replicate weights, in one pass."""
    count = len(columns)
    mixed, plain = _row_sums(columns, [_random_coefficients(count), np.ones(count)])
    return _rounded(mixed + weights), plain / count


def signatures(weights: Floats, columns: list[Floats]) -> Floats:
    """Give a random sum of each row's weights, which two rows share only if all of them agree."""
    (mixed,) = _row_sums(columns, [_random_coefficients(len(columns))])
    return _rounded(mixed + weights)


def _random_coefficients(count: int) -> Floats:
    return np.random.default_rng(0).uniform(1, 2, count)


def products_with_rank(weights: Floats, columns: list[Floats]) -> Floats:
    """Give a replicates × replicates matrix that has the rank of the columns.

    A spread of the rows has the rank of them all, if a random contrast of the columns that is zero
    in those rows is zero in every row.
    """
    spread = slice(None, None, len(weights) // max(_SPREAD, _SPARE * len(columns)) + 1)
    some = np.array([column[spread] for column in columns], float)
    products = some @ some.T
    if lacking := len(columns) - rank_of(products):
        null_space = np.linalg.eigh(products).eigenvectors[:, :lacking]
        (leftover,) = _row_sums(columns, [null_space @ _random_coefficients(lacking)])
        if inner(leftover, leftover) > _ROUNDING * inner(weights, weights):
            return _products_of_random_sums(columns)
    return products


def _row_sums(columns: list[Floats], coefficients: list[Floats]) -> Floats:
    """Give Σ coefficient × column in each row, for each set of coefficients."""
    rows = len(columns[0])
    sums = np.zeros((len(coefficients), rows))

    def add_up(run: slice) -> None:
        lines, product = list(sums[:, run]), np.empty(run.stop - run.start)
        with np.errstate(invalid="ignore"):  # missing values are reported afterwards
            for column, of_column in zip(columns, np.transpose(coefficients), strict=True):
                for line, coefficient in zip(lines, of_column, strict=True):
                    if coefficient == 1:
                        line += column[run]
                    else:
                        line += np.multiply(column[run], coefficient, out=product, dtype=float)

    list(in_runs(add_up, rows, _RUN, len(columns)))
    return sums


def _products_of_random_sums(columns: list[Floats]) -> Floats:
    """Give a matrix with the rank of the columns, without a product for each pair in each row."""
    rows, generator = len(columns[0]), np.random.default_rng(0)
    width = min(_SPARE * len(columns) + 1, rows)
    add = adder(np.arange(rows) % width, width, generator.choice([-1.0, 1.0], rows))
    sums = np.array([add @ column for column in columns])
    return sums @ sums.T


def _rounded(sums: Floats) -> Floats:
    """Clear the lowest bits, so that the order of additions does not change a signature."""
    return (sums.view(np.int64) & ~_LOW_BITS).view(float)


def rank_of(products: Floats) -> int:
    """Give the rank of a matrix X from its cross products X′ X."""
    values = np.linalg.eigvalsh(products)
    return int(np.sum(values > _ROUNDING * values[-1]))
