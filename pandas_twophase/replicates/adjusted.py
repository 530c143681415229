"""A chain of weight adjustments, applied to the full sample, to replicates and to scores."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Protocol

import numpy as np

from ..arrays import Codes, Floats, cross, group_sums
from ..errors import SurveyError
from .base import Replicates, Rows, Sums
from .calibration import Calibration


class Step(Protocol):
    """An adjustment that gives all rows of a cell one factor."""

    @property
    def cell(self) -> Codes: ...

    @property
    def cells(self) -> int: ...

    def factors(self, weights: Floats, block: slice | None = None) -> tuple[Floats, list[str]]:
        """From the cells' weights in some replicates, give their factors and any faults."""


def replicate_totals(sums: Sums, block: slice) -> Floats:
    """Give the first column's totals, with exact zeros for the groups that a replicate empties."""
    totals = sums.full[0] + sums.changes(block)[:, 0]
    totals[np.abs(totals) <= 1e-11 * np.abs(sums.full[0])] = 0
    return totals


class Chain:
    """Steps in order, on the cells that are formed by crossing all of theirs."""

    def __init__(self, weights: Floats, steps: Sequence[Step]) -> None:
        self.steps = steps
        self.cell, self.cells = steps[0].cell, steps[0].cells
        self._places = [np.arange(self.cells)]
        for step in steps[1:]:
            self.cell, before, last = cross(self.cell, self.cells, step.cell, step.cells)
            self._places, self.cells = [*(p[before] for p in self._places), last], len(last)
        self.start = group_sums(weights, self.cell, self.cells)
        stages, faults = self.stages(self.start[None])
        if faults:
            raise SurveyError(
                f"The weights cannot be calibrated: {'; '.join(faults[:5])}. Check the totals, or "
                "merge sparse levels."
            )
        self._stages = [stage[0] for stage in stages]
        self.factor = self._stages[-1]

    def stages(self, weights: Floats, block: slice | None = None) -> tuple[list[Floats], list[str]]:
        """Give the cells' cumulative factors after each step, for sets × cells weights."""
        first = self.steps[0]
        stages: list[Floats] = []
        faults: list[str] = []
        for step, place in zip(self.steps, self._places, strict=True):
            current = weights if step is first else weights * stages[-1]
            if step is not first or step.cells < self.cells:
                current = group_sums(current.T, place, step.cells).T
            with np.errstate(all="ignore"):
                factors, more = step.factors(current, block)
            stages.append(factors[:, place] if step is first else stages[-1] * factors[:, place])
            faults += more
        return stages, faults

    def explained(self, scores: Floats) -> Floats:
        """From the cells' weighted scores, give what to take off each row per unit of weight."""
        removed = np.zeros_like(scores)
        final = self.start * self.factor
        for step, place, stage in list(zip(self.steps, self._places, self._stages, strict=True))[
            ::-1
        ]:
            assert isinstance(step, Calibration)
            left = group_sums(scores - final[:, None] * removed, place, step.cells)
            fitted = step.explained(left, group_sums(self.start * stage, place, step.cells))
            removed += fitted[place] * (stage / self.factor)[:, None]
        return removed


class Adjusted(Replicates):
    """Replicates whose adjustments are all redone in each replicate."""

    def __init__(self, base: Replicates, steps: Sequence[Step]) -> None:
        if isinstance(base, Adjusted):
            steps = [*base.chain.steps, *steps]
            base = base.base
        self.base: Replicates = base
        self.recipe = base.recipe
        self.chain: Chain = Chain(base.weights, steps)
        self.weights = base.weights * self.chain.factor[self.chain.cell]
        self._cell_weights = base.sums([None], self.chain.cell, self.chain.cells)
        self._faults: dict[str, None] = {}

    def _factors(self, block: slice) -> Floats:
        stages, faults = self.chain.stages(replicate_totals(self._cell_weights, block), block)
        self._faults.update(dict.fromkeys(faults))
        return stages[-1]

    def sums(self, columns: Iterable[Floats | None], groups: Codes, count: int) -> Sums:
        pieces, group, cell = cross(groups, count, self.chain.cell, self.chain.cells)
        inner = self.base.sums(columns, pieces, len(cell))
        used, starts = np.unique(group, return_index=True)
        factor = self.chain.factor[cell]

        def add(values: Floats) -> Floats:
            totals = np.zeros((*values.shape[:-1], count))
            totals[..., used] = np.add.reduceat(values, starts, axis=-1)
            return totals

        def changes(block: slice) -> Floats:
            factors = self._factors(block)[:, None, cell]
            return add(factors * inner.changes(block) + (factors - factor) * inner.full)

        width = max(inner.width, self._cell_weights.width)
        return Sums(add(factor * inner.full), changes, self.count, width)

    def column(self, replicate: int, rows: Rows = slice(None)) -> Floats:
        weights = self.base.column(replicate, rows)
        weights *= self._factors(slice(replicate, replicate + 1))[0].take(self.chain.cell[rows])
        return weights

    def signature(self, rows: Rows) -> Floats:
        return self.base.signature(rows)

    def can_be_negative(self) -> bool:
        return self.base.can_be_negative()

    def why_undefined(self) -> str:
        return "; ".join(list(self._faults)[:5])
