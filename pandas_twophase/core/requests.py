"""The statistics by name, as a design's methods and `agg` both ask for them."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, cast, get_args

from ..aliases import ContrastKind, QuantileInterval
from ..arrays import Floats
from ..errors import SurveyError, choice, listing, require
from ..inputs.domains import Domains, read_domains
from ..inputs.table import Table, as_list
from ..models.survival import Survival
from ..statistics.contrasts import standardized
from ..statistics.inequality import Gini, IncomeShare
from ..statistics.moments import Moments
from ..statistics.outcomes import pairs_of, read_outcomes, read_weighted_by, variable_names
from ..statistics.poverty import SHARE, Poverty
from ..statistics.proportions import Proportion
from ..statistics.quantiles import Quantile, read_shares
from ..statistics.ratios import Mean, total_or_ratio
from ..statistics.statistic import Statistic
from ..statistics.totals import Count, Total


class Statistics:
    """Each method builds a statistic on some domains, from a column and its own arguments."""

    def __init__(self, table: Table, weights: Floats, domains: Domains) -> None:
        self._table, self._weights, self._domains = table, weights, domains
        self._grouped_by = [key.name for key in domains.ranks if key.declared]

    def _standardized(self, build: Callable[[Domains], Statistic], standard: Any) -> Statistic:
        if standard is None:
            return build(self._domains)
        return standardized(build, self._domains, self._table, standard)

    def total(self, y: Any) -> Statistic:
        return Total(self._weights, self._domains, read_outcomes(self._table, y, imputed=True))

    def count(self, y: Any) -> Statistic:
        return Count(self._weights, self._domains, self._table, y)

    def size(self, y: Any) -> Statistic:
        return self.count(None)

    def mean(self, y: Any, weighted_by: Any = None, standardize: Any = None) -> Statistic:
        build = partial(
            Mean, self._weights, outcomes=read_outcomes(self._table, y, weighted_by, imputed=True)
        )
        return self._standardized(build, standardize)

    def ratio(self, y: Any, x: Any = None, standardize: Any = None) -> Statistic:
        if x is None:
            raise SurveyError("ratio() needs a denominator, x. Name one, or use mean().")
        build = partial(total_or_ratio, self._table, self._weights, y=y, x=x)
        return self._standardized(build, standardize)

    def proportion(
        self, y: Any, weighted_by: Any = None, standardize: Any = None, interval: str = "logit"
    ) -> Statistic:
        table = self._table
        columns = [
            (name, [name], table.labels(name, category_order=True))
            for name in variable_names(table, y)
        ]
        build = partial(
            Proportion,
            self._weights,
            columns=columns,
            weighted_by=read_weighted_by(table, weighted_by),
            interval=interval,
            settled=all(name in self._grouped_by for name, _, _ in columns),
        )
        return self._standardized(build, standardize)

    def quantile(
        self, y: Any, q: Any = 0.5, weighted_by: Any = None, interval: Any = None
    ) -> Statistic:
        if interval is not None:
            choice("interval", interval, get_args(QuantileInterval))
        outcomes = read_outcomes(self._table, y, weighted_by)
        return Quantile(
            self._weights, self._domains, outcomes, shares=read_shares(q), interval=interval
        )

    def median(self, y: Any, weighted_by: Any = None, interval: Any = None) -> Statistic:
        return self.quantile(y, 0.5, weighted_by, interval)

    def _spread(self, name: str, y: Any, weighted_by: Any) -> Statistic:
        pairs = [(each, each) for each in read_outcomes(self._table, y, weighted_by)]
        return Moments(name, self._weights, self._domains, pairs)

    def var(self, y: Any, weighted_by: Any = None) -> Statistic:
        return self._spread("var", y, weighted_by)

    def std(self, y: Any, weighted_by: Any = None) -> Statistic:
        return self._spread("std", y, weighted_by)

    def corr(self, y: Any, x: Any = None) -> Statistic:
        require("corr()", x=x)
        pairs = pairs_of(read_outcomes(self._table, y), read_outcomes(self._table, x))
        return Moments("corr", self._weights, self._domains, pairs)

    def gini(self, y: Any, weighted_by: Any = None) -> Statistic:
        return Gini(self._weights, self._domains, read_outcomes(self._table, y, weighted_by))

    def poverty(
        self,
        y: Any,
        line: Any = None,
        share: Any = SHARE,
        power: Any = 0,
        weighted_by: Any = None,
        line_by: Any = None,
    ) -> Statistic:
        outcomes = read_outcomes(self._table, y, weighted_by)
        groups = None if line_by is None else read_domains(self._table, line_by, ())
        return Poverty(
            self._weights,
            self._domains,
            outcomes,
            line=line,
            share=share,
            power=power,
            line_groups=groups,
        )

    def income_share(
        self, y: Any, lower: Any = 0, upper: Any = 1, weighted_by: Any = None
    ) -> Statistic:
        outcomes = read_outcomes(self._table, y, weighted_by)
        return IncomeShare(self._weights, self._domains, outcomes, lower, upper)

    def survival(self, y: Any, event: Any = None, at: Any = None) -> Statistic:
        require("survival()", event=event)
        return Survival(self._table, self._weights, self._domains, time=y, event=event, at=at)

    sum = total


_NAMES = [name for name in vars(Statistics) if not name.startswith("_")]


def check_contrast(contrast: Any, versus: Any) -> None:
    if choice("contrast", contrast, get_args(ContrastKind)) == "ratio" and versus is None:
        raise SurveyError("contrast='ratio' gives ratios to a baseline. Name it in versus=.")


@dataclass(frozen=True, eq=False)
class Request:
    """One statistic that the user asked for, with the arguments that are its own."""

    build: Callable[[Table, Floats, Domains], Statistic]
    where: Any = None
    versus: Any = None
    name: str | None = None
    statistic: str | None = None  # with its arguments, where it was asked for by name
    arguments: dict[str, Any] = field(default_factory=dict)
    contrast: str = "difference"  # how `versus` compares

    def __post_init__(self) -> None:
        check_contrast(self.contrast, self.versus)

    @classmethod
    def of(cls, statistic: Any, column: Any, /, name: str | None = None, **options: Any) -> Request:
        function = getattr(Statistics, choice("statistic", statistic, _NAMES))
        where, versus = options.pop("where", None), options.pop("versus", None)
        contrast = options.pop("contrast", "difference")
        allowed = list(inspect.signature(function).parameters)[2:]
        if unknown := [option for option in options if option not in allowed]:
            raise SurveyError(
                f"The statistic {statistic!r} of {name}= cannot use {listing(unknown)}. It takes "
                f"{listing([*allowed, 'where', 'versus', 'contrast'], most=9)}."
            )
        return cls(
            lambda *data: function(Statistics(*data), column, **options),
            where,
            versus,
            name,
            statistic,
            {"y": column, **options},
            contrast,
        )


def named_by_column(statistics: Any) -> dict[str, Any]:
    if statistics is None:
        return {}
    if not isinstance(statistics, Mapping):
        raise SurveyError(
            f"agg({statistics!r}) does not say of which column. Write agg(pay=('wages', 'mean')), "
            "or agg({'wages': 'mean'})."
        )
    return {f"{y}_{each}": (y, each) for y, given in statistics.items() for each in as_list(given)}


def read_requests(method: str, named: dict[str, Any], versus: Any = None) -> list[Request]:
    """Read named statistics. `versus` and any `contrast=` are for those without their own."""
    example = "pay=('wages', 'mean') or rate=('wages', 'ratio', {'x': 'hours'})"
    shared = {"versus": versus}
    # A statistic may itself be named "contrast", so only text under that name is the option.
    if isinstance(named.get("contrast"), str):
        shared["contrast"] = named["contrast"]
        named = {name: given for name, given in named.items() if name != "contrast"}
    if not named:
        raise SurveyError(f"{method}() needs named statistics, such as {example}.")
    requests = []
    for name, given in named.items():
        if hasattr(given, "aggfunc"):  # pandas' NamedAgg
            given = given.column, given.aggfunc
        match given:
            case tuple([column, statistic]):
                own = {}
            case tuple([column, statistic, {**options}]):
                own = cast(dict[str, Any], options)
            case _:
                raise SurveyError(
                    f"{name}={given!r} must name a column and a statistic, as in {example}."
                )
        if own.get("versus") is None:
            own["versus"] = versus
        requests.append(Request.of(statistic, column, name, **{**shared, **own}))
    return requests
