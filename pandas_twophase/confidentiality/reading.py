"""Reading a design's rows as contributions to cells, and a table's rows as those cells."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Codes, Flags, Floats, group_sums, is_constant, per_group, scatter
from ..designs.state import DesignState
from ..errors import SurveyError, listing
from ..inputs.columns import LabelIndex
from ..inputs.domains import Key, read_keys
from ..inputs.table import Table
from ..results import ALL, as_text, group_columns, with_all, withheld_rows
from ..statistics.outcomes import read_outcomes
from .cells import SUMMED, Grouping, check_size, group_numbers
from .sensitivity import Contributions


@dataclass(frozen=True, eq=False)
class Layout:
    """One or several tables, each with all its margins."""

    keys: list[Key]  # the by columns of all the tables
    tables: list[Any]  # each table's own by=
    groupings: list[Grouping]

    @classmethod
    def read(cls, table: Table, by: Any) -> Layout:
        is_linked = isinstance(by, list | tuple) and any(
            isinstance(each, list | tuple | dict) and each not in table for each in by
        )
        tables = list(by) if is_linked else [by]
        keys: dict[Any, Key] = {}
        groupings: dict[Grouping, None] = {}
        for each in tables:
            own = read_keys(table, each)
            if not own:
                raise SurveyError("protect() needs a table. Name at least one column in by=.")
            for key in own:
                if not np.array_equal(
                    keys.setdefault(key.name, key).labels.codes, key.labels.codes
                ):
                    raise SurveyError(
                        f"Two tables group by different things named {key.name!r}. Give each its "
                        "own name, with assign()."
                    )
            check_size(2 ** len(own))
            places = [list(keys).index(key.name) for key in own]
            for size in range(len(own) + 1):
                groupings |= dict.fromkeys(map(frozenset, itertools.combinations(places, size)))
        return cls(list(keys.values()), tables, list(groupings))


def read_contributions(
    state: DesignState, keys: Sequence[Key], *, y: Any, owner: Any, where: Any
) -> tuple[Codes, Contributions, Floats]:
    """Give the finest cells' levels, what the rows contribute to them, and every row's amount.

    A row contributes if it is in the domain, has a weight, and has a value of `y`.
    """
    table = state.table
    inside = (state.domains(None, where).codes == 0) & (state.weights != 0)
    if y is not None:
        if len(table.names(y)) != 1:
            raise SurveyError(
                f"y={y!r} must be one column. Protect the main variable, and withhold the same "
                "cells of the others with flag(like=)."
            )
        (outcome,) = read_outcomes(table, y, imputed=True)
        inside &= True if outcome.missing is None else ~outcome.missing
    if not inside.any():
        raise SurveyError("No row contributes to this table. Check where= and the missing values.")
    rows, weight = np.flatnonzero(inside), state.weights[inside]
    row_levels = np.column_stack([key.labels.codes[rows] for key in keys])
    finest = group_numbers(row_levels)
    levels = row_levels[per_group(np.arange(len(rows)), finest, finest.max() + 1)]
    unit = rows if state.units is None else state.units[rows]
    amount = _shares_of_units(state, unit, finest, weight) if y is None else outcome.values[rows]
    if (amount < 0).any():
        raise SurveyError(
            f"{table.title(y)} has negative amounts in {(amount < 0).sum():,} rows, at index "
            f"{listing(table.take(rows[amount < 0]).frame().index)}. The rules and the audit rest "
            "on amounts of zero or more. Protect a related amount that has none, such as turnover "
            "for profit, and pass that table to flag(like=)."
        )
    if (group_sums(weight * amount, finest, len(levels)) < 0).any():
        raise SurveyError(
            "Negative weights make the totals of some cells negative, and the audit rests on "
            "totals of zero or more. Calibrate with bounds= or by raking."
        )
    owners = unit if owner is None else table.where(inside).key(owner).codes
    return levels, Contributions(finest, owners, amount, weight), scatter(amount, rows, len(table))


def _shares_of_units(state: DesignState, unit: Codes, finest: Codes, weight: Floats) -> Floats:
    """Give each row its share of its unit, so that the total of the shares counts the units."""
    count = int(unit.max()) + 1
    remedy = "To count rows, assign a column of ones and pass it as y."
    if not is_constant(finest, unit, count):
        raise SurveyError(
            "y=None counts units, and some units have rows in several cells, so the counts would "
            f"not add up to their margins. Group by columns that describe whole units. {remedy}"
        )
    includes_subunits = {"subunit", "unit_prob"} <= set(state.sampling_design.declared)
    if includes_subunits or not np.allclose(per_group(weight, unit, count)[unit], weight):
        raise SurveyError(
            "y=None counts units, and this design's weights are those of the rows within them. "
            f"Declare a design with one row for each unit. {remedy}"
        )
    return 1 / np.bincount(unit)[unit]


def has_own_column(table: pd.DataFrame, name: str) -> bool:
    """Tell whether a table has a column that is not one of its by columns."""
    return name in table and name not in group_columns(table)


def read_pattern(table: Any, argument: str) -> tuple[pd.DataFrame, Flags]:
    """Read an argument that is a table with flags. Also marks its withheld rows."""
    rows = Table.read(table, f"argument {argument}=").frame()
    if not has_own_column(rows, "flag"):
        raise SurveyError(
            f"{argument}= needs a table whose column 'flag', after the estimates, marks its "
            "withheld rows, as protect() and flag() give."
        )
    return rows, withheld_rows(rows)


def levels_of_rows(table: pd.DataFrame, keys: Sequence[Key]) -> Codes:
    """Read the by columns of a table as the keys' levels. A column that it lacks is summed over."""
    levels = np.full((len(table), len(keys)), SUMMED)
    for place, key in enumerate(keys):
        if key.name not in table:
            continue
        known = margin_labels(key, np.append(np.arange(key.labels.count), SUMMED))
        found = find_labels(table[key.name], texts_of(known), key.name)
        if (found < 0).any():
            raise SurveyError(
                f"The table has the labels {listing(table[key.name][found < 0].unique())}, which "
                f"{key.name!r} does not have in the design. If its groups were worked out for the "
                "call, pass the same by=."
            )
        levels[:, place] = np.where(found == key.labels.count, SUMMED, found)
    return levels


