"""Weighted influence values, whose total has about the same error as the estimate.

Those of many estimates are held as a sparse part less a fit: t = u − X β.

A row has an influence value u in its own domain only. A weighting step then gives it one in every
domain, but through a few parameters β. So, for any weighted sum of squares V and its products C,

    V(t) = V(u) − 2 β′ C(X, u) + β′ V(X) β,

which needs no table of rows × domains.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache, cached_property, lru_cache, partial
from typing import Any

import numpy as np
from scipy import sparse

from ..arrays import (
    SLIGHT,
    Codes,
    DomainValues,
    Flags,
    Floats,
    Groups,
    adder,
    as_dense,
    cross,
    diagonal,
    divide,
    group_sums,
    per_group,
)
from ..inputs.domains import Domains
from ..resources import BLOCK, blocks, tracked
from ..statistics.outcomes import ImputedColumn
from ..statistics.statistic import Statistic, Summand
from ..weighting.algebra import product_size, stacked
from ..weighting.chain import WeightingChain
from ..weighting.linearisation import Linearisation

# A difference that is a smaller share of its terms has under ten digits, and is worked out in full.
TOO_FEW_DIGITS = 1e-6


@dataclass(frozen=True, eq=False)
class InfluenceTable:
    """One line for each row, or group of rows, and one column for each estimate."""

    own: DomainValues  # u
    height: int
    x: Any = None  # lines × parameters, sparse
    beta: Any = None  # parameters × estimates, sparse or dense

    @cached_property
    def _u(self) -> sparse.csc_array:
        return self.own.to_sparse(self.height)

    def less(self, x: Any, beta: Any) -> InfluenceTable:
        """Take a further fit off the influence values."""
        if self.x is not None:
            x, beta = sparse.hstack([self.x, x]), stacked([self.beta, beta])
        return InfluenceTable(self.own, self.height, sparse.csr_array(x), beta)

    def sum_by(self, groups: Codes, count: int) -> InfluenceTable:
        x = None if self.x is None else sparse.csr_array(adder(groups, count) @ self.x)
        return InfluenceTable(self.own.sum_by(groups, count), count, x, self.beta)

    def combined(self, matrix: Any) -> InfluenceTable:
        """Give linear combinations of the lines, one for each line of the matrix."""
        x = None if self.x is None else sparse.csr_array(matrix @ self.x)
        return InfluenceTable(
            DomainValues.from_table(matrix @ self._u), matrix.shape[0], x, self.beta
        )

    def in_full(self, columns: Any = slice(None)) -> Any:
        """Write some columns out, as a sparse matrix if β is one."""
        u = self._u[:, columns]
        return u if self.x is None else u - self.x @ self.beta[:, columns]

    def products(self) -> Floats:
        """Give Σ t t′, for every two estimates."""
        cross = as_dense(self.beta.T @ (self.x.T @ self._u))
        fit = as_dense(self.beta.T @ ((self.x.T @ self.x) @ self.beta))
        return as_dense(self._u.T @ self._u) - cross - cross.T + fit

    def squares(self, coefficient: Floats, parent: Codes | None = None) -> Floats:
        """Give Σ coefficient × (t − t̄)², where t̄ is the mean of a line's `parent`, or zero."""
        if not coefficient.any():
            return np.zeros(self.own.width)
        if self.x is None:
            return self.own.squares(coefficient, parent)
        total, redo = np.zeros(self.own.width), np.arange(self.own.width)
        if self._is_shorter_expanded:
            terms = self._terms(coefficient)
            if parent is not None:
                terms += self._terms_of_means(coefficient, parent)
            total = np.sum(terms, axis=0)
            redo = np.flatnonzero(np.abs(total) < TOO_FEW_DIGITS * np.abs(terms).sum(axis=0))
        for columns in self._runs(redo):
            is_all = len(columns) == self.own.width  # a slice then spares a copy of β
            table = DomainValues.from_table(self.in_full(slice(None) if is_all else columns))
            total[columns] = table.squares(coefficient, parent)
        return total

    @cached_property
    def _is_shorter_expanded(self) -> bool:
        """Compare the multiplications in β′ (X′ X) β and in X β. Both give the same number."""
        products = product_size(self.x.T, self.x)
        if products >= self._in_fit:
            return False
        return products + product_size(self.x.T @ self.x, self.beta) < self._in_fit

    @cached_property
    def _in_fit(self) -> int:
        return product_size(self.x, self.beta)

    def _runs(self, columns: Codes) -> Iterator[Codes]:
        height = self._in_fit // self.own.width if sparse.issparse(self.beta) else self.height
        return (columns[run] for run in blocks(len(columns), height))

    def _terms(self, coefficient: Floats) -> list[Floats]:
        def with_beta(matrix: Any) -> Floats:
            return np.asarray((matrix * self.beta).sum(axis=0)).ravel()

        weighted = sparse.csr_array(self.x.T @ diagonal(coefficient))
        return [
            self.own.squares(coefficient),
            -2 * with_beta(weighted @ self._u),
            with_beta((weighted @ self.x) @ self.beta),
        ]

    def _terms_of_means(self, coefficient: Floats, parent: Codes) -> list[Floats]:
        """Σ c (t − t̄)² = Σ c t² − Σ C m² + Σ C (t̄ − m)², for a parent's C = Σ c, m = Σ c t / C."""
        sums, sizes = np.bincount(parent, coefficient), np.bincount(parent)
        weighted = divide(coefficient, sums[parent], 0)
        terms = [-self.combined(adder(parent, len(sums), weighted)).squares(sums)]
        if (coefficient != per_group(coefficient, parent, len(sums))[parent]).any():  # or t̄ = m
            gap = 1 / sizes[parent] - weighted
            terms.append(self.combined(adder(parent, len(sums), gap)).squares(sums))
        return terms


