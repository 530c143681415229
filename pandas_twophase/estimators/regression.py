"""Linear and logistic regression by weighted estimating equations.

The linearised values are those of Binder, D. A. (1983). On the variances of asymptotically normal
estimators from complex surveys. International Statistical Review, 51.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from ..arrays import Codes, Flags, Floats, independent_columns, members
from ..errors import SurveyError, listing, warn
from ..inputs.domains import Domains
from ..inputs.formula import Formula, Operands, take
from ..inputs.table import Table
from ..inputs.terms import Terms
from ..replicates.base import Replicates
from ..replicates.clustering import Clustering
from .base import Assessor, Changes, Component, Interval, Statistic


class Unfit(SurveyError):
    """The formula's terms cannot be built on one domain's rows."""


class Model:
    """One domain's fit, worked in a basis that is orthonormal under the weights."""

    def __init__(
        self, left: Terms, operands: Operands, rows: Codes, weights: Floats, logistic: bool
    ) -> None:
        self.rows, self.logistic, self._left = rows, logistic, left
        operands = take(operands, rows)
        try:
            self._right = Terms(left.formula, operands, "sample")
            self._right.on_probe()
        except SurveyError as error:
            raise Unfit(*error.args) from error
        self.names = self._right.names
        self.y, matrix = self.evaluate(operands, len(rows))
        rooted = matrix * np.sqrt(weights[rows])[:, None]
        self._kept, basis, self._transform = independent_columns(rooted)
        self.basis = matrix[:, self._kept] @ self._transform
        # A coefficient means nothing if its column takes part in a dependence among columns.
        dropped = np.delete(rooted, self._kept, axis=1)
        share = (
            np.abs(self._transform @ (basis.T @ dropped)) * _norms(rooted[:, self._kept])[:, None]
        )
        self._defined = (share <= 1e-7 * _norms(dropped)).all(axis=1)
        self.solution = self.solve(weights[rows], np.zeros(len(self._kept)))

    def evaluate(self, operands: Operands, rows: int) -> tuple[Floats, Floats]:
        outcome = self._left.evaluate(operands, rows, "sample")
        coded = [state["levels"] for state in self._left.state.values() if state["levels"]]
        if outcome.shape[1] != (2 if coded else 1):
            raise SurveyError(
                "The outcome must be one column of numbers, or have exactly two levels, but it "
                f"gives {listing(self._left.names)}. Write it as a condition, such as I(y == 'a')."
            )
        y = outcome[:, -1]
        if self.logistic and ((y < 0) | (y > 1)).any():
            raise SurveyError(
                f"family='binomial' needs an outcome from 0 to 1, but {self._left.names[-1]!r} has "
                f"{listing(np.unique(y[(y < 0) | (y > 1)]))}. Write it as a condition, such as "
                "I(y == 2)."
            )
        return y, self._right.evaluate(operands, rows, "sample")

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
        values = np.full((*solution.shape[:-1], len(self.names)), np.nan)
        values[..., self._kept[self._defined]] = (solution @ self._transform.T)[..., self._defined]
        return values

    def resting_on_one_psu(self, weights: Floats, clustering: Clustering) -> Flags:
        """Mark the coefficients that could not be estimated without some one PSU.

        The fit passes through that PSU's own data in some direction, and leaves no residual there.
        """
        weights = weights[self.rows]
        leverage = weights * np.einsum("ij,ij->i", self.basis, self.basis)
        spread = np.linalg.norm(self._transform, axis=1)
        found = np.zeros(len(self.names), dtype=bool)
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
            return np.full((len(y), len(self.names)), np.nan)
        information = self._information(weights[self.rows], self._mean(self.basis @ self.solution))
        scores = basis * (y - self._mean(basis @ self.solution))[:, None]
        return self.coefficients(scores @ np.linalg.inv(information))


def _norms(matrix: Floats) -> Floats:
    return np.linalg.norm(matrix, axis=0)


