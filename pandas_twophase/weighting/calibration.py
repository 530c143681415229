"""Calibration: the least change to the weights that meets the totals T of some controls x.

Each weight is multiplied by F(x′ λ), where λ solves Σ w F(x′ λ) x = T. With bounds L and U,

    linear    F(u) = 1 + u, cut off at the bounds
    raking    F(u) = exp(u), cut off at the bounds
    logit     F(u) = L + (U − L) expit(A u + log((1 − L) / (U − 1))),
              where A = (U − L) / ((1 − L)(U − 1))

Deville, J.-C. and Särndal, C.-E. (1992). Calibration estimators in survey sampling. Journal of the
American Statistical Association, 87.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import sparse, special

from ..arrays import Codes, Floats, divide
from ..errors import listing
from ..inputs.columns import Labels
from ..resources import blocks, tracked
from .algebra import symmetric_solver, weighted_products
from .chain import Derivative, IncomingWeights, Solution, Targets, WeightingStep

Solver = Callable[[Floats], Floats]  # from gaps in the totals to a step in λ

_TOLERANCE = 1e-11  # the relative error allowed in each total; see `Calibration._scale`
_STEPS = 100  # the most Newton steps; under ten are needed where no bound binds
_HALVINGS = 60  # the most halvings of one step, after which the step is below rounding error
_NAMED = 1e-3  # an error names the totals whose miss is at least this share of the worst


@dataclass(frozen=True)
class Distance:
    """A calibration distance, given by its function F and the bounds L and U on the factors."""

    name: str
    low: Any = -np.inf  # L: one number for all cells, or one for each
    high: Any = np.inf

    def factor(self, u: Floats) -> Floats:
        """Give F(u), where u = x′ λ."""
        low, high = self.low, self.high
        if self.name == "logit":
            rate = (high - low) / ((1 - low) * (high - 1))
            return low + (high - low) * special.expit(rate * u + np.log((1 - low) / (high - 1)))
        factor = 1 + u if self.name == "linear" else np.exp(u)
        return factor if np.isinf([low, high]).all() else np.clip(factor, low, high, out=factor)

    def slope(self, factor: Floats) -> Floats:
        """Give F′, from F."""
        low, high = self.low, self.high
        if self.name == "logit":
            return (factor - low) * (high - factor) / ((1 - low) * (high - 1))
        return np.where((low < factor) & (factor < high), 1 if self.name == "linear" else factor, 0)


@dataclass(eq=False, kw_only=True)
class Calibration(WeightingStep):
    """The step that solves Σ w F(x′ λ) x = T by Newton's method. Its parameters are λ."""

    title: str
    cell: Codes
    matrix: Any  # the controls of each cell, dense or sparse
    targets: Targets = field()
    names: list[str]  # the names of the controls
    distance: Distance
    classified: list[tuple[str, Labels]]  # the classes that the categorical controls define
    measure: Floats | None = None
    least_slope = 1e-8  # so that Newton's method can bring a factor back from a bound
    remedy = "Check the totals, widen any bounds, or merge sparse levels."

    def __post_init__(self) -> None:
        self.cells, self.can_be_negative = (
            self.matrix.shape[0],
            self.distance.low < 0 and self.distance.name != "raking",
        )
        # A gap is judged against the larger of |T| and Σ w |x|, which `solve` stores here.
        self._scale = np.ones(len(self.names))
        self._full_sample_solver: Solver | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_full_sample_solver": None}

    def classes(self) -> list[tuple[str, Labels]]:
        return self.classified

    def _first_guess(self, weights: Floats) -> Floats:
        return np.zeros((len(self.names), 1))

    def _gaps(self, weights: Floats, wanted: Floats, parameters: Floats) -> Floats:
        """Give the `wanted` T less the calibrated totals, p × sets, from cells × sets weights."""
        calibrated = self.distance.factor(self.matrix @ parameters)
        calibrated *= weights
        return wanted - self.matrix.T @ calibrated

    def _relative(self, gaps: Floats) -> Floats:
        return np.abs(gaps) / self._scale[:, None]

    def _solver(self, weights: Floats, parameters: Floats) -> Solver:
        """Factorise the Jacobian Σ w F′ x x′ for one set of weights."""
        slope = self.distance.slope(self.distance.factor(self.matrix @ parameters))
        return symmetric_solver(
            weighted_products(self.matrix, (weights * np.maximum(slope, self.least_slope))[:, 0])
        )

    def _newton(
        self, weights: Floats, wanted: Floats, parameters: Floats
    ) -> tuple[Floats, Floats, Solver | None]:
        """Solve for one set of weights. Gives λ, the gaps that remain, and the last Jacobian."""
        gaps, solver = self._gaps(weights, wanted, parameters), None
        for _ in tracked(range(_STEPS), "Calibrating"):
            if not self._relative(gaps).max() > _TOLERANCE:
                break
            solver = self._solver(weights, parameters)
            step = solver(gaps)
            # The problem is convex, so halve a step until it does not go far past the lowest point.
            for _ in range(_HALVINGS):
                after = self._gaps(weights, wanted, parameters + step)
                if (after * step).sum() >= -0.5 * (gaps * step).sum():
                    break
                step = step / 2
            else:
                break
            parameters, gaps = parameters + step, after
        return parameters, gaps, solver

    def _from_the_full_sample(
        self, weights: Floats, wanted: Floats, start: Floats
    ) -> tuple[Floats, Floats]:
        """Update all replicates together with the full sample's Jacobian, while that converges
        fast.

        Returns λ and the gaps that remain, both p × sets. `start` is the full sample's λ.
        """
        parameters = np.tile(start[:, None], weights.shape[1])
        gaps = self._gaps(weights, wanted, parameters)
        while (
            self._full_sample_solver is not None
            and (worst := self._relative(gaps).max()) > _TOLERANCE
        ):
            moved = parameters + self._full_sample_solver(gaps)
            after = self._gaps(weights, wanted, moved)
            if not self._relative(after).max() < worst / 4:
                break
            parameters, gaps = moved, after
        return parameters, gaps

    def solve(self, incoming: IncomingWeights) -> Solution:
        weights = np.ascontiguousarray(incoming.totals().T)
        wanted = self.targets.of(weights, incoming.block)
        if incoming.start is None:
            runs = blocks(*self.matrix.shape) if not sparse.issparse(self.matrix) else [slice(None)]
            sums = sum(abs(self.matrix[run]).T @ np.abs(weights[run, 0]) for run in runs)
            self._scale = np.maximum(np.abs(wanted[:, 0]), sums)
            parameters, gaps, solver = self._newton(weights, wanted, self._first_guess(weights))
            self._full_sample_solver = solver or self._solver(weights, parameters)
        else:
            parameters, gaps = self._from_the_full_sample(weights, wanted, incoming.start)
            for unmet in np.flatnonzero(self._relative(gaps).max(axis=0) > _TOLERANCE):
                parameters[:, [unmet]], gaps[:, [unmet]], _ = self._newton(
                    weights[:, [unmet]], wanted[:, [unmet]], parameters[:, [unmet]]
                )
        misses = self._relative(gaps)
        failed = ~(misses.max(axis=0) <= _TOLERANCE)
        if not failed.any():
            return Solution(parameters.T)
        parameters[:, failed] = np.nan
        worst = np.nan_to_num(misses[:, failed]).max(axis=1)
        named = np.array(self.names)[
            np.argsort(-worst)[: np.count_nonzero(worst > _NAMED * worst.max())]
        ]
        # Weights that an earlier step left undefined miss no total in particular.
        faults = (
            [f"no factors{self._within()} meet the totals of {listing(named)}"]
            if len(named)
            else []
        )
        return Solution(parameters.T, faults or ["the weights are undefined"])

    def _within(self) -> str:
        """Describe the bounds for an error message."""
        low, high = self.distance.low, self.distance.high
        return "" if np.isinf([low, high]).all() else f" within bounds=({low:g}, {high:g})"

    def factors(self, parameters: Floats, incoming: IncomingWeights) -> Floats:
        return self.distance.factor(self.matrix @ parameters.T).T

    def derivative(self, before: Floats, after: Floats, parameters: Floats) -> Derivative:
        factor = self.distance.factor(self.matrix @ parameters)
        slope = divide(self.distance.slope(factor), factor, 0)
        found = Derivative(self.cell, self.matrix, slope[self.cell], self.measured(after))
        return self.targets.moving(found, self.measured(before))
