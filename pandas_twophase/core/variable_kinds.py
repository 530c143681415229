"""What kind of variable each column of a summary is. Nothing here estimates anything.

The user's choice decides, or else a column's type, of which a file's labels are part. Values are
otherwise looked at only to leave a column out, which is always said.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from ..errors import SurveyError
from ..inputs.codebook import Codebook
from ..inputs.columns import is_numeral
from ..inputs.table import Table

Kind: TypeAlias = Literal["numeric", "categorical", "binary"]

# By pandas' `infer_dtype`, which reads the type of a column, or of the objects in it.
_KINDS: dict[str, Kind] = {
    "boolean": "binary",
    **dict.fromkeys(
        ["integer", "floating", "mixed-integer-float", "decimal", "complex"], "numeric"
    ),
}
_TIMES = ("date", "time", "period")  # how its names for dates and durations start
MOST_LEVELS = 60  # of text that was not asked for: a country's states, and a page of a table
_FEW_LEVELS = 12  # so few texts make a short table, even where no two rows share one
_TIES_EXPECTED = 7  # pairs of equal values. Chance gives none with probability e^−7, under 0.1%.
# Such as id, person_id, hhid and PersonID, but not paid or covid.
_ID_NAME = re.compile(r"(?i:(.*[_ .]|hh|p|u|case|person|resp)?id)|.*[a-z]I[Dd]")
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([ T].*)?")  # as read_csv leaves a date

_EMPTY = "no values"
TIME = "dates or durations (assign a number or a label made from them)"
_FREE_TEXT = "free text or ids (assign them as categories to keep them)"
_MANY = f"text with over {MOST_LEVELS} levels (name them in columns= to keep them)"
AS_TEXT = "numbers stored as text (if they are amounts, ask for one as in summary({'pay': 'mean'}))"
_IDS = "ids (name them in columns= to keep them)"


@dataclass(frozen=True)
class VariableKinds:
    """The columns to summarise, in order, and the others with the reason for each."""

    kept: dict[Any, Kind] = field(default_factory=dict)
    left_out: dict[Any, str] = field(default_factory=dict)


def read_kinds(
    table: Table,
    names: list[Any],
    *,
    named: bool,
    statistics: Mapping[Any, str],
    codebook: Codebook,
) -> VariableKinds:
    """Sort columns by kind. Those that the user `named` are kept wherever they can be."""
    kinds = VariableKinds()
    for name in names:
        if name in table.imputed_columns and statistics.get(name) != "proportion":
            kinds.kept[name] = "numeric"
            continue
        try:
            column = table.column(name)
            inferred = pd.api.types.infer_dtype(column)
            kind = _KINDS.get(inferred, "categorical")
            if column.isna().all():
                reason = _EMPTY
            elif name in statistics:
                of_shares: Kind = "binary" if kind == "binary" else "categorical"
                kind, reason = of_shares if statistics[name] == "proportion" else "numeric", ""
            elif kind == "numeric" and _has_only_labelled_codes(table, name, codebook):
                kind, reason = "categorical", ""
            elif inferred.startswith(_TIMES):
                reason = TIME
            elif kind == "binary" or inferred == "categorical":
                reason = ""
            else:
                check = _why_not_numeric if kind == "numeric" else _why_not_categorical
                reason = check(table, name, named)
        except SurveyError as error:
            reason = str(error)
        if reason:
            kinds.left_out[name] = reason
        else:
            kinds.kept[name] = kind
    return kinds


def _has_only_labelled_codes(table: Table, name: Any, codebook: Codebook) -> bool:
    """A file's labels are part of a column's type. Dask's stand-ins do not show the codes."""
    if name not in codebook.codings or table.condensed is not None:
        return False
    return codebook.codings[name].in_use(Table(table.data, table.role).column(name)).is_categorical


def _why_not_numeric(table: Table, name: Any, named: bool) -> str:
    values = table.numbers(name)
    values = values[~np.isnan(values)]
    if not len(values):
        return _EMPTY
    if named or (values != np.rint(values)).any():
        return ""
    is_distinct = len(pd.unique(values)) == len(values)
    return why_not_whole_numbers(name, len(values), span=np.ptp(values), is_distinct=is_distinct)


def why_not_whole_numbers(name: Any, rows: float, *, span: float, is_distinct: bool) -> str:
    # Whole numbers that measure something would have ties, if there are many in a narrow range.
    is_serial = is_distinct and rows**2 / (2 * (span + 1)) > _TIES_EXPECTED
    return _IDS if is_serial or _ID_NAME.fullmatch(str(name)) else ""


def _why_not_categorical(table: Table, name: Any, named: bool) -> str:
    labels = table.labels(name)
    if not labels.count:
        return _EMPTY
    if not named and all(_ISO_DATE.fullmatch(str(each)) for each in labels.levels):
        return TIME
    rows = np.bincount(labels.codes >= 0, table.stands_for)[1]
    reason = why_not_levels(labels.count, rows, named=named)
    return AS_TEXT if reason and all(map(is_numeral, labels.levels)) else reason


def why_not_levels(levels: float, rows: float, *, named: bool) -> str:
    if 2 * levels > rows and levels > (MOST_LEVELS if named else _FEW_LEVELS):
        return _FREE_TEXT
    return _MANY if levels > MOST_LEVELS and not named else ""
