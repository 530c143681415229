"""Generalised linear models. Each solves Σ w x r = 0, where r is its residual at η = x′ β + offset.

gaussian   μ = η           r = y − μ
binomial   μ = expit(η)    r = y − μ
poisson    μ = exp(η)      r = y − μ
gamma      μ = exp(η)      r = y / μ − 1
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ..arrays import Floats, Rows, adder
from ..errors import SurveyError, listing
from ..resources import blocks
from .basis import Basis
from .equation import LONGEST_LOG_STEP, Coefficient, Equation, Predicting, expit, solvable
from .model_data import ModelData

# A replicate has converged when its linear predictor is expected to move by less than this.
_CONVERGED = 1e-11
_SOME_ROWS = 10_000  # which start the logistic fit of a long file, and do not affect its solution


@dataclass(frozen=True)
class Link(Predicting):
    """A family of generalised linear models, named as in the table at the top of this file."""

    name: str

    @property
    def predicts_shares(self) -> bool:  # type: ignore[override]
        return self.name == "binomial"

    def mean(self, linear: Floats) -> Floats:
        if self.name == "gaussian":
            return linear
        return expit(linear) if self.name == "binomial" else np.exp(linear)

    def mean_slopes(self, linear: Floats, level: int) -> Floats:
        return self.mean_slope(self.mean(linear))

    def mean_slope(self, mean: Floats) -> Floats:
        """Give dμ / dη."""
        if self.name == "gaussian":
            return np.ones_like(mean)
        return mean * (1 - mean) if self.name == "binomial" else mean

    def residual(self, y: Floats, mean: Floats) -> Floats:
        """Give r, which multiplies x in a row's score."""
        return y / mean - 1 if self.name == "gamma" else y - mean

    def curvature(self, y: Floats, mean: Floats) -> Floats:
        """Give −dr / dη."""
        return y / mean if self.name == "gamma" else self.mean_slope(mean)

    def read(self, data: ModelData) -> list[Coefficient]:
        y, remedy = data.y, "Leave those rows out with where=, or choose another family."
        outside, need = np.zeros(len(y), dtype=bool), ""
        if self.name == "binomial":
            outside, need = (y < 0) | (y > 1), "from 0 to 1"
            remedy = "Write it as a condition, such as I(y == 2)."
        elif self.name != "gaussian":
            outside, need = (
                (y < 0, "of zero or more") if self.name == "poisson" else (y <= 0, "above zero")
            )
        if outside.any():
            raise SurveyError(
                f"family={self.name!r} needs an outcome {need}, but {data.variable!r} has "
                f"{listing(np.unique(y[outside]))}. {remedy}"
            )
        return super().read(data)

    def equation(self, data: ModelData, rows: Rows, weights: Floats) -> Equation:
        offset = data.offset_of(rows)
        kind = LeastSquares if self.name == "gaussian" else Glm
        return kind(
            Basis(data.matrix[rows].T, weights), weights, y=data.y[rows], offset=offset, link=self
        )


