"""The way of `protect` and of `audit`, from a design to a table."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Codes, Floats
from ..designs.state import DesignState
from ..errors import SurveyError, listing, warn
from ..inputs.columns import read_numbers
from ..inputs.domains import Key, read_keys
from ..results import group_columns, has_flag
from .audit import audit_pattern
from .cells import SUMMED, TableCells, cells_of, matching, rows_by_grouping
from .changes import Changes
from .reading import (
    Layout,
    levels_of_rows,
    margin_labels,
    marked_cells,
    read_contributions,
    read_pattern,
)
from .sensitivity import MIN_UNITS, P, Rules, Sensitivity, assess
from .suppression import suppress

SENSITIVE, COMPLEMENTARY = "sensitive", "complementary"
PROTECTION_COLUMNS = ("protection", "lower", "upper")
_ROUNDED = 1e-3  # of a figure: how far a table that was rounded may differ from the design's total

# Estimates the totals of one table with its margins, from its by= and each row's amount.
Tabulate = Callable[[Any, Floats], pd.DataFrame]


def protected_table(
    state: DesignState, tabulate: Tabulate, *, y: Any, by: Any, rules: Rules, owner: Any, where: Any
) -> pd.DataFrame:
    """Find the cells, estimate them, apply the rules, withhold further cells, and audit."""
    layout = Layout.read(state.table, by)
    levels, contributions, amounts = read_contributions(
        state, layout.keys, y=y, owner=owner, where=where
    )
    cells = cells_of(levels, layout.groupings)
    table, row_levels = _joined(layout, [tabulate(each, amounts) for each in layout.tables])
    cell = cells.find(row_levels)
    listed = marked_cells(cell, np.ones(len(cell), dtype=bool), cells.count)

    sensitivity = assess(cells, contributions, rules, listed)
    withheld = sensitive = sensitivity.sensitive
    if y is None:
        withheld = suppress(Changes(cells, _beyond_one_unit(cells, sensitivity)), listed, withheld)
    changes = Changes(cells, sensitivity)
    withheld = suppress(changes, listed, withheld)

    findings = audit_pattern(changes, listed, withheld)
    if (failed := findings.to_reader | findings.to_insider).any():
        raise SurveyError(
            f"The pattern failed its audit in {failed.sum():,} cells, so no table is returned. "
            "That can happen if some amounts are a trillion times others. Round the smallest to "
            "zero, or merge their groups."
        )
    # To withhold a further cell that anyone can work out would protect nothing.
    flags = np.select([sensitive, withheld & ~findings.exact], [SENSITIVE, COMPLEMENTARY], "")
    flags, estimate = _on_rows(flags, cell, ""), table["estimate"].to_numpy()
    return table.assign(
        flag=flags,
        protection=_on_rows(sensitivity.protection, cell, 0),
        lower=np.where(flags == "", estimate, np.minimum(findings.lower[cell], estimate)),
        upper=np.where(flags == "", estimate, np.maximum(findings.upper[cell], estimate)),
    )


def _beyond_one_unit(cells: TableCells, sensitivity: Sensitivity) -> Sensitivity:
    """Restate a table of counts as what each finest cell holds beyond its first unit.

    A reader who knows that a cell is not empty knows that it holds a unit. Two withheld cells that
    add up to 2 are then no secret. So a sensitive count must be able to move by a whole unit, with
    no cell falling below one.
    """
    spare = np.maximum(sensitivity.totals[: len(cells.levels)] - 1, 0)
    protection = np.maximum(sensitivity.protection, sensitivity.sensitive)
    return replace(sensitivity, totals=cells.parts @ spare, protection=protection)


def _joined(layout: Layout, tables: list[pd.DataFrame]) -> tuple[pd.DataFrame, Codes]:
    """Join linked tables, with the margins that they share given once. Also gives their levels."""
    figures = [each.drop(columns=group_columns(each)) for each in tables]
    taken = {"flag", *PROTECTION_COLUMNS}.union(*(each.columns for each in figures))
    _check_names(layout.keys, taken)
    levels = np.empty((0, len(layout.keys)), dtype=np.intp)
    for place, table in enumerate(tables):
        own = levels_of_rows(table, layout.keys)
        is_new = matching(own, levels) < 0
        figures[place], levels = figures[place][is_new], np.concatenate([levels, own[is_new]])
    order = np.lexsort(np.where(levels == SUMMED, levels.max() + 1, levels).T[::-1])
    joined = pd.concat(figures, ignore_index=True).take(order).reset_index(drop=True)
    for place, key in enumerate(layout.keys):
        joined.insert(place, key.name, margin_labels(key, levels[order, place]))
    return joined, levels[order]


def _check_names(keys: list[Key], taken: set[Any]) -> None:
    if clash := [key.name for key in keys if key.name in taken]:
        raise SurveyError(
            f"The groups {listing(clash)} have the name of a column of the result. Copy them to "
            f"another name first, as with assign({clash[0]}_group=lambda d: d[{clash[0]!r}])."
        )


def _on_rows(values: Any, cell: Codes, if_empty: Any) -> Any:
    """Give each row of a table the value of its cell."""
    return np.where(cell < 0, if_empty, values[cell])


def audited_rows(
    state: DesignState,
    table: pd.DataFrame,
    *,
    y: Any,
    by: Any,
    owner: Any,
    where: Any,
    named_rules: dict[str, Any],
) -> pd.DataFrame:
    """Audit the pattern of any table. `named_rules` has the arguments that the user gave."""
    rules = Rules.read(**{"p": P, "min_units": MIN_UNITS, "dominance": None, **named_rules})
    table, is_withheld = read_pattern(table, "table")
    keys = _keys_of(state, table, by)
    _check_names(keys, {*PROTECTION_COLUMNS, "exposed", "reason"})
    levels, contributions, _ = read_contributions(state, keys, y=y, owner=owner, where=where)
    row_levels = levels_of_rows(table, keys)
    cells = cells_of(levels, rows_by_grouping(row_levels))
    cell = cells.find(row_levels)
    listed = marked_cells(cell, np.ones(len(cell), dtype=bool), cells.count)
    # A cell that stands in two rows is known if either of them shows it.
    withheld = listed & ~marked_cells(cell, ~is_withheld, cells.count)

    sensitivity = assess(cells, contributions, rules, listed)
    _check_figures(table, _on_rows(sensitivity.totals, cell, 0))
    if "protection" in table and not named_rules:
        sensitivity = _as_stated(sensitivity, table, cell)
    shown = _on_rows(sensitivity.sensitive, cell, False) & ~is_withheld
    if shown.any():
        labels = table.loc[shown, [key.name for key in keys]].itertuples(index=False, name=None)
        warn(
            f"The table shows {shown.sum():,} sensitive cells outright, which the audit of its "
            f"withheld cells does not list: {listing(labels, most=3)}. Use protect(), or give "
            "audit() your own rules."
        )

    findings = audit_pattern(Changes(cells, sensitivity), listed, withheld)
    kinds = [findings.exact, findings.to_reader, findings.to_insider]
    reason = _on_rows(np.select(kinds, ["exact", "bounds", "sole contributor"], ""), cell, "exact")
    return table.assign(
        protection=_on_rows(sensitivity.protection, cell, 0),
        lower=_on_rows(findings.lower, cell, 0),
        upper=_on_rows(findings.upper, cell, 0),
        exposed=reason != "",
        reason=reason,
    )[is_withheld]


def _keys_of(state: DesignState, table: pd.DataFrame, by: Any) -> list[Key]:
    """Find the by columns. In a bare list of cells, they are the columns that the design has."""
    if by is not None:
        keys = Layout.read(state.table, by).keys
    else:
        names = group_columns(table) or [name for name in table if name in state.table]
        keys = read_keys(state.table, [name for name in names if name != "flag"])
    if not keys or any(key.name not in table for key in keys):
        raise SurveyError(
            "audit() needs a table with a column for each of its groups, as total(y, by=..., "
            "margins=True) gives. If the groups are in the index, call reset_index() first."
        )
    return keys


def _check_figures(table: pd.DataFrame, totals: Floats) -> None:
    """Refuse a table whose figures are not the totals that are about to be audited."""
    if "estimate" not in table:
        return
    figures = read_numbers(table["estimate"], "Column 'estimate' of the table")
    differs = np.abs(figures - totals) > _ROUNDED * totals + 0.5 * (figures % 1 == 0)
    if differs.any():
        first = np.argmax(differs)
        raise SurveyError(
            f"In {differs.sum():,} rows, the table's estimate is not this design's total of y: "
            f"{figures[first]:,.6g} against {totals[first]:,.6g}, for one. Pass the y and the "
            "where= that made the table, and the rows of one variable."
        )


def _as_stated(sensitivity: Sensitivity, table: pd.DataFrame, cell: Codes) -> Sensitivity:
    """Take the sensitive cells and their protection from a table that states them."""
    stated = np.nan_to_num(read_numbers(table["protection"], "Column 'protection' of the table"))
    protection = np.zeros(len(sensitivity.totals))
    np.maximum.at(protection, cell[cell >= 0], stated[cell >= 0])
    sensitive = (protection > 0) | marked_cells(cell, has_flag(table, SENSITIVE), len(protection))
    return replace(sensitivity, sensitive=sensitive, protection=protection)