_KEPT = 8  # crossings, each as long as the sample: enough for a chain of steps and their method
_LONGER_RUNS = 16  # working arrays for one run's β: each run has a pass over the rows to repay


class CellCache:
    """Crossings of domains with PSUs or other groups, which most estimates of a call share."""

    def __init__(self, chain: WeightingChain) -> None:
        self._chain = chain
        self._crossed = lru_cache(_KEPT)(self._cross)
        self._at_once = lru_cache(_KEPT)(self._totals)

    def _cross(self, domains: Domains, groups: Groups) -> tuple[sparse.csc_array, Codes, Codes]:
        chain = self._chain
        cell, group, domain = cross(
            chain.of_kept(groups.codes), groups.count, domains.codes, domains.bins
        )
        factor = groups.factor
        weights = chain.weights if factor is None else chain.weights * chain.of_kept(factor)
        return adder(cell, len(group), weights), group, domain

    def _totals(self, statistic: Statistic, groups: Groups) -> Floats | None:
        domains, *others = {each.domains for each in statistic.components}
        if others:
            return None
        add, _, domain = self._crossed(domains, groups)
        # Such a table is worth having only while it is no larger than a column or a block.
        if len(statistic.components) * add.shape[0] > max(add.shape[1], BLOCK):
            return None
        return statistic.influence_totals(add, domain)

    def sums(self, part: Summand, values: Callable[[], Floats], groups: Groups) -> DomainValues:
        """Sum weight × values over the groups of the sampling design's rows, in each domain."""
        add, group, domain = self._crossed(part.component.domains, groups)
        known, count = self._at_once(part.statistic, groups), part.domains.count
        totals = add @ values() if known is None else known[part.place]
        return DomainValues(group, domain, totals, count).where(domain < count)


