"""Replicate weights that come as columns of a published file, summed without copying the file."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice

import numpy as np
from scipy import sparse

from ..arrays import Codes, Floats, Rows, divide
from ..psus.clustering import Clustering
from ..psus.inferred import InferredPsus
from ..replicates.replicate_weights import ReplicateRecipe, ReplicateSums, ReplicateWeights
from ..resources import BLOCK, Latest, blocks, in_runs, reserve, tracked

_BATCH = 16  # variables that are summed in one reading of the columns
_RUN, _SIDE_BY_SIDE = 25_000, 10  # the rows and the most columns at a time, which stay in the cache
_FEW_TERMS = 30  # whose products all fit a working array
_LEAST_ROWS = 2048  # in one product, below which Python's own work shows


@dataclass(eq=False)
class PublishedWeights(ReplicateWeights):
    """One array of full weights for each replicate, read in place."""

    recipe: ReplicateRecipe
    weights: Floats
    columns: list[Floats]
    signature: Floats  # of each row, as in published_scan.py
    counts: tuple[float, float] | None = None  # of contrasts between and within certain PSUs
    _of_ones: Latest[Floats] = field(default_factory=Latest, init=False)

    def sums(self, columns: Iterable[Floats | None], groups: Codes, count: int) -> ReplicateSums:
        columns = iter(columns)
        parts: list[Floats] = []
        while batch := list(islice(columns, _BATCH)):
            reserve(
                "The replicates' totals",
                self.count + 1,
                2 * (len(parts) + len(batch)) * count,
                "Use fewer domains.",
            )
            parts += self._totals(batch, groups, count)
        return self._as_sums(np.stack(parts, axis=1))

    def products(self, left: Floats, right: Floats, groups: Codes, count: int) -> ReplicateSums:
        if count > 1 or len(left) > _FEW_TERMS:
            return super().products(left, right, groups, count)
        pairs = len(left) * len(right)
        totals = self._overall(
            lambda rows: (left[:, None, rows] * right[:, rows]).reshape(pairs, -1), pairs
        )
        return self._as_sums(totals.T[:, :, None])

    def _as_sums(self, totals: Floats) -> ReplicateSums:
        """Wrap totals whose rows are the full sample's and then each replicate's."""
        replicate_deviations = totals[1:] - totals[0]
        return ReplicateSums(
            totals[0], replicate_deviations.__getitem__, self.count, totals[0].size
        )

    def _totals(self, batch: list[Floats | None], groups: Codes, count: int) -> list[Floats]:
        """Give each variable's totals, (1 + replicates) × groups."""
        if count == 1:
            lines = [np.ones(len(groups)) if each is None else each for each in batch]
            totals = self._overall(lambda rows: np.array([e[rows] for e in lines]), len(lines))
            return list(totals[:, :, None])
        # Means by the same groups have the same denominators, which are then summed only once.
        of_ones = self._of_ones.find(count, groups)
        wanted = [each for each in batch if each is not None or of_ones is None]
        found = list(self._by_group(wanted, groups, count)) if wanted else []
        for place, each in enumerate(batch):
            if each is None and of_ones is None:
                self._of_ones.keep(found[place].copy(), count, groups)
            elif each is None:
                found.insert(place, of_ones)
        return found

    def _overall(self, lines: Callable[[slice], Floats], height: int) -> Floats:
        """Sum `height` variables over all rows. Only a few rows at a time become float64."""
        weights = [self.weights, *self.columns]
        totals = np.zeros((height, len(weights)))
        runs = blocks(len(self.weights), min(max(2 * height, len(weights)), BLOCK // _LEAST_ROWS))
        for rows in tracked(list(runs), "Rows"):
            totals += lines(rows) @ np.array([each[rows] for each in weights], dtype=float).T
        return totals

    def _by_group(self, batch: list[Floats | None], groups: Codes, count: int) -> Floats:
        """Sum variables over groups, as variables × (1 + replicates) × groups.

        Several columns of weights are set side by side, so that a row's group is looked up once for
        them all.
        """
        weights = [self.weights, *self.columns]
        width = min(2 * len(batch) + 2, _SIDE_BY_SIDE)
        parts = [slice(first, first + width) for first in range(0, len(weights), width)]

        def totals_of(run: slice) -> list[Floats]:
            add = _adder_of_variables(batch, groups, count, run)
            # One buffer serves all the parts, since new arrays are slow on a Dask worker.
            totals, buffer = [], np.empty(add.shape[1] * width)
            for columns in (weights[part] for part in parts):
                block = buffer[: add.shape[1] * len(columns)].reshape(-1, len(columns))
                for place, column in enumerate(columns):
                    block[:, place] = column[run]
                totals.append(add @ block)
            return totals

        # Each run gives a table of all the groups, so it needs several rows for each.
        step = max(_RUN, 8 * count)
        totals = np.zeros((count * len(batch), len(weights)))
        for of_run in in_runs(totals_of, len(groups), step, len(weights)):
            for part, of_part in zip(parts, of_run, strict=True):
                totals[:, part] += of_part
        return totals.reshape(count, len(batch), -1).transpose(1, 2, 0)

    def column(self, replicate: int, rows: Rows = slice(None)) -> Floats:
        return self.columns[replicate][rows].astype(float)

    @cached_property
    def clustering(self) -> Clustering:
        recipe, inside = self.recipe, None
        own = slice(recipe.first_stage or None)  # later stages' columns blur the PSUs
        if recipe.self_representing is not None:
            inside = divide(recipe.self_representing.toarray(), np.sqrt(recipe.scale), 0)[:, own]
        return InferredPsus(
            weights=self.weights,
            columns=self.columns[own],
            scale=recipe.scale[own],
            signature=self.signature,
            total=recipe.degrees_of_freedom,
            inside=inside,
            counts=self.counts,
            is_domain=recipe.is_domain,
        )

    def can_be_negative(self) -> bool:
        return self._has_negative

    @cached_property
    def _has_negative(self) -> bool:
        return any(column.min() < 0 for column in self.columns)


def _adder_of_variables(
    variables: list[Floats | None], groups: Codes, count: int, run: slice
) -> sparse.csc_array:
    """Build the matrix that turns a run of rows' weights into each variable's total in each group.

    It has a line for each variable of the first group, then for each of the second, and so on.
    """
    rows, width = run.stop - run.start, len(variables)
    values, lines = np.empty((rows, width)), np.empty((rows, width), np.intp)
    for place, variable in enumerate(variables):
        values[:, place] = 1 if variable is None else variable[run]
        lines[:, place] = groups[run] * width + place
    starts = np.arange(0, values.size + 1, width)
    return sparse.csc_array((values.ravel(), lines.ravel(), starts), shape=(count * width, rows))
