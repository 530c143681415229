"""Nonresponse: in each class, the respondents take on the weight of the others.

With x the measure, or 1, a respondent's weight is multiplied by

    a = Σ w x / Σ_respondents w x.

For x = 1 this is the reweighted estimator, (4) of Stukel and Kott. The linearised value of each
sampled row is R̂ x + (responded) a (y − R̂ x), where R̂ is the respondents' ratio of y to x.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ..arrays import Flags, Floats, diagonal, divide
from ..errors import SurveyError
from ..inputs.labels import Labels
from ..inputs.table import Table
from .step import Derivative, Incoming, Solution, Step, describe_call
from .unit_rows import UnitRows


class Nonresponse(Step):
    """Each class has two cells: its nonrespondents, and then its respondents."""

    remedy = "Merge each such class with a similar one."

    def __init__(
        self, title: str, classes: Labels, responded: Flags, measure: Floats | None
    ) -> None:
        self.title, self.classes, self.responded, self.measure = title, classes, responded, measure
        self.cell, self.cells = 2 * classes.codes + responded, 2 * classes.count
        self.kept = None if responded.all() else responded

    def solve(self, incoming: Incoming) -> Solution:
        totals = incoming.totals()
        others, respondents = totals[:, 0::2], totals[:, 1::2]
        # A class that a replicate removes altogether has nothing left to represent.
        factors = np.where(others == 0, 1, 1 + divide(others, respondents))
        empty = np.flatnonzero(np.isnan(factors).any(axis=0))
        lack = "no respondent" if self.measure is None else "no respondent with any of the measure"
        return Solution(
            factors, [f"class {self.classes.names([each])} has {lack}" for each in empty]
        )

    def factors(self, parameters: Floats, incoming: Incoming) -> Floats:
        factors = np.zeros((len(parameters), self.cells))
        factors[:, 1::2] = parameters
        return factors

    def derivative(self, before: Floats, after: Floats, parameters: Floats) -> Derivative:
        return Derivative(
            cell=self.classes.codes,
            matrix=diagonal(np.ones(self.classes.count)),
            slope=self.responded.astype(float),
            share=self.measured(after - before),
        )


def read_nonresponse(
    table: Table, *, responded: Any, by: Any, measure: Any, units: UnitRows | None
) -> Nonresponse:
    flags, classes = table.flags(responded), table.strata(by)
    amounts = None if measure is None else table.amounts(measure)
    if (empty := np.bincount(classes.codes, flags) == 0).any():
        raise SurveyError(
            f"Class {classes.names(empty)} of adjust_nonresponse() has no respondent. Merge it "
            "with a similar class."
        )
    if (
        units is not None
        and units.lack_rows(flags, advise=measure is None)
        and units.describes(amounts, flags)
    ):
        # A unit that gave no answer listed no jobs. So every unit counts once, whatever its rows.
        amounts = units.share if amounts is None else units.share * amounts
    title = describe_call("adjust_nonresponse", responded, by=by, measure=measure)
    return Nonresponse(title, classes, flags, amounts)
