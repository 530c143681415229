"""Conditions, which choose the rows of a domain: queries, masks and functions."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Flags, is_constant
from ..errors import SurveyError
from .columns import LabelIndex, factorize
from .query import Query
from .row_values import advise, columns_read, read_mask
from .table import Table, is_expression


@dataclass(frozen=True, eq=False)
class Condition:
    """The sample's rows that pass a test, and the query that made the test, if there is one."""

    mask: Flags
    query: Query | None
    # The name of a mask. pandas names a mask after the one column that it tests.
    named: Any = None
    # Whether the rows that fail the test were left unread in their file.
    rest_unread: bool = False

    @classmethod
    def read(cls, where: Any, table: Table) -> Condition:
        """Read `where=`, which is a query, a mask, a function or a ``pd.col`` expression."""
        if isinstance(where, str | Query):
            query = Query(where) if isinstance(where, str) else where
            return cls(query.mask(table, advise=True), query)
        if not (callable(where) or is_expression(where)):
            return cls(read_mask(where, table), None, getattr(where, "name", None))
        values = table.evaluate(where)
        mask = read_mask(values, table)
        if not is_expression(where):
            return cls(mask, None, getattr(values, "name", None))
        columns = columns_read(where, table)
        advise(where, columns, mask, table)
        return cls(mask, None, columns[0] if len(columns) == 1 else None)


@dataclass(frozen=True)
class LevelTest:
    """A test that a column has one of some levels. It can be used in place of a `Query`."""

    column: Any
    levels: tuple[Any, ...]
    row_by_row = True

    @classmethod
    def matching(cls, mask: Flags, table: Table, names: Iterable[Any]) -> list[LevelTest]:
        """Find the level tests that reproduce a mask, on columns with the fewest levels first."""
        found = []
        for name in names:
            with contextlib.suppress(SurveyError):  # a column of lists decides nothing
                codes, distinct = factorize(table.column(name), "")
                # A column that is nearly an id would decide any mask by chance.
                few = 2 * len(distinct) <= len(mask) and codes.min() >= 0
                if few and is_constant(mask, codes, len(distinct)):
                    found.append(
                        (len(distinct), cls(name, tuple(distinct[np.unique(codes[mask])])))
                    )
        return [test for _, test in sorted(found, key=lambda each: each[0])]

    def key(self) -> tuple[Any, ...]:
        return self.column, self.levels

    def columns(self, table: Table) -> list[Any]:
        return [self.column]

    def mask(self, table: Table) -> Flags:
        labels = table.labels(self.column)
        places = LabelIndex(labels.levels, table.title(self.column)).find(self.levels)
        return np.isin(labels.codes, places[places >= 0])
