"""Imputation by a ratio: a missing y becomes R̂ x, where R̂ = Σ w a y / Σ w a x in its class.

a is 1 for a respondent, and 0 otherwise. The step changes no weight, but R̂ depends on the incoming
weights, so R̂ is redone and linearised as any step's parameters are. Let e = y − R̂ x, and let g be
Σ w x over a domain's imputed rows divided by Σ w x over the respondents. The linearised value of
the domain's total is

    d y* + g a e,    where d marks the domain and y* is y or R̂ x  (Kim and Rao 2009).

With several columns x, each has a step of its own. That step imputes the rows for which its column
is the first that they have, and a is 1 for every respondent that has the column. A respondent may
therefore bear on several ratios, and its terms g a e add up.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ..arrays import Flags, Floats, diagonal, divide
from ..errors import SurveyError, plain
from ..inputs.columns import Labels
from ..inputs.table import Table
from .chain import Derivative, IncomingWeights, Solution, WeightingStep, describe_call


class Imputation(WeightingStep):
    """Ratio imputation from one column x. The cells are classes, and the parameters their R̂."""

    numerator: Floats
    remedy = "Merge each such class with a similar one."

    def __init__(
        self, title: str, name: Any, labels: Labels, *, y: Floats, x: Floats, imputes: Flags
    ) -> None:
        """`y` and `x` are NaN where missing. `imputes` marks the rows that this step imputes."""
        self.title, self.name, self.fills, self.labels = title, name, name, labels
        self.y, self.x, self.imputes = np.nan_to_num(y), np.nan_to_num(x), imputes
        self.cell, self.cells, self.missing = labels.codes, labels.count, np.isnan(y)
        self.donors = ~self.missing & ~np.isnan(x)  # a
        self.measure, self.numerator = np.where(self.donors, x, 0), np.where(self.donors, y, 0)
        # A row whose x is zero is imputed as zero whatever the ratio, and has no ratio of its own.
        self.needed = np.bincount(self.cell, imputes * self.x, self.cells) > 0
        self.has_ratio = self.measure > 0

    def solve(self, incoming: IncomingWeights) -> Solution:
        ratios = divide(incoming.numerators(), incoming.totals())
        ratios[:, ~self.needed] = np.nan_to_num(ratios[:, ~self.needed])
        empty = np.flatnonzero(np.isnan(ratios).any(axis=0))
        lack = "no respondent" if self.x.all() else "no respondent whose x is above zero"
        return Solution(ratios, [f"class {self.labels.names([c])} has {lack}" for c in empty])

    def factors(self, parameters: Floats, incoming: IncomingWeights) -> Floats:
        return np.ones(parameters.shape)

    def classes(self) -> list[tuple[str, Labels]]:
        fitted = self.has_ratio & self.needed[self.cell]
        return [("class", Labels(np.where(fitted, self.cell, -1), self.labels.levels))]

    def residuals(self, ratios: Floats) -> Floats:
        """Give a e, which is y − R̂ x for a respondent and zero for a nonrespondent."""
        return self.numerator - ratios[self.cell] * self.measured(np.ones(len(self.x)))

    def derivative(self, before: Floats, after: Floats, parameters: Floats) -> Derivative:
        return Derivative(
            cell=self.cell,
            matrix=diagonal(np.ones(self.cells)),
            slope=np.zeros(len(before)),
            share=-before * self.residuals(parameters),
            curvature=self.measured(before),
        )


def read_imputation(table: Table, y: Any, *, x: Any, by: Any) -> list[Imputation]:
    """Build the steps of `impute`, one for each column of `x`. Without `x`, a mean is imputed."""
    labels, values = table.strata(by), table.numbers(y)
    names = [None] if x is None else table.names(x)
    sizes = np.ones((1, len(table))) if x is None else _read_sizes(table, names, labels)
    first_known = np.argmax(~np.isnan(sizes), axis=0)
    steps = []
    for place, name in enumerate(names):
        title = describe_call("impute", y, x=name, by=by)
        if len(names) > 1:
            title = f"{describe_call('impute', y, x=names, by=by)} from {plain(name)!r}"
        imputes = np.isnan(values) & (first_known == place)
        steps.append(Imputation(title, y, labels, y=values, x=sizes[place], imputes=imputes))
    # A column from which nothing is imputed needs no step, but one step must mark y as imputed.
    return [step for step in steps if step.imputes.any()] or steps[:1]


def _read_sizes(table: Table, names: list[Any], labels: Labels) -> Floats:
    """Give the columns × rows values of x. Every row must have one, and none may be negative."""
    if not names:
        raise SurveyError("x= is empty. Name a column, or leave x out to impute the class's mean.")
    sizes = np.array([table.numbers(name) for name in names])
    has_none = np.isnan(sizes).all(axis=0)
    for name, column in zip(names, sizes, strict=True):
        # A row that has none of the columns is the fault of the last, on which it falls back.
        if (bad := (column < 0) | (has_none & (name == names[-1]))).any():
            raise SurveyError(
                f"{table.title(name)} is missing or negative in {np.count_nonzero(bad):,} rows "
                f"of class {labels.names(np.unique(labels.codes[bad]))}, so they have no ratio. "
                "Give it zero or more there, or leave x out to impute the class's mean. Where it "
                "is missing, a later column in a list x=[...] can take its place."
            )
    return sizes
