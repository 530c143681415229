"""Poststratification and raking, worked on the totals of cells instead of on rows."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ..arrays import Codes, Flags, Floats, adder, divide, group_sums

_SWEEPS = 1000
_TOLERANCE = 1e-12


@dataclass(frozen=True, eq=False)
class Margin:
    """Known totals for the levels of one classification."""

    title: Any
    level: Codes  # of each cell
    totals: Floats
    names: list[str]


@dataclass(frozen=True, eq=False)
class Calibration:
    """Weights scaled to meet each margin in turn until all are met. One margin poststratifies."""

    cell: Codes  # of each row
    margins: tuple[Margin, ...]

    @property
    def cells(self) -> int:
        return len(self.margins[0].level)

    def factors(self, weights: Floats, block: slice | None = None) -> tuple[Floats, list[str]]:
        """Fit sets × cells weights. Gives factors, NaN where the fit fails, and the reasons."""
        current = weights.T.copy()
        factors = np.ones_like(current)
        empty = [self._emptied(current, margin) for margin in self.margins]
        active = ~np.any([levels.any(axis=0) for levels in empty], axis=0)
        faults = [
            f"{name} has no weight"
            for margin, levels in zip(self.margins, empty, strict=True)
            for name in np.array(margin.names)[levels.any(axis=1)]
        ]
        for _ in range(_SWEEPS):
            gaps = []
            for margin in self.margins:
                ratio = divide(margin.totals[:, None], self._sums(current * factors, margin))
                factors *= ratio[margin.level]
                gaps.append(np.abs(ratio - 1))
            unmet = active & (np.max([gap.max(axis=0) for gap in gaps], axis=0) > _TOLERANCE)
            if len(self.margins) == 1 or not unmet.any():
                break
        else:
            names = [name for margin in self.margins for name in margin.names]
            worst = np.nan_to_num(np.concatenate(gaps)[:, unmet]).max(axis=1)
            factors[:, unmet] = np.nan
            faults.append(
                f"raking did not converge in {_SWEEPS} sweeps, with {names[np.argmax(worst)]} "
                f"still off by {worst.max():.2g} of its total"
            )
        if len(self.margins) > 1:
            factors[:, ~active] = np.nan
        return factors.T, faults

    def _sums(self, weights: Floats, margin: Margin) -> Floats:
        return group_sums(weights, margin.level, len(margin.totals))

    def _emptied(self, weights: Floats, margin: Margin) -> Flags:
        return self._sums(weights, margin) == 0

    @cached_property
    def _indicators(self) -> sparse.csr_array:
        """The levels × cells table of which cells make up each level."""
        parts = [adder(margin.level, len(margin.totals)) for margin in self.margins]
        return sparse.csr_array(sparse.vstack(parts))

    def explained(self, scores: Floats, weights: Floats) -> Floats:
        """Regress on the margins: from the cells' weighted scores, give their fitted values.

        The residuals are the calibrated estimator's linearised values. Fitting with the
        calibrated `weights` makes them its exact derivative.
        """
        if len(self.margins) == 1:
            return scores / weights[:, None]
        levels = self._indicators
        root = np.sqrt(levels @ weights)[:, None]
        products = (levels.multiply(weights[None, :]) @ levels.T).toarray() / (root * root.T)
        inverse = np.linalg.pinv(products, 1e-12, hermitian=True)
        return levels.T @ (inverse @ (levels @ scores / root) / root)
