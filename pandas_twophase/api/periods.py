"""The periods of a continuing survey, each with its own design."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd

from ..aliases import (
    By,
    ColumnName,
    Columns,
    ContrastKind,
    DegreesOfFreedom,
    Margins,
    Methods,
    Named,
    Versus,
    Where,
)
from ..core.analyses import Derivation
from ..core.changes import SharedUnits
from ..core.periods import PeriodsAnalyser, in_each_period
from ..core.requests import check_contrast, read_requests
from ..errors import SurveyError, explains_unknown_arguments, listing, require
from ..variance.estimator import LEVEL, InferenceOptions
from .grouped import EstimatingMethods, Grouped, Selection, checked_groups
from .several_designs import D, SeveralDesigns
from .steps import DesignSteps


class _OverTime(SeveralDesigns[D], EstimatingMethods):
    """The estimating methods of several periods, which give levels or changes."""

    _plural = "Periods"
    _name: Any
    _periods: tuple[Any, ...]
    _units: SharedUnits

    def _analyser(self) -> PeriodsAnalyser:
        states = {p: each._state for p, each in zip(self._periods, self._designs, strict=True)}
        return PeriodsAnalyser(self._name, states, self._units)

    def _in_each(self, step: Callable[[D], D]) -> list[D]:
        return in_each_period(self._periods, self._designs, step)

    @explains_unknown_arguments
    def derive(  # type: ignore[override]
        self,
        f: Callable[..., float],
        /,
        *,
        by: By = None,
        where: Where = None,
        method: Methods = None,
        level: float = LEVEL,
        df: DegreesOfFreedom = None,
        formula: str | None = None,
        margins: Margins = False,
        versus: Versus = None,
        contrast: ContrastKind = "difference",
        **named: Named,
    ) -> pd.DataFrame:
        """Estimate a smooth function of named estimates in each period, or its change.

        The arguments are those of `Design.derive`. `versus` names a period, or is "previous", and
        `contrast` says whether the change is a difference or a ratio.
        """
        check_contrast(contrast, versus)
        if isinstance(versus, Mapping) and list(versus) != [self._name]:
            raise SurveyError("derive() compares only periods. Give versus= one, or 'previous'.")
        options = InferenceOptions(level=level, df=df, method=method, formula=formula)
        analysis = Derivation(
            read_requests("derive", named), self._domains(by, where, margins), options, f
        )
        return self._analyser().estimates(analysis, versus, contrast).to_frame()


class Periods(_OverTime[D]):
    """The periods of a continuing survey, which give levels, changes and indexes.

    It has a design's estimating methods, with the same arguments. Each result starts with the
    period. With ``versus=``, which names a period or is "previous", a result is the change within
    each group, and ``contrast="ratio"`` makes that an index.

    Each period's variance v comes from its own design. The PSUs and units that two periods share
    give the correlation ρ of their errors, and a difference has the variance
    v₁ + v₂ − 2 ρ √(v₁ v₂). Each phase of the two-phase PPS design has its own ρ.

    Parameters
    ----------
    designs : mapping
        From each period, in the order of time, to its design. Each has its own frame, weights and
        weighting steps, and all are of one kind.
    unit : column name or list
        The id that a unit keeps from one period to the next.
    name : str, default "period"
        The name of the results' first column.
    frames : mapping, optional
        From each period to its frame, or to any table of the ids in it. These tell births and
        deaths from rotation. Without them both count as rotation, which overstates the se of a
        change where the sampling fractions are large.

    See Also
    --------
    SurveyAccessor.draw : Draw overlapping samples, with ``prn=`` and ``rotate=``.

    References
    ----------
    Berger, Y. G. and Priam, R. (2016). A simple variance estimator of change for rotating repeated
    surveys: an application to the European Union Statistics on Income and Living Conditions
    household surveys. Journal of the Royal Statistical Society, A, 179.

    Examples
    --------
    >>> import pandas as pd
    >>> import pandas_twophase as tp
    >>> first = pd.DataFrame({"firm": [1, 2, 3, 4], "pay": [20, 30, 50, 60]})
    >>> second = pd.DataFrame({"firm": [2, 3, 4, 5], "pay": [33, 55, 66, 22]})
    >>> years = tp.Periods({2024: first.survey(), 2025: second.survey()}, unit="firm")
    >>> years.mean("pay", versus=2024, contrast="ratio")["estimate"].round(2).item()
    1.1
    """

    def __init__(
        self,
        designs: Mapping[Any, D],
        unit: Columns | None = None,
        name: ColumnName = "period",
        frames: Mapping[Any, pd.DataFrame] | None = None,
    ) -> None:
        given = dict(designs) if isinstance(designs, Mapping) else {}
        if len(given) < 2 or not all(isinstance(each, DesignSteps) for each in given.values()):
            raise SurveyError(
                "Periods takes a mapping of two or more periods to their designs, as in "
                "Periods({2024: first.survey(...), 2025: second.survey(...)}, unit='firm')."
            )
        require("Periods, which finds the units that its samples share,", unit=unit)
        kinds = {period: _kind_of(each) for period, each in given.items()}
        if len(set(kinds.values())) > 1:
            described = "; ".join(f"{period!r} is {kind}" for period, kind in kinds.items())
            raise SurveyError(
                f"The periods have different kinds of design: {described}. Declare each alike."
            )
        self._name, self._periods, self._designs = name, tuple(given), tuple(given.values())
        self._units = SharedUnits({p: each._state for p, each in given.items()}, unit, frames)

    @property
    def designs(self) -> dict[Any, D]:
        """Each period's own design."""
        return dict(zip(self._periods, self._designs, strict=True))

    def groupby(self, by: By, margins: Margins = False, **options: bool) -> GroupedPeriods[D]:
        """Choose groups for the estimates that follow, within each period."""
        return GroupedPeriods(self, checked_groups(self._designs[0]._state, by, options), margins)

    def __repr__(self) -> str:
        periods = listing(self._periods, most=12)
        return (
            f"{len(self._periods)} periods, {periods}, of which the last is\n{self._designs[-1]!r}"
        )


class GroupedPeriods(Grouped, _OverTime[D]):
    """What `Periods.groupby` returns. It has every estimating method, with `by` already given."""

    def __init__(self, periods: Periods[D], by: Any, margins: Any) -> None:
        self._name, self._periods, self._designs = periods._name, periods._periods, periods._designs
        self._units, self._by, self._margins = periods._units, by, margins

    def __getitem__(self, columns: Columns) -> Selection:
        table = self._designs[0]._state.table
        for name in table.names(columns):
            table.check(name)
        return Selection(self, columns)

    def __repr__(self) -> str:
        return f"{len(self._periods)} periods, grouped by {self._by!r}"


def _kind_of(design: DesignSteps) -> str:
    """Describe what two periods must have in common for their samples to be matched."""
    sampling = design._state.sampling_design
    return f"a {sampling.title[0].lower()}{sampling.title[1:]} of {sampling.psu_noun}s"
