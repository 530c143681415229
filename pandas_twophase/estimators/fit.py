"""One domain's fit of a generalised linear model, by Newton's method.

It is worked in a basis that is orthonormal under the weights, so that the units of the terms do
not matter. Arrays are terms × rows.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ..arrays import Codes, Flags, Floats, independent_columns
from ..memory import blocks
from ..replicates.clustering import Clustering
from .families import Link

_CONVERGED = 1e-9  # the largest change in a linear predictor
_SINGULAR = 1e-13


class ModelFit:
    def __init__(
        self, y: Floats, matrix: Floats, *, offset: Floats | float, weights: Floats, link: Link
    ) -> None:
        self.y, self.offset, self.weights, self.link, self.terms = (
            y,
            offset,
            weights,
            link,
            len(matrix),
        )
        self._orthonormalise(matrix)
        self.separating = np.zeros(self.terms, dtype=bool)
        start = np.zeros(len(self._kept))
        if link.name in ("poisson", "gamma"):  # start from one rate for all rows
            rate = np.abs(weights) @ y / (np.abs(weights) * np.exp(offset)).sum()
            start = self.basis @ np.abs(weights) * np.log(rate if rate > 0 else 1)
        self.solution, last_step = self._newton(weights, start)
        if np.isnan(self.solution).any() and link.name != "gaussian":
            # Under separation the coefficients run off in the direction of the terms at fault.
            reach = np.abs(self._transform @ last_step) * np.abs(matrix[self._kept]).max(axis=1)
            self.separating[self._kept] = reach > 0.05 * reach.max()

    def _orthonormalise(self, matrix: Floats) -> None:
        size = np.abs(self.weights)
        self._kept, self._defined = np.arange(self.terms), np.ones(self.terms, dtype=bool)
        transform = _from_products(products_of(matrix, size))
        if transform is None:
            rooted = (matrix * np.sqrt(size)).T
            self._kept, basis, transform = independent_columns(rooted)
            # A coefficient means nothing if its column takes part in a dependence among columns.
            dropped, norms = np.delete(rooted, self._kept, axis=1), np.linalg.norm(rooted, axis=0)
            share = np.abs(transform @ (basis.T @ dropped)) * norms[self._kept, None]
            self._defined = (share <= 1e-7 * np.delete(norms, self._kept)).all(axis=1)
            matrix = matrix[self._kept]
        self._transform, self.basis = transform, transform.T @ matrix

    @np.errstate(all="ignore")
    def _newton(self, weights: Floats, solution: Floats) -> tuple[Floats, Floats]:
        """Give the solution, or NaN if there is no single finite one, and the last step taken."""
        step = np.zeros(len(solution))
        for _ in range(60):
            mean = self.link.mean(solution @ self.basis + self.offset)
            if self.link.name == "gaussian" and weights is self.weights:
                information = self._products
            else:
                information = products_of(self.basis, weights * self.link.curvature(self.y, mean))
            if not solvable(information[None])[0]:
                break
            step = np.linalg.solve(
                information, self.basis @ (weights * self.link.residual(self.y, mean))
            )
            if self.link.name == "gaussian":
                return solution + step, step
            reach = np.abs(step @ self.basis).max()
            solution = solution + step * min(
                1, (8 if self.link.name == "binomial" else 3) / max(reach, 1e-300)
            )
            if reach < _CONVERGED:
                return solution, step
        return np.full(len(solution), np.nan), step

    @cached_property
    def mean(self) -> Floats:
        return self.link.mean(self.solution @ self.basis + self.offset)

    @cached_property
    def residual(self) -> Floats:
        return self.link.residual(self.y, self.mean)

    def coefficients(self, solution: Floats) -> Floats:
        """Return from the working basis to the formula's terms, along the last axis."""
        values = np.full((*solution.shape[:-1], self.terms), np.nan)
        values[..., self._kept[self._defined]] = (solution @ self._transform.T)[..., self._defined]
        return values

    @cached_property
    def _bread(self) -> Floats:
        """Terms × basis: the inverse of the expected information, as R's ``svyglm`` takes it."""
        if np.isnan(self.solution).any():
            return np.full((self.terms, len(self.solution)), np.nan)
        if self.link.name in ("gaussian", "gamma"):
            return self.coefficients(np.linalg.inv(self._products)).T
        expected = self.weights * self.link.mean_slope(self.mean)
        return self.coefficients(np.linalg.inv(products_of(self.basis, expected))).T

    @cached_property
    def _products(self) -> Floats:
        return products_of(self.basis, self.weights)

    @cached_property
    def _influence(self) -> Floats:
        values = self._bread @ self.basis
        values *= self.residual
        return values

    def influence(self, term: int) -> Floats:
        return self._influence[term]

    def influence_on(self, term: int, y: Floats, matrix: Floats, offset: Floats | float) -> Floats:
        """Give the linearised values of other rows than the fit's own."""
        basis = self._transform.T @ matrix[self._kept]
        return (
            self._bread[term]
            @ basis
            * self.link.residual(y, self.link.mean(self.solution @ basis + offset))
        )

    def resting_on_one_psu(self, rows: Codes, clustering: Clustering) -> Flags:
        """Mark the coefficients that could not be estimated without some one PSU.

        The fit passes through that PSU's own data in some direction, and leaves no residual there.
        """
        size, spread = np.abs(self.weights), np.linalg.norm(self._transform, axis=1)
        found = np.zeros(self.terms, dtype=bool)
        for psu in clustering.heavy_psus(
            rows, size * np.einsum("ij,ij->j", self.basis, self.basis)
        ):
            values, vectors = np.linalg.eigh(products_of(self.basis[:, psu], size[psu]))
            alone = self._transform @ vectors[:, values > 1 - 1e-8]
            found[self._kept] |= np.linalg.norm(alone, axis=1) > 1e-6 * spread
        return found

    @np.errstate(all="ignore")
    def refit(self, information: Floats, gradient: Floats, weights: Callable[[], Floats]) -> Floats:
        """Give some replicates' solutions, from their information and gradient at the full fit.

        One step solves a linear model. For others the replicates move on together, each with the
        information that it had at the start. Only one that is slow to settle is fitted on its own.
        """
        defined = solvable(information)
        inverse = np.full(information.shape, np.nan)
        inverse[defined] = np.linalg.inv(information[defined])
        step = np.einsum("rij,rj->ri", inverse, gradient)
        solutions = self.solution + step
        if self.link.name == "gaussian" or not defined.any():
            return solutions
        columns, moving = weights(), np.flatnonzero(defined)
        size = np.linalg.norm(step[moving], axis=1)
        while len(moving):
            gradient = np.zeros((len(moving), len(self.solution)))
            for rows in blocks(len(self.y), 16 * len(moving)):
                basis = self.basis[:, rows]
                offset = self.offset[rows] if isinstance(self.offset, np.ndarray) else 0
                residual = self.link.residual(
                    self.y[rows], self.link.mean(solutions[moving] @ basis + offset)
                )
                residual *= columns[moving, rows]
                gradient += residual @ basis.T
            step = np.einsum("rij,rj->ri", inverse[moving], gradient)
            solutions[moving] += step
            before, size = size, np.linalg.norm(step, axis=1)
            # The next step would be about as much smaller again.
            settled = size**2 * self._reach <= _CONVERGED / 100 * before
            slow = ~settled & ~(size < before / 4)
            for replicate in moving[slow]:
                solutions[replicate] = self._newton(columns[replicate], self.solution)[0]
            moving, size = moving[~settled & ~slow], size[~settled & ~slow]
        return solutions

    @cached_property
    def _reach(self) -> float:
        """The typical change in a linear predictor from a step of length one."""
        return float(np.abs(self.weights).sum() ** -0.5)


def products_of(matrix: Floats, weights: Floats) -> Floats:
    """Give Σ w x x′, from a terms × rows matrix."""
    runs = blocks(len(weights), 16 * len(matrix))
    return sum(
        (matrix[:, run] * weights[run] @ matrix[:, run].T for run in runs),
        np.zeros((len(matrix),) * 2),
    )


def solvable(information: Floats) -> Flags:
    """Mark the matrices of a stack that can be inverted."""
    finite = np.asarray(np.isfinite(information).all(axis=(1, 2)))
    values = np.abs(np.linalg.eigvalsh(np.where(finite[:, None, None], information, 0)))
    return finite & (
        values.min(axis=1, initial=1) > _SINGULAR * np.maximum(values.max(axis=1, initial=0), 1)
    )


def _from_products(products: Floats) -> Floats | None:
    """Give T such that X T is orthonormal, unless the terms are too nearly dependent for this."""
    norms = np.sqrt(np.diagonal(products))
    if not (norms > 0).all():
        return None
    scaled = products / np.outer(norms, norms)
    if np.linalg.eigvalsh(scaled)[0] < 1e-5:
        return None
    return np.linalg.inv(np.linalg.cholesky(scaled)).T / norms[:, None]
