"""Scores: weighted linearised values, whose total has about the same error as the estimate."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ..arrays import Codes, DomainValues, Flags, Floats, as_dense, group_sums
from ..estimators.base import Term
from ..memory import blocks
from ..weighting.chain import Chain
from ..weighting.linearisation import Linearisation


@dataclass(frozen=True, eq=False)
class Scores:
    """The scores of some estimates, one column for each, on the rows of the plan.

    An estimate is one domain of a statistic, or a linear combination of several `terms`.
    """

    terms: list[Term]
    chain: Chain
    linearisation: Callable[[], Linearisation]
    leaving: int | None = None  # a step, to have the residuals of the scores that leave it instead

    @property
    def width(self) -> int:
        first = self.terms[0]
        return first.domains.count if first.coefficients is None else first.coefficients.shape[1]

    @property
    def is_plain(self) -> bool:
        """Tell whether each estimate is one domain as it stands."""
        return len(self.terms) == 1 and self.terms[0].coefficients is None

    @cached_property
    def _by_domain(self) -> list[DomainValues]:
        """Each term's weighted values, with each row in its own domain."""
        return [_in_domains(t, self.chain.weights * t.influence(t.codes)) for t in self.terms]

    def times(self, matrix: sparse.csc_array) -> Scores:
        """Give the scores of linear combinations of these estimates."""
        combined = replace(self, terms=[term.times(matrix) for term in self.terms])
        vars(combined)["_by_domain"] = self._by_domain
        return combined

    def _before_weighting(
        self, groups: Codes | None, count: int, factor: Floats | None = None
    ) -> DomainValues:
        """Sum the scores over groups of the plan's rows, as if the final weights were fixed."""
        if groups is None:
            groups, count = self.chain.rows, len(self.chain.start)
        else:
            groups = self.chain.of_kept(groups)
        tables = self._by_domain
        if factor is not None:
            tables = [t.with_values(t.value * self.chain.of_kept(factor)[t.row]) for t in tables]
        if groups is not None:
            tables = [table.sum_by(groups, count) for table in tables]
        if self.is_plain:
            return tables[0]
        pairs = zip(tables, self.terms, strict=True)
        return DomainValues.from_table(sum(t.to_sparse(count) @ term.matrix for t, term in pairs))

    def tables(self, groups: Codes | None = None, count: int = 0) -> Iterator[DomainValues]:
        """Yield the scores, by row or summed over `groups`, for runs of the estimates."""
        if self.chain.steps:
            yield from (DomainValues.from_table(table) for _, table in self._runs(groups, count))
        else:
            yield self._before_weighting(groups, count)

    def dense(self, groups: Codes | None = None, count: int = 0) -> Iterator[tuple[slice, Floats]]:
        """Yield the same as full matrices, each with the run of estimates that it holds."""
        return ((run, as_dense(table)) for run, table in self._runs(groups, count))

    def _runs(self, groups: Codes | None, count: int) -> Iterator[tuple[slice, Any]]:
        """Weighting steps give a row a score in other domains too, so they go a few at a time."""
        height = len(self.chain.start) if groups is None else count
        direct = self._before_weighting(groups, count)
        if not self.chain.steps:
            runs = list(blocks(self.width, height))
            yield from zip(runs, direct.in_runs(height, runs), strict=True)
            return
        linear = self.linearisation()
        shares = linear.shares(
            np.arange(height) if groups is None else groups, height, self.leaving
        )
        by_cell = linear.cell_sums(lambda *each: self._before_weighting(*each).to_sparse(each[1]))
        runs = list(blocks(self.width, max(height, *(step.cells for step in linear.steps))))
        for run, table in zip(runs, direct.in_runs(height, runs), strict=True):
            fitted = linear.fitted([sums[:, run].toarray() for sums in by_cell])
            for place, share in shares.items():
                table -= share @ fitted[place]
            yield run, table

    def involved(self, groups: Codes, count: int) -> Flags:
        """Mark, in a groups × estimates table, the groups in which an estimate has rows."""
        groups, found = self.chain.of_kept(groups), np.zeros((count, self.width))
        for term in self.terms:
            bins = term.domains.count + 1
            rows = np.bincount(groups * bins + term.codes, None, count * bins).reshape(count, -1)
            found += rows[:, :-1] if self.is_plain else rows[:, :-1] @ abs(term.matrix)
        return found > 0

    def simple_random_variance(self, replace: bool) -> Floats:
        """Give the variance under simple random sampling of as many rows, as R's `deff` does."""
        (term,), weights = self.terms, self.chain.weights
        codes, bins = term.codes, term.domains.count + 1
        values = term.influence(codes)
        rows, weight = np.bincount(codes, minlength=bins), group_sums(weights, codes, bins)
        mean = group_sums(weights * values, codes, bins) / weight
        spread = group_sums(weights * (values - mean[codes]) ** 2, codes, bins)
        unsampled = 1 if replace else np.where(weight > rows, 1 - rows / weight, np.nan)
        return (weight * spread * unsampled / (rows - 1))[:-1] @ term.matrix.power(2)


def _in_domains(term: Term, values: Floats) -> DomainValues:
    codes, count = term.codes, term.domains.count
    rows = np.flatnonzero(codes < count)
    if len(rows) == len(codes):
        return DomainValues(rows, codes, values, count)
    return DomainValues(rows, codes[rows], values[rows], count)
