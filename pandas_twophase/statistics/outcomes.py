"""An outcome as the estimators use it: numbers, with zeros and a mask where they are missing.

If some of its values were imputed, they depend on the weights through the imputation's ratios. An
`ImputedColumn` says how.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Codes, Flags, Floats
from ..errors import SurveyError, listing
from ..inputs.columns import is_numeral
from ..inputs.domains import Domains
from ..inputs.table import Table
from ..resources import reserve
from ..weighting.chain import AppliedStep, WeightingChain
from ..weighting.imputation import Imputation


@dataclass(frozen=True, eq=False)
class ImputedColumn:
    """A column, as one step imputes it. Arrays have the rows that have weight after the chain.

    Imputation from several columns takes a step for each, and the last stands for all in a table.
    """

    chain: WeightingChain
    place: int  # of the step

    @property
    def applied(self) -> AppliedStep:
        return self.chain.steps[self.place]

    @property
    def step(self) -> Imputation:
        assert isinstance(self.applied.step, Imputation)
        return self.applied.step

    def kept(self, values: Floats) -> Floats:
        return self.chain.of_kept(self.applied.on_all_rows(values))

    @cached_property
    def classes(self) -> Codes:
        return self.kept(self.step.cell)

    @cached_property
    def missing(self) -> Flags:
        return self.kept(self.step.missing)

    @cached_property
    def imputes(self) -> Flags:
        """Mark those of the missing values that this step imputes."""
        return self.kept(self.step.imputes)

    @cached_property
    def parts(self) -> list[ImputedColumn]:
        """List the same column as each of its steps imputes it, up to this one."""
        earlier = [
            ImputedColumn(self.chain, place)
            for place, applied in enumerate(self.chain.steps[: self.place])
            if isinstance(applied.step, Imputation) and applied.step.name == self.step.name
        ]
        return [*earlier, self]

    @cached_property
    def slope(self) -> Floats:
        """How much each row's value moves with its class's ratio."""
        return np.where(self.imputes, self.kept(self.step.x), 0)

    @cached_property
    def values(self) -> Floats:
        """The respondents' own values, and the imputed values of all the steps."""
        imputed = sum(part.slope * part.applied.parameters[part.classes] for part in self.parts)
        return self.kept(self.step.y) + imputed


# An imputation, and how much a column moves in each row for a unit change in the imputed value.
ImputationSlope = tuple[ImputedColumn, Floats]


_FOR_EACH_PAIR = 2000  # numbers, which stand for the fixed cost of one estimate


@dataclass(frozen=True, eq=False)
class Outcome:
    name: Any
    values: Floats
    missing: Flags | None
    weighted_by: Outcome | None = None  # each row counts in proportion to this
    is_flag: bool = False  # the column holds True and False
    imputation: ImputedColumn | None = None  # the imputation that gave some of the values

    @classmethod
    def read(cls, table: Table, name: Any) -> Outcome:
        try:
            values, missing = table.numbers_and_gaps(name)
        except SurveyError as error:
            if name not in table or any(map(is_numeral, table.labels(name).levels)):
                raise
            raise SurveyError(
                f"{table.title(name)} must hold numbers but has "
                f"{listing(table.labels(name).levels)}. For the size of each category use "
                f"count(by={name!r}), and for its share proportion({name!r})."
            ) from error
        is_flag = table.data[name].dtype.kind == "b"
        return cls(name, values, None, is_flag=is_flag).without(missing)

    def without(self, missing: Flags | None) -> Outcome:
        """Treat some more rows as missing."""
        if missing is None:
            return self
        both = missing if self.missing is None else missing | self.missing
        return replace(self, values=np.where(missing, 0, self.values), missing=both)

    @cached_property
    def counts(self) -> Floats | None:
        """How much each row counts, which is the denominator of a mean. None stands for ones."""
        if self.weighted_by is not None:
            return self.weighted_by.without(self.missing).values
        return None if self.missing is None else 1.0 - self.missing

    @cached_property
    def order(self) -> Codes:
        """The rows by increasing value."""
        return np.argsort(self.values)

    def counted(self, values: Floats) -> Floats:
        """Multiply values by how much their rows count."""
        return values if self.counts is None else values * self.counts

    def moved_by(self, factor: Floats | float = 1.0) -> list[ImputationSlope]:
        """Say how a column of `factor` times the counted values depends on an imputation."""
        if self.imputation is None:
            return []
        slopes = self.counted(factor * np.ones(len(self.values)))
        return [(part, slopes) for part in self.imputation.parts]

    def counting(self, domains: Domains) -> Domains | None:
        """Give the domains without the rows that `weighted_by` makes nothing of, if it has any."""
        if self.weighted_by is None or self.weighted_by.values.min(initial=1) > 0:
            return None
        return domains.without(np.asarray(self.counts == 0))

    @property
    def reads(self) -> list[Any]:
        return [self.name] if self.weighted_by is None else [self.name, self.weighted_by.name]

    def weighted(self, by: Outcome | None) -> Outcome:
        return self if by is None else replace(self.without(by.missing), weighted_by=by)


def variable_names(table: Table, names: Any) -> list[Any]:
    """Accept one column or a list of them, but not an empty list."""
    listed = table.names(names)
    if not listed:
        raise SurveyError("The list of variables is empty. Name at least one column.")
    return listed


def read_weighted_by(table: Table, name: Any) -> Outcome | None:
    if name is None:
        return None
    outcome = Outcome.read(table, name)
    if outcome.values.min(initial=0) < 0:
        raise SurveyError(
            f"{table.title(name)} has negative values, so it cannot be weighted_by=. Correct them."
        )
    return outcome


def read_outcomes(
    table: Table, names: Any, weighted_by: Any = None, *, imputed: bool = False
) -> list[Outcome]:
    """`imputed` is for a statistic that allows for imputation. Others refuse such a column."""

    def read(name: Any) -> Outcome:
        if isinstance(name, Outcome):  # a summary reads each column once, for all its groups
            return name
        imputation = table.imputed_columns.get(name) if imputed else None
        return (
            Outcome(name, imputation.values, None, imputation=imputation)
            if imputation
            else Outcome.read(table, name)
        )

    by = read_weighted_by(table, weighted_by)
    return [read(name).weighted(by) for name in variable_names(table, names)]


def pairs_of(first: list[Outcome], second: list[Outcome]) -> list[tuple[Outcome, Outcome]]:
    """Pair each with each, without the rows that either lacks."""
    reserve("The pairs", len(first) * len(second), _FOR_EACH_PAIR, "Name fewer at once.")
    return [(y.without(x.missing), x.without(y.missing)) for y in first for x in second]
