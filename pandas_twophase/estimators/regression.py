"""Linear and logistic regression by weighted estimating equations.

The linearised values are those of Binder, D. A. (1983). On the variances of asymptotically normal
estimators from complex surveys. International Statistical Review, 51.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any, cast

import numpy as np
from scipy import special

from ..arrays import Codes, Flags, Floats, independent_columns, members
from ..errors import SurveyError, listing, warn
from ..inputs.domains import Domains
from ..inputs.table import Table
from ..replicates.base import Replicates
from ..replicates.clustering import Clustering
from .base import Assessor, Changes, Component, Interval, Statistic
from .model_data import ModelData


class Model:
    """One domain's fit, worked in a basis that is orthonormal under the weights."""

    def __init__(
        self, y: Floats, matrix: Floats, rows: Codes, weights: Floats, logistic: bool
    ) -> None:
        self.y, self.rows, self.logistic, self.terms = y, rows, logistic, matrix.shape[1]
        rooted = matrix * np.sqrt(np.abs(weights[rows]))[:, None]
        self._kept, basis, self._transform = independent_columns(rooted)
        self.basis = matrix[:, self._kept] @ self._transform
        # A coefficient means nothing if its column takes part in a dependence among columns.
        dropped = np.delete(rooted, self._kept, axis=1)
        share = (
            np.abs(self._transform @ (basis.T @ dropped)) * _norms(rooted[:, self._kept])[:, None]
        )
        self._defined = (share <= 1e-7 * _norms(dropped)).all(axis=1)
        self.solution = self.solve(weights[rows], np.zeros(len(self._kept)))

    def _mean(self, linear: Floats) -> Floats:
        return special.expit(linear) if self.logistic else linear

    def _information(self, weights: Floats, fitted: Floats) -> Floats:
        slope = weights * fitted * (1 - fitted) if self.logistic else weights
        return self.basis.T @ (slope[:, None] * self.basis)

    def solve(self, weights: Floats, start: Floats) -> Floats:
        """Take Newton steps. The result is NaN if the fit has no single finite solution."""
        solution = start
        for _ in range(50):
            fitted = self._mean(self.basis @ solution)
            information = self._information(weights, fitted)
            if not np.isfinite(information).all():
                break
            if np.abs(np.linalg.eigvalsh(information)).min(initial=1) < 1e-13:
                break
            step = np.linalg.solve(information, self.basis.T @ (weights * (self.y - fitted)))
            if not self.logistic:
                return solution + step
            reach = np.abs(self.basis @ step).max()
            solution = solution + step * min(1, 8 / max(reach, 1e-300))
            if reach < 1e-9:
                return solution
        return np.full(len(start), np.nan)

    def coefficients(self, solution: Floats) -> Floats:
        """Return from the working basis to the formula's terms, along the last axis."""
        values = np.full((*solution.shape[:-1], self.terms), np.nan)
        values[..., self._kept[self._defined]] = (solution @ self._transform.T)[..., self._defined]
        return values

    def resting_on_one_psu(self, weights: Floats, clustering: Clustering) -> Flags:
        """Mark the coefficients that could not be estimated without some one PSU.

        The fit passes through that PSU's own data in some direction, and leaves no residual there.
        """
        weights = weights[self.rows]
        leverage = weights * np.einsum("ij,ij->i", self.basis, self.basis)
        spread = np.linalg.norm(self._transform, axis=1)
        found = np.zeros(self.terms, dtype=bool)
        for rows in clustering.heavy_psus(self.rows, leverage):
            basis = self.basis[rows]
            values, vectors = np.linalg.eigh(basis.T @ (weights[rows, None] * basis))
            alone = self._transform @ vectors[:, values > 1 - 1e-9]
            found[self._kept] |= np.linalg.norm(alone, axis=1) > 1e-6 * spread
        return found

    def influence(self, weights: Floats, y: Floats, matrix: Floats | None = None) -> Floats:
        """Give rows × terms linearised values, for the model's own rows or for others."""
        basis = self.basis if matrix is None else matrix[:, self._kept] @ self._transform
        if np.isnan(self.solution).any():
            return np.full((len(y), self.terms), np.nan)
        information = self._information(weights[self.rows], self._mean(self.basis @ self.solution))
        scores = basis * (y - self._mean(basis @ self.solution))[:, None]
        return self.coefficients(scores @ np.linalg.inv(information))


