"""Where a frame's model sums come from: unit rows, a stored summary, or a public table.

A summary has its key columns, the summed size, `frame_units` (the count), one ``sum[term]``
column for each model term, and `frame_model`: JSON with the format's version, the formula, the
`by` columns, and the terms' knots, centres and levels. That text is compared, never evaluated.
"""

from __future__ import annotations

import json
from typing import Any

import numpy as np

from ....arrays import Codes, Floats, adder, group_sums
from ....errors import SurveyError, listing
from ....inputs.formula import Formula, quadratic, take, term_for
from ....inputs.table import Table
from ....inputs.terms import Terms
from .layout import Names

COUNT, MODEL, VERSION = "frame_units", "frame_model", 1
_CHUNK = 1 << 18  # rows of the model matrix held at once


def sum_column(term: str) -> str:
    return f"sum[{term}]"


class UnitRows:
    """One row for each population unit, on which any formula can be evaluated."""

    counts: Floats | None = None

    def __init__(self, table: Table, names: Names) -> None:
        self.table, self.names = table, names

    def default_formula(self) -> str:
        return quadratic(self.names.size)

    def has(self, column: Any) -> bool:
        return column in self.table

    def may_be_summed(self, column: Any) -> bool:
        return False

    def terms(self, formula: Formula, sample: Table) -> Terms:
        terms = Terms(formula, formula.complete_operands(self.table), "frame")
        if formula.text != self.default_formula():
            terms.check_row_by_row()
        return terms

    def sums(self, terms: Terms, groups: Codes, count: int) -> Floats:
        """Sum the rows of the model matrix over groups of the frame's rows."""
        operands = terms.formula.complete_operands(self.table)
        total = np.zeros((count, len(terms.names)))
        step = max(_CHUNK, count)
        for start in range(0, len(groups), step):
            rows = slice(start, start + step)
            matrix = terms.evaluate(take(operands, rows), len(groups[rows]), "frame")
            total += adder(groups[rows], count) @ matrix
        return total


class SummedRows(UnitRows):
    """Rows that each stand for several units, and support only the terms that were summed."""

    def __init__(self, table: Table, names: Names, count: Any) -> None:
        super().__init__(table, names)
        self.counts = table.amounts(count)
        if (fractional := self.counts % 1 != 0).any():
            raise SurveyError(
                f"{table.title(count)} must count units but has "
                f"{listing(self.counts[fractional][:5])}. Give whole numbers."
            )
        self._columns = {"Intercept": count, term_for(names.size): names.size}
        self._stored = _read_model(table) if MODEL in table else None

    def default_formula(self) -> str:
        if self._stored is None:
            return term_for(self.names.size)
        if self._stored["formula"] != quadratic(self.names.size):
            raise SurveyError(
                f"The frame summary was made with the formula {self._stored['formula']!r}. Pass "
                "the same as formula=: text that is stored in a table is never run as code."
            )
        return quadratic(self.names.size)

    def may_be_summed(self, column: Any) -> bool:
        """A public table may have summed payroll, say, under the name of the sample's own."""
        free = self._stored is None and column not in self.names.keys
        return free and self.table.column(column).dtype.kind in "iuf"

    def has(self, column: Any) -> bool:
        if self._stored is not None:
            return column in self.names.keys or str(column) in self._stored["by"]
        return column in self.table and column not in self._columns.values()

    def _column(self, term: str) -> Any:
        return self._columns.get(term, sum_column(term))

    def terms(self, formula: Formula, sample: Table) -> Terms:
        state = self._stored["terms"] if self._stored else {}
        terms = Terms(formula, formula.complete_operands(sample), "sample", state)
        if absent := [term for term in terms.names if self._column(term) not in self.table]:
            has = (
                f"This summary was made for {self._stored['formula']!r}, and its sum[...] columns "
                "must keep their names"
                if self._stored
                else "A table of counts and summed sizes supports only models linear in size"
            )
            raise SurveyError(
                f"The frame has no sums for the terms {listing(absent)}. {has}. Use such a "
                "formula, or summarise the unit rows with summarize_frame(formula=...)."
            )
        return terms

    def sums(self, terms: Terms, groups: Codes, count: int) -> Floats:
        columns = [self.table.complete(self._column(term)) for term in terms.names]
        return group_sums(np.column_stack(columns), groups, count)


def read_form(table: Table, names: Names, count: Any) -> UnitRows:
    if MODEL in table or COUNT in table:
        if count not in (None, COUNT):
            raise SurveyError(f"The frame is a summary, with its own {COUNT!r}. Drop frame_count=.")
        return SummedRows(table, names, COUNT)
    return UnitRows(table, names) if count is None else SummedRows(table, names, count)


def write_model(terms: Terms, by: list[Any]) -> str:
    stored = {"formula": terms.formula.text, "by": list(map(str, by)), "terms": terms.state}
    return json.dumps({"version": VERSION, **stored}, sort_keys=True)


def _read_model(table: Table) -> dict[str, Any]:
    texts = table.key(MODEL).levels
    try:
        (text,) = texts
        stored = json.loads(text)
        version = stored["version"]
        if version == VERSION:
            return {
                "formula": str(stored["formula"]),
                "by": list(stored["by"]),
                "terms": dict(stored["terms"]),
            }
    except (ValueError, TypeError, KeyError) as error:
        raise SurveyError(
            f"{table.title(MODEL)} is damaged, or mixes summaries made with different terms. Make "
            "the summary again, from the whole frame."
        ) from error
    raise SurveyError(f"The frame summary has format {version!r}. Upgrade the package to read it.")
