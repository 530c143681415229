"""What a linearised method is given, and what every method returns."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Codes, Entries, Flags, Floats, group_sums
from ..memory import blocks
from ..replicates.adjusted import Chain
from ..replicates.base import Rows

DOUBT = "doubt"  # a part: the robust se over the hybrid's where its model fails, and NaN elsewhere


@dataclass(frozen=True)
class Variance:
    """One variance for each domain. `parts` holds named components, such as the two phases."""

    total: Floats
    degrees_of_freedom: Floats | float
    parts: dict[str, Floats] = field(default_factory=dict)

    @classmethod
    def of_phases(cls, first: Floats, second: Floats, freedom: Floats | float) -> Variance:
        return cls(first + second, freedom, {"var_phase1": first, "var_phase2": second})

    @classmethod
    def join(cls, pieces: Sequence[Variance]) -> Variance:
        """Put the results for successive runs of domains together."""
        if len(pieces) == 1:
            return pieces[0]
        freedom = [np.broadcast_to(p.degrees_of_freedom, p.total.shape) for p in pieces]
        parts = {name: np.concatenate([p.parts[name] for p in pieces]) for name in pieces[0].parts}
        return cls(np.concatenate([p.total for p in pieces]), np.concatenate(freedom), parts)


@dataclass(frozen=True, eq=False)
class Membership:
    """The domain of each row that an estimate uses; `count` marks the others.

    With a `baseline`, each estimate is its domain's difference from that one.
    """

    codes: Codes
    count: int
    baseline: int | None

    def contrast(self, values: Floats) -> Floats:
        """Take the baseline from values whose last axis is the domains."""
        return values if self.baseline is None else values - values[..., [self.baseline]]

    def pool(self, values: Floats) -> Floats:
        """Add the baseline's to counts or independent variances."""
        return values if self.baseline is None else values + values[..., [self.baseline]]

    def involved(self, groups: Codes, count: int) -> Flags:
        """Mark, in a groups × domains table, the groups in which an estimate has rows."""
        table = np.bincount(groups * (self.count + 1) + self.codes, None, count * (self.count + 1))
        return self.pool(table.reshape(count, -1)[:, :-1]) > 0


@dataclass(frozen=True, eq=False)
class Scores:
    """A statistic's linearised values: its error is close to that of the total of these.

    ``influence(d)`` gives every row's value under the parameters of domain d, and with an array
    of codes each row's value under its own. `extends` says whether values outside a domain
    mean anything, so that a model may be fitted to them.
    """

    weights: Floats
    member: Membership
    influence: Callable[[Codes | int], Floats]
    extends: Callable[[], bool]
    reads: list[Any]  # the columns that the statistic is computed from
    calibration: Chain | None = None

    @cached_property
    def _own(self) -> Entries:
        """Weighted values in each row's own domain, and minus the baseline's in every domain."""
        codes, count, baseline = self.member.codes, self.member.count, self.member.baseline
        values = self.weights * self.influence(codes)
        rows = np.flatnonzero((codes < count) & (codes != baseline))
        if baseline is None:
            whole = len(rows) == len(codes)
            return Entries(
                rows, *((codes, values) if whole else (codes[rows], values[rows])), count
            )
        compared, others = np.flatnonzero(codes == baseline), np.delete(np.arange(count), baseline)
        repeated = np.repeat(compared, len(others))
        return Entries(
            np.append(rows, repeated),
            np.append(codes[rows], np.tile(others, len(compared))),
            np.append(values[rows], -values[repeated]),
            count,
        )

    def entries(self, units: Codes | None = None, count: int = 0) -> Iterator[Entries]:
        """Yield the weighted scores, by row or summed over `units`, for runs of domains."""
        if self.calibration is not None:
            yield from (Entries.from_dense(matrix) for _, matrix in self.dense(units, count))
        else:
            yield self._own if units is None else self._own.sum_by(units, count)

    def dense(self, units: Codes | None = None, count: int = 0) -> Iterator[tuple[slice, Floats]]:
        """Yield the same as full matrices. Calibration gives every row a score in every domain."""
        own, chain, rows = self._own, self.calibration, len(self.weights)
        height = rows if units is None else count
        summed = own if units is None else own.sum_by(units, count)
        runs = list(blocks(own.width, max(height, chain.cells if chain else 0)))
        if chain is not None:
            by_cell = _Columns(own.sum_by(chain.cell, chain.cells), chain.cells, len(runs))
            weights = Entries(np.arange(rows), chain.cell, self.weights, chain.cells)
            spread = (weights if units is None else weights.sum_by(units, count)).to_sparse(height)
        table = _Columns(summed, height, len(runs))
        for run in runs:
            matrix = table[run]
            if chain is not None:
                matrix -= spread @ chain.explained(by_cell[run])
            yield run, matrix

    def simple_random_variance(self, replace: bool) -> Floats:
        """Give the variance under simple random sampling of as many rows, as R's `deff` does."""
        codes, bins = self.member.codes, self.member.count + 1
        values = self.influence(codes)
        rows, weight = np.bincount(codes, minlength=bins), group_sums(self.weights, codes, bins)
        mean = group_sums(self.weights * values, codes, bins) / weight
        spread = group_sums(self.weights * (values - mean[codes]) ** 2, codes, bins)
        unsampled = 1 if replace else np.where(weight > rows, 1 - rows / weight, np.nan)
        return self.member.pool((weight * spread * unsampled / (rows - 1))[:-1])


class _Columns:
    """Runs of columns of a sparse table, as full matrices."""

    def __init__(self, entries: Entries, height: int, runs: int) -> None:
        self._entries, self._height = entries, height
        self._table = entries.to_sparse(height) if runs > 1 else None

    def __getitem__(self, run: slice) -> Floats:
        if self._table is not None:
            return self._table[:, run].toarray()
        matrix = np.zeros((self._height, self._entries.width))
        matrix[self._entries.row, self._entries.column] = self._entries.value
        return matrix


class Linearised(ABC):
    """A variance method that works on scores."""

    # Whether the degrees of freedom are the design's, of which a regression spends some.
    counts_psus = True

    @abstractmethod
    def variance(self, scores: Scores) -> Variance:
        """Estimate the variance of each domain's total of the scores."""

    def free_rows(self) -> Flags | None:
        """Mark the rows that were not certain, if the method may see nothing of the others."""
        return None

    @abstractmethod
    def signature(self, rows: Rows) -> Floats:
        """Give a number that rows share if the method cannot see how they differ."""