@dataclass(frozen=True, eq=False)
class InfluenceValues:
    """The influence values of some estimates, as a table of sampled rows × estimates.

    An estimate is one domain of a statistic, or a linear combination of several `terms`.
    """

    terms: list[Summand]
    chain: WeightingChain
    linearisation: Callable[[], Linearisation]
    cells: CellCache
    # Naming a step here gives instead the residuals of the influence values that leave that step.
    leaving: int | None = None

    @property
    def width(self) -> int:
        first = self.terms[0]
        return first.domains.count if first.coefficients is None else first.coefficients.shape[1]

    @property
    def is_plain(self) -> bool:
        """Tell whether each estimate is one domain as it stands."""
        return len(self.terms) == 1 and self.terms[0].coefficients is None

    @cached_property
    def _influence(self) -> list[Callable[[], Floats]]:
        """Each term's linearised values, with each row in its own domain, once they are needed."""
        return [cache(partial(term.influence, term.component.domains.codes)) for term in self.terms]

    def of(self, statistic: Statistic) -> InfluenceValues:
        """Give the influence values of another statistic's first component, on the same sample."""
        return replace(self, terms=statistic.summands(0))

    def times(self, matrix: sparse.csc_array) -> InfluenceValues:
        """Give the influence values of linear combinations of these estimates."""
        combined = replace(self, terms=[term.times(matrix) for term in self.terms])
        vars(combined)["_influence"] = self._influence
        return combined

    def by_domain(self) -> tuple[list[InfluenceValues], Any]:
        """Give the influence values of each term's domains that are used, and how to combine them.

        A row has an influence value in one domain, but in every combination. So the domains'
        values are far less to hold.
        """
        parts, matrices = [], []
        for term in self.terms:
            used = np.unique(term.matrix.indices)
            chosen = adder(used, term.domains.count)
            coefficients = None if len(used) == term.domains.count else chosen
            parts.append(replace(self, terms=[replace(term, coefficients=coefficients)]))
            matrices.append(chosen.T @ term.matrix)
        combination = sparse.csr_array(sparse.vstack(matrices))
        full = combination.nnz > 2 * max(combination.shape)
        return [
            part for part in parts if part.width
        ], combination.toarray() if full else combination

    def _height(self, groups: Groups | None) -> int:
        return len(self.chain.start) if groups is None else groups.count

    def _before_weighting(self, groups: Groups | None) -> DomainValues:
        """Sum the influence values over groups of rows, as if the final weights were fixed."""
        chain, tables, count = self.chain, [], self._height(groups)
        for part, values in zip(self.terms, self._influence, strict=True):
            if groups is None:
                rows, codes = chain.of_kept(np.arange(count)), part.component.domains.codes
                table = DomainValues(rows, codes, chain.weights * values(), part.domains.count)
                tables.append(table.where(codes < table.width))
            else:
                tables.append(self.cells.sums(part, values, groups))
        if self.is_plain:
            return tables[0]
        pairs = zip(tables, self.terms, strict=True)
        return DomainValues.from_table(sum(t.to_sparse(count) @ term.matrix for t, term in pairs))

    def tables(self, groups: Groups | None = None) -> Iterator[InfluenceTable]:
        """Yield the influence values, by row or summed over `groups`, for runs of the estimates."""
        height = self._height(groups)
        if not self.chain.steps:
            yield InfluenceTable(self._before_weighting(groups), height)
        elif height * self.width <= BLOCK or self.width <= self.linearisation().terms:
            # The table is small, or no larger than the X of its fit.
            for _, table in self.dense(groups):
                yield InfluenceTable(DomainValues.from_dense(table), height)
        else:
            yield from self._less_fits(groups)

    def _less_fits(self, groups: Groups | None) -> Iterator[InfluenceTable]:
        linear, height = self.linearisation(), self._height(groups)
        shares = linear.shares(groups, self.leaving)
        x = sparse.hstack([share @ linear.steps[p].sparse_matrix for p, share in shares.items()])
        own = self._before_weighting(groups).to_sparse(height)
        parameters = sum(step.matrix.shape[1] for step in linear.steps)
        for run in tracked(list(blocks(self.width, parameters // _LONGER_RUNS)), "Domains"):
            beta = linear.coefficients([sums[:, run] for sums in self._by_cell])
            table = InfluenceTable(DomainValues.from_table(own[:, run]), height)
            yield table.less(x, stacked([beta[place] for place in shares]))

    def first_phase_fits(self, run: slice) -> list[tuple[sparse.csr_array, Any]]:
        """Give X and β for each step whose totals a first phase estimated, for some estimates.

        X is that phase's PSUs × controls, and X β is what each PSU adds through those totals.
        """
        estimated = {
            place: targets.first_phase
            for place, applied in enumerate(self.chain.steps)
            if (targets := applied.step.targets) is not None and targets.first_phase is not None
        }
        if not estimated:
            return []
        beta = self.linearisation().coefficients([sums[:, run] for sums in self._by_cell])
        return [(by_psu, beta[place]) for place, by_psu in estimated.items()]

    def moved(self) -> dict[ImputedColumn, tuple[sparse.csc_array, sparse.csc_array]]:
        """Give the estimates' derivatives in each imputation's values, and in its ratios.

        Those are rows × estimates, and classes × estimates.
        """
        by_row: dict[ImputedColumn, sparse.csc_array] = {}
        for part in self.terms:
            for imputation, slopes in part.statistic.moved(part.place):
                codes, count = part.component.domains.codes, part.domains.count
                table = DomainValues(
                    np.arange(len(codes)), codes, self.chain.weights * slopes, count
                )
                own = (
                    table.where(imputation.missing & (codes < count)).to_sparse(len(codes))
                    @ part.matrix
                )
                by_row[imputation] = by_row[imputation] + own if imputation in by_row else own
        return {
            imputation: (
                table,
                adder(imputation.classes, imputation.step.cells, imputation.slope) @ table,
            )
            for imputation, table in by_row.items()
        }

    @cached_property
    def _by_cell(self) -> list[sparse.csc_array]:
        sums = self.linearisation().cell_sums(
            lambda cells: self._before_weighting(cells).to_sparse(cells.count)
        )
        for imputation, (_, by_class) in self.moved().items():
            sums[imputation.place] = sparse.csc_array(by_class)
        return sums

    def dense(self, groups: Groups | None = None) -> Iterator[tuple[slice, Floats]]:
        """Yield the same as full matrices, each with the run of estimates that it holds.

        Weighting steps give a row an influence value in other domains than its own too.
        """
        height = self._height(groups)
        linear = self.linearisation() if self.chain.steps else None
        shares = {} if linear is None else linear.shares(groups, self.leaving)
        runs = list(
            blocks(self.width, max([height, *(share.shape[1] for share in shares.values())]))
        )
        tables = self._before_weighting(groups).in_runs(height, runs)
        for run, table in zip(tracked(runs, "Domains"), tables, strict=True):
            if linear is not None:
                fitted = linear.fitted(
                    [(sums if len(runs) == 1 else sums[:, run]).toarray() for sums in self._by_cell]
                )
                for place, share in shares.items():
                    table -= share @ fitted[place]
            yield run, table

    def involved(self, groups: Codes, count: int) -> Flags:
        """Mark, in a groups × estimates table, the groups in which an estimate has rows."""
        groups, found = self.chain.of_kept(groups), np.zeros((count, self.width))
        for term in self.terms:
            bins = term.domains.count + 1
            rows = np.bincount(
                groups * bins + term.component.domains.codes, None, count * bins
            ).reshape(count, -1)
            found += rows[:, :-1] if self.is_plain else rows[:, :-1] @ abs(term.matrix)
        return found > 0

    def own_groups(self, groups: Groups) -> Floats:
        """Count the groups that each estimate rests on, before the steps spread its influence."""
        table = self._before_weighting(groups)
        return np.bincount(table.column, table.value != 0, self.width)

    def simple_random_variance(self, replace: bool) -> Floats:
        """Give the variance under simple random sampling of as many rows, as R's `deff` does."""
        (term,), weights = self.terms, self.chain.weights
        codes, bins = term.component.domains.codes, term.domains.count + 1
        values = term.influence(codes)
        rows, weight = np.append(term.component.domains.sizes, 0), group_sums(weights, codes, bins)
        mean = group_sums(weights * values, codes, bins) / weight
        spread = group_sums(weights * (values - mean[codes]) ** 2, codes, bins)
        unsampled = (
            1 if replace else np.where(weight > rows * (1 + SLIGHT), 1 - rows / weight, np.nan)
        )
        return (weight * spread * unsampled / (rows - 1))[:-1] @ term.matrix.power(2)
