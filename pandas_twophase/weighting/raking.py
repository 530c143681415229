"""Poststratification and raking: the weights are scaled to meet each margin in turn.

With one margin, every weight in level d is multiplied by T_d / Σ_d w, which is (5) to (7) of Stukel
and Kott. With several, that is repeated until all are met (Deming and Stephan 1940).

`Raking` does that iteration. `LimitedRaking` also keeps the final weights within limits.
"""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import sparse

from ..arrays import Codes, Floats, adder, divide, group_sums
from ..inputs.columns import Labels
from ..resources import tracked
from .calibration import Calibration, Distance
from .chain import Derivative, IncomingWeights, Solution, Targets, WeightingStep
from .trimming import following_the_mean, mean_weight

_SWEEPS = 1000  # margins that can be met at all nearly always take under a hundred
_TOLERANCE = 1e-12  # on each total, relative to itself


@dataclass(frozen=True, eq=False)
class RakingMargin:
    """One classification whose levels have known totals."""

    title: Any
    level: Codes  # of each cell
    levels: list[Any]

    @property
    def names(self) -> list[str]:
        return [f"{self.title!r} level {level!r}" for level in self.levels]

    def of_rows(self, cell: Codes) -> tuple[str, Labels]:
        """Give the margin's name for messages, and each row's level."""
        return f"{self.title!r} level", Labels(self.level[cell], self.levels)

    def sums(self, weights: Floats) -> Floats:
        return group_sums(weights, self.level, len(self.levels))


def level_indicators(margins: Sequence[RakingMargin]) -> sparse.csr_array:
    """Give the cells × levels table of which levels each cell lies in."""
    parts = [adder(margin.level, len(margin.levels)) for margin in margins]
    return sparse.csr_array(sparse.vstack(parts).T)


@dataclass(eq=False)
class Raking(WeightingStep):
    """Iterative proportional fitting, which for one margin is poststratification.

    The cells cross all the margins. The parameters are one factor for each level.
    """

    title: str
    cell: Codes
    margins: tuple[RakingMargin, ...]
    targets: Targets = field()
    measure: Floats | None = None
    remedy = "Check the totals, or merge sparse levels."

    def __post_init__(self) -> None:
        self.cells = len(self.margins[0].level)
        self._names = np.array([name for margin in self.margins for name in margin.names])

    def classes(self) -> list[tuple[str, Labels]]:
        return [margin.of_rows(self.cell) for margin in self.margins]

    def solve(self, incoming: IncomingWeights) -> Solution:
        weights = incoming.totals().T
        sums = np.concatenate([margin.sums(weights) for margin in self.margins])
        wanted = self.targets.of(weights, incoming.block)
        # A replicate may lose all the rows that lack a label, which then have no total to meet.
        needless = (sums == 0) & (wanted == 0)
        empty = ((sums == 0) & ~needless).any(axis=1)
        faults = [f"{name} has no weight" for name in self._names[empty]]
        if len(self.margins) == 1:
            return Solution(np.where(needless, 1, divide(wanted, sums)).T, faults)
        ends = np.cumsum([len(margin.levels) for margin in self.margins])[:-1]

        solvable = ((sums != 0) | needless).all(axis=0)
        factors, weights = np.ones_like(sums), weights.copy()
        for _ in tracked(range(_SWEEPS), "Raking"):
            ratios = []
            for margin, totals in zip(self.margins, np.split(wanted, ends), strict=True):
                ratios.append(divide(totals, margin.sums(weights), 1))
                weights *= ratios[-1][margin.level]
            factors *= np.concatenate(ratios)
            gaps = np.abs(np.concatenate(ratios) - 1)
            unmet = solvable & (gaps.max(axis=0) > _TOLERANCE)
            if not unmet.any():
                break
        else:
            worst = np.nan_to_num(gaps[:, unmet]).max(axis=1)
            faults.append(
                f"raking did not converge in {_SWEEPS} sweeps, with "
                f"{self._names[np.argmax(worst)]} still off by {worst.max():.2g} of its total"
            )
        factors[:, unmet | ~solvable] = np.nan
        return Solution(factors.T, faults)

    def factors(self, parameters: Floats, incoming: IncomingWeights) -> Floats:
        factors, first = np.ones((len(parameters), self.cells)), 0
        for margin in self.margins:
            factors *= parameters[:, first + margin.level]
            first += len(margin.levels)
        return factors

    def derivative(self, before: Floats, after: Floats, parameters: Floats) -> Derivative:
        indicators = level_indicators(self.margins)
        found = Derivative(self.cell, indicators, np.ones(len(after)), self.measured(after))
        return self.targets.moving(found, self.measured(before))


@dataclass(eq=False, kw_only=True)
class LimitedRaking(Calibration):
    """Raking with limits on the final weights: each becomes w exp(x′ λ), cut off at the limits.

    Each row is a cell. As in trimming, the limits apply to one copy of a row, and so move with the
    row's factor in a replicate.
    """

    limits: tuple[float, float]  # as multiples of the mean weight
    total: float | None  # the population size, or None to keep the weights' own sum
    # The number of levels of the first margin, whose parameters carry the weights' scale.
    first_levels: int

    remedy = "Widen the limits, or merge sparse levels."

    def bounds(self, weights: Floats, per_copy: Floats) -> list[Floats]:
        """Give the limits as weights, for one copy of a row."""
        return [each * mean_weight(weights, per_copy, self.total) for each in self.limits]

    @staticmethod
    def _distance(bounds: list[Floats], per_copy: Floats) -> Distance:
        """Turn bounds on the weights into bounds on each row's factor."""
        return Distance("raking", *(divide(each, per_copy, 1) for each in bounds))

    def _first_guess(self, weights: Floats) -> Floats:
        """Scale all rows alike first, or every one might start at a limit."""
        guess = super()._first_guess(weights)
        guess[: self.first_levels] = np.log(
            self.targets.of(weights)[: self.first_levels].sum() / weights.sum()
        )
        return guess

    def _within(self) -> str:
        return " that keep the weights within the limits"

    def solve(self, incoming: IncomingWeights) -> Solution:
        weights, solutions = incoming.totals(), []
        per_copy = np.broadcast_to(incoming.per_copy(), weights.shape)
        for set_weights, set_per_copy in zip(weights, per_copy, strict=True):
            step = copy.copy(self)
            step.distance = self._distance(
                self.bounds(set_weights, set_per_copy), set_per_copy[:, None]
            )
            solutions.append(
                Calibration.solve(step, replace(incoming, totals=set_weights[None].view))
            )
            if incoming.start is None:
                self._scale, self._full_sample_solver = step._scale, step._full_sample_solver
        faults = dict.fromkeys(fault for each in solutions for fault in each.faults)
        return Solution(np.concatenate([each.parameters for each in solutions]), list(faults))

    def factors(self, parameters: Floats, incoming: IncomingWeights) -> Floats:
        per_copy = incoming.per_copy()
        distance = self._distance(self.bounds(incoming.totals(), per_copy), per_copy)
        return distance.factor((self.matrix @ parameters.T).T)

    def derivative(self, before: Floats, after: Floats, parameters: Floats) -> Derivative:
        scaled, (low, high) = before * np.exp(self.matrix @ parameters), self.bounds(before, before)
        held = (scaled < low) | (scaled > high)
        found = Derivative(self.cell, self.matrix, (~held).astype(float), after, held)
        return following_the_mean(self.targets.moving(found, before), before, after, self.total)