def _norms(matrix: Floats) -> Floats:
    return np.linalg.norm(matrix, axis=0)


class Regression(Statistic):
    """A separate fit in each domain."""

    name = "regress"

    def __init__(
        self, weights: Floats, domains: Domains, table: Table, text: str, family: str
    ) -> None:
        super().__init__(weights, domains)
        self._data = data = ModelData(text, table, domains)
        if family == "binomial" and (outside := (data.y < 0) | (data.y > 1)).any():
            raise SurveyError(
                f"family='binomial' needs an outcome from 0 to 1, but {data.variable!r} has "
                f"{listing(np.unique(data.y[outside]))}. Write it as a condition, such as I(y == "
                "2)."
            )
        self._models = {
            domain: Model(
                data.y[rows], data.matrix[rows], data.rows[rows], weights, family == "binomial"
            )
            for domain, rows in enumerate(members(data.codes[data.rows], domains.count))
            if len(rows)
        }
        self.components = [
            Component(data.variable, data.formula.columns, data.codes, {"term": name})
            for name in cast(list[Any], data.names) or [None]
        ]
        self.estimate = self._gather({d: model.solution for d, model in self._models.items()})
        used = np.bincount(data.codes, minlength=domains.count + 1)[:-1] > 0
        if (failed := used & np.isnan(self.estimate).any(axis=0)).any():
            warn(
                f"Some coefficients are NaN in {domains.name(failed)}: their terms are collinear, "
                "a level or the reference level is absent, or they separate the outcome perfectly. "
                "Drop or merge those terms, or choose the reference with C(x, Treatment(level))."
            )

    def _gather(self, solutions: dict[int, Floats]) -> Floats:
        table = np.full((len(self.components), self.domains.count), np.nan)
        for domain, solution in solutions.items():
            table[:, domain] = self._models[domain].coefficients(solution)
        return table

    def resting_on_one_psu(self, clustering: Clustering) -> Flags:
        found = np.zeros(self.estimate.shape, dtype=bool)
        for domain, model in self._models.items():
            found[:, domain] = model.resting_on_one_psu(self.weights, clustering)
        return found

    def parameters(self) -> Floats:
        counts = np.ones(self.domains.count)
        counts[list(self._models)] = [len(model.solution) for model in self._models.values()]
        return counts

    @cached_property
    def _in_own_domain(self) -> Floats:
        values = np.zeros((len(self.components), len(self.weights)))
        for model in self._models.values():
            values[:, model.rows] = model.influence(self.weights, model.y).T
        return values

    def extends(self) -> bool:
        return self._data.everywhere is not None

    def influence(self, component: int, at: Codes | int) -> Floats:
        if not isinstance(at, int):
            return self._in_own_domain[component]
        values = np.zeros(len(self.weights))
        if at in self._models and self._data.everywhere is not None:
            rows, y, matrix = self._data.everywhere
            values[rows] = self._models[at].influence(self.weights, y, matrix)[:, component]
        return values

    def changes(self, replicates: Replicates) -> Changes:
        def fit(weights: Floats) -> Floats:
            models = self._models.items()
            return self._gather({d: m.solve(weights[m.rows], m.solution) for d, m in models})

        return self.refit(replicates, fit)

    def interval(self, assessor: Assessor) -> Interval:
        found = super().interval(assessor)
        return replace(found, extra={"p_value": found.errors.p_value(self.estimate)})
