"""Proportions: the mean of each level's indicator. core/intervals.py has their intervals."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, get_args

import numpy as np
from scipy import sparse

from ..aliases import ProportionInterval
from ..arrays import Codes, Floats, emptied
from ..errors import SurveyError, choice
from ..inputs.columns import Labels
from ..inputs.domains import Domains
from ..replicates.replicate_weights import ReplicateWeights
from ..resources import blocks, reserve, tracked
from .outcomes import Outcome
from .ratios import Ratio, RatioTerms
from .statistic import ALMOST, LOGIT, Component, Deviations, Statistic
from .totals import Total


class Proportion(Ratio):
    """The share of each level of some columns, each given as its name and its labels."""

    scale = LOGIT

    def __init__(
        self,
        weights: Floats,
        domains: Domains,
        columns: list[tuple[Any, list[Any], Labels]],
        *,
        weighted_by: Outcome | None = None,
        interval: str = "logit",
        settled: bool = False,
    ) -> None:
        """`settled` says that the domains themselves decide each row's level."""
        beta = choice("interval", interval, get_args(ProportionInterval)) == "beta"
        self.interval = "usual" if settled else "beta" if beta else "share"
        levels = sum(labels.count for _, _, labels in columns)
        reserve(
            f"A result for {levels:,} levels in {domains.count:,} domains",
            levels * domains.count,
            40,
            "Cut a continuous column into bins with pd.cut, or use mean() or quantile().",
        )
        parts = []
        self._tables: list[tuple[Outcome, Domains]] = []  # each column's levels within the domains
        for name, reads, labels in columns:
            if not labels.count:
                raise SurveyError(
                    f"Column {name!r} of the sample has no values. Choose another column."
                )
            missing = labels.codes < 0 if labels.codes.min() < 0 else None
            column = Outcome(name, labels.codes, missing).weighted(weighted_by)
            known, counting = domains.without(column.missing), column.counting(domains)
            cells = known.codes * labels.count + labels.codes
            if known.bins > domains.count:
                cells[known.codes == domains.count] = domains.count * labels.count
            self._tables.append((column, Domains(cells, domains.count * labels.count)))
            for place, level in enumerate(labels.levels):
                component = Component(
                    name, [*reads, *column.reads[1:]], known, {"level": level}, counting
                )
                parts.append(
                    RatioTerms(
                        component,
                        partial(_is_level, column, place),
                        column.counts,
                        weighted_by,
                    )
                )
        super().__init__("proportion", weights, domains, parts)
        self.cases = np.concatenate(self._cell_sums(lambda y: _cases(y, domains.stands_for)))
        self.estimate[np.abs(self.estimate - 1) < ALMOST] = 1

    def _by_level(self, totals: Floats, cells: Domains) -> Floats:
        """From (..., cells and the rest), give (..., levels, domains)."""
        shape = (*totals.shape[:-1], self.domains.count, cells.count // max(self.domains.count, 1))
        return totals[..., : cells.count].reshape(shape).swapaxes(-1, -2)

    def _cell_sums(self, values: Callable[[Outcome], Floats | None]) -> list[Floats]:
        """For each column, sum some values of its rows by level and domain."""
        if not self.domains.count:
            return [np.empty((len(self.components), 0))]
        return [
            self._by_level(np.bincount(cells.codes, values(y), cells.count), cells)
            for y, cells in self._tables
        ]

    def _both_totals(self) -> tuple[Floats, Floats]:
        tables = self._cell_sums(lambda y: _sized(y, self.weights))
        wholes = [np.broadcast_to(each.sum(axis=0), each.shape) for each in tables]
        return np.concatenate(tables), np.concatenate(wholes)

    def influence_totals(self, add: sparse.csc_array, at: Codes) -> Floats | None:
        # One pass over the rows for all levels halves the time of a question with five answers.
        if len(self._tables) > 1:
            return None
        column, levels = self._tables[0][0], len(self.components)
        keys = np.maximum(column.values, 0, dtype=np.intp)  # a missing label is in no domain
        keys += add.indices * levels
        totals = np.bincount(keys, _sized(column, add.data), len(at) * levels).reshape(-1, levels)
        return self.influence_of_totals(totals.T, totals.sum(axis=1), at)

    def columns(self) -> Iterator[Floats | None]:
        yield from ()

    def replicate_deviations(self, replicates: ReplicateWeights) -> Deviations:
        """Sum by level and domain together, so that the time does not grow with the levels."""
        sums = [
            replicates.sums([y.counts], cells.codes, cells.count + 1) for y, cells in self._tables
        ]

        def shares(totals: Floats, full: Floats, cells: Domains) -> Floats:
            table, whole = self._by_level(totals, cells), self._by_level(full, cells).sum(axis=-2)
            denominators = table.sum(axis=-2, keepdims=True)
            return table / np.where(emptied(denominators, whole), np.nan, denominators)

        pairs = [
            (each, cells, shares(each.full[0], each.full[0], cells))
            for each, (_, cells) in zip(sums, self._tables, strict=True)
        ]
        for block in tracked(
            list(blocks(replicates.count, max(each.width for each in sums))), "Replicates"
        ):
            found = [
                shares(each.full[0] + each.replicate_deviations(block)[:, 0], each.full[0], cells)
                - full
                for each, cells, full in pairs
            ]
            yield block, np.concatenate(found, axis=1)

    def as_totals(self) -> tuple[Statistic, Statistic] | None:
        """For one column, give the totals of each domain's levels, and of each whole domain."""
        if len(self._tables) > 1:
            return None
        column, cells = self._tables[0]
        ones = [Outcome(column.name, column.counted(np.ones(len(self.weights))), None)]
        return Total(self.weights, cells, ones), Total(self.weights, self.domains, ones)


def _sized(column: Outcome, weights: Floats) -> Floats:
    return weights if column.weighted_by is None else column.counted(weights)


def _cases(column: Outcome, stands_for: Codes | None) -> Floats | None:
    """Give the cases that each row is. A row that `weighted_by` makes nothing of is none."""
    if column.weighted_by is None:
        return stands_for
    return np.sign(column.weighted_by.values) * (1 if stands_for is None else stands_for)


def _is_level(column: Outcome, level: int) -> Floats:
    return column.counted((column.values == level).astype(float))
