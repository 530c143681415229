"""Nonresponse by a model: a respondent's weight is divided by its chance of responding.

With r the response indicator, the chance is p = expit(x′ λ), where λ solves Σ w x (r − p) = 0. So
the model is calibration's, with the respondents' own totals as its targets (Kim and Kim 2007).

Kim, J. K. and Kim, J. J. (2007). Nonresponse weighting adjustment using estimated response
probability. Canadian Journal of Statistics, 35.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from ..arrays import Flags, Floats, as_dense, cross, divide, group_sums, independent_columns
from ..errors import SurveyError, listing
from ..inputs.columns import Labels
from ..inputs.formula import Formula
from ..inputs.table import Table
from ..inputs.terms import Terms
from .algebra import symmetric_solver, weighted_products
from .calibration import Calibration, Distance
from .chain import Derivative, IncomingWeights, Targets
from .controls import read_controls
from .nonresponse import Response

# The lowest propensity allowed, as a share of the overall response rate. A respondent at this limit
# weighs as much as fifty typical ones.
_LEAST_CHANCE = 0.02
_CERTAIN = 1 - 1e-7  # a higher propensity suggests separation, where a coefficient diverges


class _Logistic(Distance):
    """The inverse logit in the place of calibration's F, so that F(x′ λ) is the propensity."""

    def factor(self, u: Floats) -> Floats:
        return special.expit(u)

    def slope(self, factor: Floats) -> Floats:
        return factor * (1 - factor)


@dataclass(eq=False, kw_only=True)
class Propensity(Calibration, Response):
    """The adjustment by a logistic response model. Its parameters are the coefficients λ.

    The rows of a cell have the same x and the same response indicator.
    """

    responded: Flags  # the response indicator of each row
    answers: Flags  # the response indicator of each cell

    # There are no bounds, and a diverging coefficient must grow until `check` can detect it.
    least_slope = 0.0
    remedy = "Use fewer terms, or merge sparse levels."

    def __post_init__(self) -> None:
        super().__post_init__()
        self.can_be_negative, self.kept = False, self.responded
        self.labels = Labels(np.zeros(len(self.cell), np.intp), ["all"])

    def chance(self, parameters: Floats) -> Floats:
        """Give the response propensity p of each cell, sets × cells."""
        return self.distance.factor(self.matrix @ parameters.T).T

    def _gaps(self, weights: Floats, wanted: Floats, parameters: Floats) -> Floats:
        # Summing r − p, and not each apart, keeps the digits of a chance that is near 0 or 1.
        return self.matrix.T @ (weights * (self.answers[:, None] - self.chance(parameters.T).T))

    def factors(self, parameters: Floats, incoming: IncomingWeights) -> Floats:
        return divide(self.answers, self.chance(parameters))

    def classes(self) -> list[tuple[str, Labels]]:
        return [
            (kind, replace(labels, codes=np.where(self.responded, labels.codes, -1)))
            for kind, labels in self.classified
        ]

    def derivative(self, before: Floats, after: Floats, parameters: Floats) -> Derivative:
        p, weights = self.chance(parameters)[self.cell], self.measured(before)
        return Derivative(
            self.cell,
            self.matrix,
            slope=(p - 1) * self.responded,
            share=weights * (p - self.responded),
            curvature=weights * p * (1 - p),
            residual=-weights * self.responded,
        )

    def refitting(self, before: Floats, parameters: Floats) -> tuple[Floats, Floats]:
        """Give the matrices A, respondents × p, and B, p × respondents, of a first-order refit.

        If the respondents' weights are multiplied by 1 + s, refitting the model turns s into s − s
        A B.
        """
        derivative = self.derivative(before, before, parameters)
        assert derivative.curvature is not None and derivative.residual is not None
        information = weighted_products(
            self.matrix, group_sums(derivative.curvature, self.cell, self.cells)
        )
        x, rows = as_dense(self.matrix[self.cell[self.responded]]), self.responded
        return derivative.residual[rows, None] * x, symmetric_solver(information)(
            x.T * derivative.slope[rows]
        )

    def check(self, table: Table, weights: Floats, parameters: Floats, columns: list[Any]) -> None:
        """Refuse a fit with propensities near zero, or with separation."""
        p, rate = self.chance(parameters)[self.cell], np.average(self.responded, weights=weights)
        # A large x may make some rows certain too, but then the others still decide every term.
        certain, cells = p > _CERTAIN, np.unique(self.cell[p <= _CERTAIN])
        if certain.any() and len(cells):
            decided = independent_columns(as_dense(self.matrix[cells]))[0]
            certain &= len(decided) < len(self.names)
        for bad, fault in (
            (p < _LEAST_CHANCE * rate, f"a chance of responding near zero, down to {p.min():.2g},"),
            (certain, "no chance of not responding, as it separates them from the rest,"),
        ):
            if bad.any():
                rows = table.where(bad)
                values = "; ".join(f"{c} = {listing(rows.column(c).unique(), 3)}" for c in columns)
                raise SurveyError(
                    f"{self.title} gives {len(rows):,} rows {fault} where {values}. Merge such a "
                    "level with another, use fewer terms, or adjust within classes with by=."
                )


def read_propensity(
    table: Table, weights: Floats, formula: Formula, *, title: str, responded: Flags, measure: Any
) -> Propensity:
    """Build the step of `adjust_nonresponse` from the formula of a response model."""
    if formula.has_outcome:
        raise SurveyError(
            f"formula={formula.text!r} has an outcome. Give only the right-hand side, such as "
            "'C(region) + np.log(size)', since responded= is the outcome."
        )
    terms = Terms.portable(formula, table)
    cell, matrix, classified = read_controls(terms, table, weights)
    cell, line, answers = cross(cell, matrix.shape[0], responded.astype(np.intp), 2)
    return Propensity(
        title=title,
        cell=cell,
        matrix=matrix[line],
        targets=Targets(np.zeros((1, len(terms.names)))),
        names=terms.names,
        distance=_Logistic("logistic"),
        classified=classified,
        measure=measure,
        responded=responded,
        answers=answers == 1,
    )