class Regression(Statistic):
    """A separate model in each domain."""

    def __init__(
        self, weights: Floats, domains: Domains, table: Table, text: str, family: str
    ) -> None:
        super().__init__(weights, domains)
        self.name = "regress"
        formula = Formula(text, table)
        if not formula.has_outcome:
            raise SurveyError(f"The formula {text!r} has no outcome. Write it as 'y ~ x'.")
        self._operands, self._complete = formula.operands(table)
        codes = domains.without(None if self._complete.all() else ~self._complete)
        self._models: dict[int, Model] = {}
        refused: dict[int, SurveyError] = {}
        used = np.flatnonzero(codes < domains.count)
        if len(used):  # an outcome's two levels are the same in every domain
            left = Terms(formula, take(self._operands, used), "sample", outcome=True)
        for domain, rows in enumerate(members(codes, domains.count)):
            try:
                if len(rows):
                    self._models[domain] = Model(
                        left, self._operands, rows, weights, family == "binomial"
                    )
            except Unfit as error:
                refused[domain] = error
        if refused and not self._models:
            raise SurveyError(*next(iter(refused.values())).args)
        if refused:
            warn(f"No model was fitted in {domains.name(list(refused))}. {refused[min(refused)]}")
        names: list[Any] = list(
            dict.fromkeys(n for model in self._models.values() for n in model.names)
        )
        self._places = {d: [names.index(n) for n in m.names] for d, m in self._models.items()}
        variable = text.partition("~")[0].strip()
        self.components = [
            Component(variable, formula.columns, codes, {"term": name}) for name in names or [None]
        ]
        self.estimate = self._gather({d: model.solution for d, model in self._models.items()})
        self._report()

    def _gather(self, solutions: dict[int, Floats]) -> Floats:
        table = np.full((len(self.components), self.domains.count), np.nan)
        for domain, solution in solutions.items():
            table[self._places[domain], domain] = self._models[domain].coefficients(solution)
        return table

    def _report(self) -> None:
        failed = [d for d, at in self._places.items() if np.isnan(self.estimate[at, d]).any()]
        if failed:
            warn(
                f"Some coefficients are NaN in {self.domains.name(failed)}: their terms are "
                "collinear, or they separate the outcome perfectly. Drop or merge those terms."
            )
        partial = [d for d, at in self._places.items() if len(at) < len(self.components)]
        if partial:
            warn(
                f"Some levels of a categorical term are absent from {self.domains.name(partial)}, "
                "so its reference level may differ there. Fix it with C(x, Treatment(level))."
            )

    def resting_on_one_psu(self, clustering: Clustering) -> Flags:
        found = np.zeros(self.estimate.shape, dtype=bool)
        for domain, model in self._models.items():
            found[self._places[domain], domain] = model.resting_on_one_psu(self.weights, clustering)
        return found

    def parameters(self) -> Floats:
        counts = np.ones(self.domains.count)
        counts[list(self._models)] = [len(model.solution) for model in self._models.values()]
        return counts

    @cached_property
    def _own(self) -> Floats:
        values = np.zeros((len(self.components), len(self.weights)))
        for domain, model in self._models.items():
            influence = model.influence(self.weights, model.y)
            values[np.array(self._places[domain])[:, None], model.rows] = influence.T
        return values

    def _everywhere(self, model: Model) -> tuple[Floats, Floats]:
        rows = np.flatnonzero(self._complete)
        return model.evaluate(take(self._operands, rows), len(rows))

    @cached_property
    def _extends(self) -> bool:
        try:
            for model in self._models.values():
                self._everywhere(model)
        except SurveyError:  # a level or a value outside the domain that its model cannot take
            return False
        return True

    def extends(self) -> bool:
        return self._extends

    def influence(self, component: int, at: Codes | int) -> Floats:
        if not isinstance(at, int):
            return self._own[component]
        values = np.zeros(len(self.weights))
        if component in self._places.get(at, []):
            model = self._models[at]
            influence = model.influence(self.weights, *self._everywhere(model))
            values[self._complete] = influence[:, self._places[at].index(component)]
        return values

    def changes(self, replicates: Replicates) -> Changes:
        def fit(weights: Floats) -> Floats:
            models = self._models.items()
            return self._gather({d: m.solve(weights[m.rows], m.solution) for d, m in models})

        return self.refit(replicates, fit)

    def interval(self, assessor: Assessor) -> Interval:
        found = super().interval(assessor)
        return replace(found, extra={"p_value": found.errors.p_value(self.estimate)})
