"""Replicate weights that come as columns of a file."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import islice

import numpy as np
from scipy import sparse

from ...arrays import Codes, Floats, Rows, adder
from ...memory import blocks
from ...replicates.base import Recipe, Replicates, Sums
from ...replicates.clustering import Clustering
from .clustering import InferredPsus


@dataclass(eq=False)
class Published(Replicates):
    """One array of full weights for each replicate, read in place."""

    recipe: Recipe
    weights: Floats
    columns: list[Floats]
    counts: tuple[float, float] | None = None  # of contrasts between and within certain PSUs

    def sums(self, columns: Iterable[Floats | None], groups: Codes, count: int) -> Sums:
        values = (np.ones(len(groups)) if column is None else column for column in columns)
        parts = []
        while batch := list(islice(values, 16)):
            parts.append(self._totals(batch, groups, count))
        totals = np.concatenate(parts, axis=1)
        changes = totals[1:] - totals[0]
        return Sums(totals[0], changes.__getitem__, self.count, totals[0].size)

    def _totals(self, batch: list[Floats], groups: Codes, count: int) -> Floats:
        """Sum under the full weights and then under each replicate, a few rows at a time."""
        weights = [self.weights, *self.columns]
        if len(batch) == 1 and count > 1:
            add = adder(groups, count, batch[0])
            return np.array([add @ column for column in weights])[:, None]
        totals = np.zeros((len(batch) * count, len(weights)))
        # A run of rows is never shorter than the table that its sums are added to.
        for rows in blocks(len(groups), max(len(weights) // (1 + len(totals) // 4096), 1)):
            values = np.array([column[rows] for column in batch])
            if count > 1:
                places = groups[rows, None] + count * np.arange(len(batch))
                ends = len(batch) * np.arange(len(places) + 1)
                shape = (len(totals), len(places))
                values = sparse.csc_array((values.T.ravel(), places.ravel(), ends), shape=shape)
            totals += values @ np.array([column[rows] for column in weights]).T
        return totals.T.reshape(len(weights), len(batch), count)

    def column(self, replicate: int, rows: Rows = slice(None)) -> Floats:
        return self.columns[replicate][rows].copy()

    @cached_property
    def clustering(self) -> Clustering:
        return InferredPsus(self.weights, self.columns, self.recipe.scale, self.counts)

    def can_be_negative(self) -> bool:
        return any(column.min() < 0 for column in self.columns)


def rank(columns: list[Floats]) -> int:
    """Find the rank of the weights from random sums of their rows, in one pass."""
    width = 8 * len(columns) + 1
    rows = len(columns[0]) // width * width
    if rows > width:
        mix = np.random.default_rng(0).uniform(-1, 1, rows).reshape(-1, width)
        columns = [
            np.append(np.einsum("ij,ij->j", mix, column[:rows].reshape(-1, width)), column[rows:])
            for column in columns
        ]
    matrix = np.array(columns)
    values = np.linalg.eigvalsh(matrix @ matrix.T)
    return int(np.sum(values > 1e-11 * values[-1]))
