"""Nonresponse adjustment: in each class, the respondents take on the nonrespondents' weight.

With x the measure, or 1, a respondent's weight is multiplied by

    a = Σ w x / Σ_respondents w x.

For x = 1 this is the reweighted estimator, (4) of Stukel and Kott. The linearised value of each
sampled row is R̂ x + (responded) a (y − R̂ x), where R̂ is the respondents' ratio of y to x.

Where a unit has several rows, the sums may count rows or units. `UnitRows` serves that choice.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, get_args

import numpy as np
from scipy import special

from ..aliases import Per
from ..arrays import (
    SLIGHT,
    Codes,
    Flags,
    Floats,
    compress,
    cross,
    diagonal,
    divide,
    is_constant,
    per_group,
    scatter,
)
from ..errors import SurveyError, choice, warn
from ..inputs.columns import Labels
from ..inputs.conditions import Condition
from ..inputs.table import Table, is_expression
from ..psus.strata import LaterStage, ResponseLevel
from .chain import AppliedStep, Derivative, IncomingWeights, Solution, WeightingChain, WeightingStep

_HARDLY_ANY, _MOST, _NEARLY_ALL = 0.05, 0.8, 0.9  # shares of the units, in `usual_choice`
_TOGETHER = 0.25  # of the nonresponse, which whole groups must hold to count as acting together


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


@dataclass(frozen=True, eq=False)
class ResponseStage:
    """The variance that nonresponse adds where a method has a finite population correction.

    Whether a unit responds is a further stage of sampling, with no finite population of its own. A
    method sees its variance only in the proportion 1 − f that it applies to the units, and misses

        Σ_respondents f (1 − 1 / a) r²,    where r = w a (y − R̂ x).

    With f = 1 / w, that is Σ w a (a − 1)(y − R̂ x)². Rows that respond together are summed first.

    A stage is the response at one level of the sample, such as the units.
    """

    place: int  # the position of the nonresponse step in the chain
    applied: AppliedStep
    # Each row's respondent, which may be a whole PSU or unit. Other rows share one last group.
    group: Codes
    coefficient: Floats  # f (1 − 1 / a) of each respondent, and a zero for that last group
    factor: Floats  # each row's a at this level


def response_stages(
    chain: WeightingChain, levels: Callable[[], list[ResponseLevel]], order: Callable[[], Codes]
) -> list[ResponseStage]:
    """List a stage for each nonresponse step and level at which the method misses variance.

    `levels()` runs from the coarsest level to single rows. `order()` ranks the rows.
    """
    stages = []
    earlier = np.ones(len(chain.start))  # an earlier adjustment lowers the chance of being asked
    for place, applied in enumerate(chain.steps):
        step = applied.step
        if not isinstance(step, Response) or step.kept is None:
            continue
        for level, factor in _own_factors(applied, list(_by_level(applied, step, levels()))):
            missed = level.missed / earlier * (1 - 1 / factor)
            earlier = earlier * factor
            if (rows := np.flatnonzero(missed > 0)).size:
                codes = order() if level.codes is None else level.codes
                group, used = compress(codes[rows], int(codes.max()) + 1)
                coefficient = np.bincount(group, missed[rows]) / np.bincount(group)
                group = scatter(group, rows, len(missed), len(used))
                stages.append(
                    ResponseStage(place, applied, group, np.append(coefficient, 0), factor)
                )
    return stages


def _own_factors(
    applied: AppliedStep, found: list[tuple[ResponseLevel, Floats]]
) -> list[tuple[ResponseLevel, Floats]]:
    """Split each row's factor among the levels, in the proportions of its class's log factors.

    A row's factor differs from its class's only under a response model.
    """
    own = np.maximum(divide(applied.after, applied.before, 1), 1)
    whole = np.log(np.prod([factor for _, factor in found], axis=0))
    return [(level, own ** divide(np.log(factor), whole, 0)) for level, factor in found]


def _by_level(
    applied: AppliedStep, step: Response, levels: list[ResponseLevel]
) -> Iterator[tuple[ResponseLevel, Floats]]:
    """Split a step's factor among the levels at which rows were lost, coarsest first.

    One response indicator may cover both whole units and single rows of the units that responded.
    """
    responded, classes = step.responded, step.labels.codes
    amounts = step.measured(applied.on_own_rows(applied.before))
    asked = np.ones(len(responded), dtype=bool)
    for level in _also_within_classes(levels, applied, step):
        remaining = responded
        if level.codes is not None:
            codes = applied.on_own_rows(level.codes)
            remaining = asked & (np.bincount(codes, responded)[codes] > 0)
            together = asked & ~remaining & (np.bincount(codes)[codes] > 1)
            lost = asked & ~responded
            if (remaining != responded).any() and together.sum() < _TOGETHER * lost.sum():
                continue
        before, after = (np.bincount(classes, amounts * rows) for rows in (asked, remaining))
        factor = np.where(responded, np.maximum(divide(before, after, 1), 1)[classes], 1)
        yield level, scatter(factor, applied.rows, len(applied.before), 1)
        if (asked := remaining).sum() == responded.sum():
            return


def _also_within_classes(
    levels: list[ResponseLevel], applied: AppliedStep, step: Response
) -> Iterator[ResponseLevel]:
    """Yield each level, and then that level crossed with the adjustment classes.

    A unit may respond in one class, such as a year, and not in another.
    """
    for level in levels:
        yield level
        if level.codes is not None:
            count, classes = int(level.codes.max()) + 1, applied.on_all_rows(step.labels.codes)
            codes = cross(level.codes, count, classes, step.labels.count)[0]
            yield ResponseLevel(codes, level.missed)


def given_response(sampling: LaterStage, responses: list[ResponseStage]) -> LaterStage:
    """Reduce a later stage's variance by the part that the response stages already carry.

    Where whole PSUs or units respond, the response term holds the share 1 − 1 / a of the variance
    within them, so the later stage keeps only 1 / a.
    """
    strata = sampling.strata
    parent, missed = strata.stratum[strata.psu], 1 - strata.fraction
    for stage in responses:
        rows = np.flatnonzero(stage.factor > 1)
        if is_constant(stage.group[rows], parent[rows], strata.count):
            missed = missed / per_group(stage.factor[rows], parent[rows], strata.count, 1)
    return replace(sampling, strata=replace(strata, fraction=1 - missed))