def margin_labels(key: Key, levels: Codes) -> pd.Series:
    """Write levels as a table with margins has them. A real level named "All" is refused."""
    return with_all(key.shown, np.where(levels == SUMMED, key.labels.count, levels))


def texts_of(labels: pd.Series) -> list[str]:
    """Write labels as text, alike whether or not they went through a file. A missing one is ""."""
    codes, distinct = pd.factorize(labels)
    return np.array([*map(as_text, distinct), ""], dtype=object)[codes].tolist()


def find_labels(labels: pd.Series, known: list[str], name: Any) -> Codes:
    """Give each label's position among the known texts, or -1."""
    codes, distinct = pd.factorize(np.array(texts_of(labels), dtype=object))
    found = LabelIndex(known, f"column {name!r}").find(distinct)
    found[distinct == ""] = known.index("") if "" in known else -1
    return found[codes]


def levels_from_labels(table: pd.DataFrame, names: Sequence[Any]) -> Codes:
    """Number the labels of some columns, for a table whose design is not at hand."""
    texts = [np.array(texts_of(table[name]), dtype=object) for name in names]
    return np.column_stack([np.where(each == ALL, SUMMED, pd.factorize(each)[0]) for each in texts])


def marked_cells(cell: Codes, rows: Flags, count: int) -> Flags:
    """Mark the cells of some of a table's rows. A row whose cell is -1 has no contributors."""
    return np.bincount(cell[rows & (cell >= 0)], minlength=count) > 0
