"""Nonresponse adjustment: in each class, the respondents take on the nonrespondents' weight.

With x the measure, or 1, a respondent's weight is multiplied by

    a = Σ w x / Σ_respondents w x.

For x = 1 this is the reweighted estimator, (4) of Stukel and Kott. The linearised value of each
sampled row is R̂ x + (responded) a (y − R̂ x), where R̂ is the respondents' ratio of y to x.

Where a unit has several rows, the sums may count rows or units. `UnitRows` serves that choice.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, get_args

import numpy as np
from scipy import special

from ..aliases import Per
from ..arrays import SLIGHT, Codes, Flags, Floats, diagonal, divide, is_constant
from ..errors import SurveyError, choice, warn
from ..inputs.columns import Labels
from ..inputs.conditions import Condition
from ..inputs.table import Table, is_expression
from .chain import Derivative, IncomingWeights, Solution, WeightingStep

_HARDLY_ANY, _MOST, _NEARLY_ALL = 0.05, 0.8, 0.9  # shares of the units, in `usual_choice`
# With fewer rows per unit on average, miscounted totals look like ordinary undercoverage.
_SEVERAL_ROWS = 1.4
_ABOUT = 0.2  # the relative gap within which a step's factor matches 1 / (rows per unit)


class Response(WeightingStep):
    """A step after which only the respondents have weight."""

    responded: Flags
    labels: Labels  # the classes


class Nonresponse(Response):
    """The weighting-class adjustment. Its parameters are the factors a of the classes.

    Each class has two cells: its nonrespondents, and then its respondents.
    """

    remedy = "Merge each such class with a similar one."

    def __init__(
        self, title: str, classes: Labels, responded: Flags, measure: Floats | None
    ) -> None:
        self.title, self.labels, self.responded, self.measure = title, classes, responded, measure
        self.cell, self.cells = 2 * classes.codes + responded, 2 * classes.count
        self.kept = None if responded.all() else responded

    def classes(self) -> list[tuple[str, Labels]]:
        codes = self.labels.codes
        adjusted = np.bincount(codes, ~self.responded)[codes] > 0
        return [
            ("class", Labels(np.where(self.responded & adjusted, codes, -1), self.labels.levels))
        ]

    def solve(self, incoming: IncomingWeights) -> Solution:
        totals = incoming.totals()
        nonrespondents, respondents = totals[:, 0::2], totals[:, 1::2]
        # A class that a replicate removes altogether has nothing left to represent.
        factors = np.where(nonrespondents == 0, 1, 1 + divide(nonrespondents, respondents))
        empty = np.flatnonzero(np.isnan(factors).any(axis=0))
        lack = "no respondent" if self.measure is None else "no respondent with any of the measure"
        return Solution(
            factors, [f"class {self.labels.names([each])} has {lack}" for each in empty]
        )

    def factors(self, parameters: Floats, incoming: IncomingWeights) -> Floats:
        factors = np.zeros((len(parameters), self.cells))
        factors[:, 1::2] = parameters
        return factors

    def derivative(self, before: Floats, after: Floats, parameters: Floats) -> Derivative:
        return Derivative(
            cell=self.labels.codes,
            matrix=diagonal(np.ones(self.labels.count)),
            slope=self.responded.astype(float),
            share=self.measured(after - before),
        )


@dataclass(frozen=True, eq=False)
class UnitRows:
    """The rows of units that may have several, such as the jobs of an establishment.

    A weighting step may count each row, or count each unit once.
    """

    unit: Codes  # of each row
    weights: Floats  # of the rows, before any step
    unit_weights: Floats | None = None  # of each row's unit, where that is known apart from these
    size: Floats | None = None  # of each row's unit, in a survey of establishments

    @cached_property
    def _rows(self) -> Codes:
        return np.bincount(self.unit)

    @cached_property
    def share(self) -> Floats:
        """The factors that make the weights of a unit's rows add up to the unit's own weight."""
        if self.unit_weights is None:
            return 1 / self._rows[self.unit]
        return self.unit_weights / np.bincount(self.unit, self.weights)[self.unit]

    def has_one_value(self, measure: Floats | None) -> bool:
        """Tell whether the measure is the same in all the rows of each unit."""
        return measure is None or is_constant(measure, self.unit, len(self._rows))

    def usual_choice(self, responded: Flags, measure: Floats | None) -> str:
        """Give "unit" or "row" for a call without `per=`.

        The cut-offs exist only so that such calls keep their results.
        """
        by_unit = self._lack_rows(responded) and self._is_whole_units(measure, responded)
        return "unit" if by_unit else "row"

    def _lack_rows(self, responded: Flags) -> bool:
        """Tell whether the units that did not respond have only a row or so to stand for them."""
        answers = np.bincount(self.unit, responded)
        nonrespondent_rows, respondent_rows = (
            self._rows[(answers == 0) & (self._rows > 0)],
            self._rows[answers > 0],
        )
        if not len(nonrespondent_rows):
            return False
        few = np.quantile(nonrespondent_rows, _MOST, method="lower")
        if (
            np.mean(nonrespondent_rows == few) < _MOST
            or (as_short := np.mean(respondent_rows <= few)) > _NEARLY_ALL
        ):
            return False
        if as_short < _HARDLY_ANY:
            return True
        # Where single rows drop out, the units that lose all of theirs are the short ones anyway.
        if (answers[answers > 0] < respondent_rows).any() or self.size is None:
            return False
        # An establishment seldom has one job, so it is enough that chance is the less likely cause.
        return bool(
            special.bdtrc(np.sum(nonrespondent_rows <= few) - 1, len(nonrespondent_rows), as_short)
            < 0.5
        )

    def _is_whole_units(self, measure: Floats | None, responded: Flags) -> bool:
        """Tell whether a measure is the whole unit's in each row, and not the row's part of it."""
        if measure is None:
            return True
        relative = measure if self.size is None else measure / self.size
        of_nonrespondents, of_respondents = (
            np.median(relative[rows]) for rows in (~responded, responded)
        )
        rows = [np.median(self._rows[self.unit[each]]) for each in (responded, ~responded)]
        return bool(of_nonrespondents <= of_respondents * np.sqrt(rows[0] / rows[1]))

    def warn_if_counted_by_row(self, factor: float) -> bool:
        """Warn if totals that count units seem to have been met by adding up rows.

        The sign of that mistake is an overall `factor` near 1 / (rows per unit). Returns whether
        the warning was given.
        """
        rows = self.weights.sum() / (self.weights @ self.share)
        miscounted = bool(rows > _SEVERAL_ROWS and abs(factor * rows - 1) < _ABOUT)
        if miscounted:
            warn(
                f"These totals divide the weights by {1 / factor:.1f}, about the number of a "
                "unit's rows. They seem to count each unit once, but the sample is added up over "
                "its rows. Share the unit's amount among its rows, and benchmark that column."
            )
        return miscounted


def read_responded(table: Table, responded: Any) -> Flags:
    """Read the response indicator from a binary column, or any condition that `where` takes."""
    if responded in table or not (
        isinstance(responded, str)
        or callable(responded)
        or is_expression(responded)
        or np.ndim(responded)
    ):
        return table.flags(responded)
    if isinstance(responded, str) and responded.isidentifier():
        raise table.absent(responded)
    return Condition.read(responded, table).mask


def read_classes(table: Table, by: Any, responded: Flags) -> Labels:
    """Read the adjustment classes, each of which must have a respondent."""
    classes = table.strata(by)
    if (empty := np.bincount(classes.codes, responded) == 0).any():
        raise SurveyError(
            f"Class {classes.names(empty)} of adjust_nonresponse() has no respondent. Merge it "
            "with a similar class."
        )
    return classes


def counted_per(per: Any, units: UnitRows | None, amounts: Floats | None) -> Floats | None:
    """Give each row's measure x. With per="unit", a unit's rows share the unit's measure."""
    if per is None or choice("per", per, get_args(Per)) == "row":
        return amounts
    if units is None:
        raise SurveyError("A design without unit= cannot use per='unit'. Declare its unit=.")
    if not units.has_one_value(amounts):
        raise SurveyError(
            "per='unit' counts each unit's measure once, but it varies between a unit's rows. Give "
            "it the unit's own value in each, or add it up with per='row'."
        )
    return units.share if amounts is None else units.share * amounts


def unnamed_choice(
    units: UnitRows, classes: Labels, responded: Flags, amounts: Floats | None, by_model: bool
) -> str:
    """Choose `per` for a call that omits it, and warn if the choice changes the weights."""
    if not units.has_one_value(amounts):  # it can only be added up over the rows
        return "row"
    by_row = units.weights * (1 if amounts is None else amounts)
    rates = [
        divide(np.bincount(classes.codes, each * responded), np.bincount(classes.codes, each))
        for each in (by_row, by_row * units.share)
    ]
    chosen = "row" if by_model else units.usual_choice(responded, amounts)
    if not np.allclose(rates[0], rates[1], rtol=SLIGHT, equal_nan=True):
        warn(
            "Units have different numbers of rows, so counting units and counting rows give "
            f"different weights. adjust_nonresponse() has taken per={chosen!r}. Say which you "
            "mean: per='unit' if a unit that did not respond lists only some of its rows, and "
            "per='row' if every row that was due is listed."
        )
    return chosen