class Glm(Equation):
    """The estimating equation of a generalised linear model in one domain."""

    def __init__(
        self, basis: Basis, weights: Floats, *, y: Floats, offset: Floats | float, link: Link
    ) -> None:
        super().__init__(basis, weights)
        self.y, self.offset, self.link = y, offset, link
        if link.name in ("poisson", "gamma"):
            self.longest_step = LONGEST_LOG_STEP

    def _offset(self, rows: slice) -> Floats | float:
        return self.offset[rows] if isinstance(self.offset, np.ndarray) else self.offset

    def _mean(self, parameters: Floats, rows: slice = slice(None)) -> Floats:
        linear = self.basis.combined(parameters, rows)
        linear += self._offset(rows)
        return self.link.mean(linear)

    def scores(self, parameters: Floats, weights: Floats) -> Floats:
        return self.basis.vectors * self.link.residual(self.y, self._mean(parameters))

    def _gradient(self, mean: Floats, weights: Floats, rows: slice) -> Floats:
        """Give some rows' part of Σ w u, from their means."""
        return self.basis.projected(weights[rows] * self.link.residual(self.y[rows], mean), rows)

    def derivatives(self, parameters: Floats, weights: Floats) -> tuple[Floats, Floats]:
        gradient, information = np.zeros(len(parameters)), np.zeros((len(parameters),) * 2)
        for rows in self.basis.runs():
            mean = self._mean(parameters, rows)
            gradient += self._gradient(mean, weights, rows)
            curvature = self.link.curvature(self.y[rows], mean)
            information += self.basis.products(weights[rows] * curvature, rows)
        return gradient, information

    def start(self) -> Floats:
        if self.link.name == "binomial" and len(self.y) > 5 * _SOME_ROWS:
            return self._fit_to_some_rows()
        if self.link.name not in ("poisson", "gamma"):
            return super().start()
        size = np.abs(self.weights)  # start from one rate for all rows
        rate = size @ self.y / (size * np.exp(self.offset)).sum()
        return self.basis.projected(size) * np.log(rate if rate > 0 else 1)

    def _fit_to_some_rows(self) -> Floats:
        """Start from the fit to a spread of the rows, which spares most steps through them all."""
        rows = slice(None, None, len(self.y) // _SOME_ROWS)
        weights = self.weights[rows] * rows.step
        basis = Basis(self.basis.matrix[:, rows].copy(), weights)
        if basis.rank == self.basis.rank:
            y, offset = self.y[rows].copy(), self._offset(rows)
            part = Glm(basis, weights, y=y, offset=offset, link=self.link)
            if part.is_solved:
                to_ours = np.linalg.solve(self.basis.transform, basis.to_terms)
                inverse = to_ours @ np.linalg.solve(part.expected_information(), to_ours.T)
                return self._moved_closer(to_ours @ part.solution, inverse)
        return super().start()

    @np.errstate(all="ignore")
    def _moved_closer(self, start: Floats, inverse: Floats) -> Floats:
        """Take two steps with the `inverse` of a rough information, which need no X′WX.

        The start stands if the second step is not far shorter than the first.
        """

        def step_from(parameters: Floats) -> Floats:
            runs = self.basis.runs()
            parts = [self._gradient(self._mean(parameters, r), self.weights, r) for r in runs]
            return inverse @ np.sum(parts, axis=0)

        first = step_from(start)
        second = step_from(start + first)
        is_closer = np.linalg.norm(second) < np.linalg.norm(first) / 4
        return start + first + second if is_closer else start

    @cached_property
    def mean(self) -> Floats:
        return self._mean(self.solution)

    @cached_property
    def residual(self) -> Floats:
        return self.link.residual(self.y, self.mean)

    def expected_information(self) -> Floats:
        """Give the expected information, as R's ``svyglm`` does.

        It differs from the observed information only for the gamma family.
        """
        if self.link.name in ("gaussian", "gamma"):
            return self.basis.products(self.weights)
        return self.basis.products(self.weights * self.link.mean_slope(self.mean))

    def influence_totals(self, add: sparse.csc_array) -> Floats:
        # Summing w x r, with no table of every row's scores, saves a third of a linear model.
        return self.bread @ self.basis.summed(
            adder(add.indices, add.shape[0], add.data * self.residual)
        )

    @np.errstate(all="ignore")
    def refit(self, information: Floats, gradient: Floats, weights: Callable[[], Floats]) -> Floats:
        """Give some replicates' solutions, from their information and gradient at the full fit.

        One step solves a linear model. For others the replicates move on together, each with the
        information that it had at the start, which is five times as fast as fitting each alone.

        `information` is replicates × rank × rank, and `gradient` and the result are replicates ×
        rank. `weights()` gives replicates × rows, and is called only if more steps are needed.
        """
        defined = solvable(information)
        inverse = np.full(information.shape, np.nan)
        inverse[defined] = np.linalg.inv(information[defined])
        step = np.einsum("rij,rj->ri", inverse, gradient)
        solutions = self.solution + step
        if self.link.name == "gaussian" or not defined.any():
            return solutions
        replicate_weights, moving = weights(), np.flatnonzero(defined)
        size = np.linalg.norm(step[moving], axis=1)
        # A step of length one typically moves a linear predictor by this much.
        typical = np.abs(self.weights).sum() ** -0.5
        while len(moving):
            gradient = np.zeros((len(moving), len(self.solution)))
            for rows in blocks(len(self.y), 16 * len(moving)):  # short runs stay in the cache
                vectors = self.basis.vectors[:, rows]
                mean = self.link.mean(solutions[moving] @ vectors + self._offset(rows))
                residual = self.link.residual(self.y[rows], mean)
                residual *= replicate_weights[moving, rows]
                gradient += residual @ vectors.T
            step = np.einsum("rij,rj->ri", inverse[moving], gradient)
            solutions[moving] += step
            previous_size, size = size, np.linalg.norm(step, axis=1)
            # The next step is expected to shrink by the same ratio as this one did. A replicate
            # whose steps shrink slowly is fitted alone, by Newton's method.
            settled = size**2 * typical <= _CONVERGED * previous_size
            slow = ~settled & ~(size < previous_size / 4)
            for replicate in moving[slow]:
                solutions[replicate] = self.fit(replicate_weights[replicate], self.solution)[0]
            moving, size = moving[~settled & ~slow], size[~settled & ~slow]
        return solutions


class LeastSquares(Glm):
    """The linear model, whose estimating equation is solved directly."""

    def fit(self, weights: Floats, start: Floats) -> tuple[Floats, Floats]:
        """Solve the normal equations in one step, and correct its rounding error in a second."""
        information, solution = self.basis.products(weights), start
        if not solvable(information[None])[0]:
            return start + np.nan, start
        for _ in range(2):
            gradient = self.basis.projected(weights * (self.y - self._mean(solution)))
            solution = solution + np.linalg.solve(information, gradient)
        return solution, start

    @property
    def size(self) -> Floats:
        return np.linalg.norm(self.solution) * self._spread
