"""Replicate weights that come as columns of a file."""

from __future__ import annotations

import os
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property
from itertools import islice

import numpy as np
from scipy import sparse

from ...arrays import Codes, Floats, Rows
from ...memory import BLOCK, blocks, reserve
from ...progress import tracked
from ...replicates.base import Recipe, Replicates, Sums
from ...replicates.clustering import Clustering
from .clustering import InferredPsus

_RUN, _LONG_RUN = 4096, 32768  # rows


@dataclass(eq=False)
class Published(Replicates):
    """One array of full weights for each replicate, read in place."""

    recipe: Recipe
    weights: Floats
    columns: list[Floats]
    counts: tuple[float, float] | None = None  # of contrasts between and within certain PSUs

    def sums(self, columns: Iterable[Floats | None], groups: Codes, count: int) -> Sums:
        values = (np.ones(len(groups)) if column is None else column for column in columns)
        parts: list[Floats] = []
        while batch := list(islice(values, 16)):
            reserve(
                "The replicates' totals",
                self.count + 1,
                2 * (16 * len(parts) + len(batch)) * count,
                "Use fewer domains.",
            )
            add = self._by_column if len(batch) <= 2 and count > 1 else self._by_row
            parts.append(add(batch, groups, count))
        totals = np.concatenate(parts, axis=1)
        changes = totals[1:] - totals[0]
        return Sums(totals[0], changes.__getitem__, self.count, totals[0].size)

    def _by_column(self, batch: list[Floats], groups: Codes, count: int) -> Floats:
        """Sum under the full weights and then under each replicate, straight from the columns."""
        weights = [self.weights, *self.columns]

        def add(rows: slice) -> Floats:
            into = _adder(np.array([column[rows] for column in batch]), groups[rows], count)
            return np.array([into @ column[rows].astype(float, copy=False) for column in weights])

        runs = list(blocks(len(groups), max(BLOCK // max(_LONG_RUN, 4 * count), 1)))
        with ThreadPoolExecutor(min(len(runs), os.cpu_count() or 1, 4)) as threads:
            parts = threads.map(add, runs) if len(runs) > 1 else map(add, runs)
            totals = sum(tracked(parts, "Rows", len(runs)))
        return np.reshape(totals, (len(weights), len(batch), count))

    def _by_row(self, batch: list[Floats], groups: Codes, count: int) -> Floats:
        """Do the same for many variables, which are quicker to add up for all replicates at once.

        Each run of rows is copied into the same small array, as float64, and summed from there.
        """
        weights, width = [self.weights, *self.columns], len(batch) * count
        totals = np.zeros((width, len(weights)))
        # A run is never shorter than the table that its sums are added to.
        step = min(max(_RUN, width), len(groups))
        runs = [
            slice(start, min(start + step, len(groups))) for start in range(0, len(groups), step)
        ]
        by_replicate, by_row = (
            np.empty((len(weights), step + 8))[:, :step],
            np.empty((step, len(weights))),
        )
        for rows in tracked(runs, "Rows"):
            size = rows.stop - rows.start
            for line, column in zip(by_replicate, weights, strict=True):
                line[:size] = column[rows]
            values = np.array([column[rows] for column in batch])
            if count == 1:
                totals += values @ by_replicate[:, :size].T
                continue
            by_row[:size] = by_replicate[:, :size].T
            totals += _adder(values, groups[rows], count) @ by_row[:size]
        return totals.T.reshape(len(weights), len(batch), count)

    def products(self, left: Floats, right: Floats, groups: Codes, count: int) -> Sums:
        if count > 1 or len(left) > 30:
            return super().products(left, right, groups, count)
        weights = [self.weights, *self.columns]
        totals = np.zeros((len(weights), len(left) * len(right)))
        for rows in tracked(list(blocks(len(groups), 2 * totals.shape[1])), "Rows"):
            pairs = (left[:, None, rows] * right[:, rows]).reshape(totals.shape[1], -1)
            totals += np.array([column[rows] for column in weights], dtype=float) @ pairs.T
        changes = (totals[1:] - totals[0])[:, :, None]
        return Sums(totals[0][:, None], changes.__getitem__, self.count, totals.shape[1])

    def column(self, replicate: int, rows: Rows = slice(None)) -> Floats:
        return self.columns[replicate][rows].astype(float)

    @cached_property
    def clustering(self) -> Clustering:
        return InferredPsus(self.weights, self.columns, self.recipe.scale, self.counts)

    def can_be_negative(self) -> bool:
        return any(column.min() < 0 for column in self.columns)


def _adder(values: Floats, groups: Codes, count: int) -> sparse.csc_array:
    """Build the matrix that turns weights into the totals of each line of values, by group."""
    lines, rows = values.shape
    places = (groups[:, None] + count * np.arange(lines)).astype(np.int32)
    ends = lines * np.arange(rows + 1, dtype=np.int32)
    return sparse.csc_array((values.T.ravel(), places.ravel(), ends), shape=(lines * count, rows))


def random_sums(columns: list[Floats]) -> Floats:
    """Reduce each column to a few random sums of its rows, which keep the rank, in one pass."""
    width = 8 * len(columns) + 1
    rows = len(columns[0]) // width * width
    if rows <= width:
        return np.array(columns, dtype=float)
    mix = np.random.default_rng(0).uniform(-1, 1, rows)
    sums = np.zeros((len(columns), width))
    # Columns that are stored row by row share their memory, so they are read a few rows at a time.
    step = rows if columns[0].flags.contiguous else 4 * width
    with np.errstate(invalid="ignore"):
        for start in range(0, rows, step):
            run = slice(start, min(start + step, rows))
            for line, column in zip(sums, columns, strict=True):
                line += np.einsum(
                    "ij,ij->j", mix[run].reshape(-1, width), column[run].reshape(-1, width)
                )
    return np.hstack([sums, np.array([column[rows:] for column in columns], dtype=float)])


def rank(sums: Floats) -> int:
    values = np.linalg.eigvalsh(sums @ sums.T)
    return int(np.sum(values > 1e-11 * values[-1]))
