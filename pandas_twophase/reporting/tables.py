"""Wide tables for a report."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, get_args

import numpy as np
import pandas as pd

from ..aliases import Shown
from ..arrays import Codes, Flags, Floats, crossed
from ..errors import SurveyError, choice, listing, whole_number
from ..inputs.keys import with_missing_level
from ..inputs.labels import Labels, read_labels
from ..inputs.numbers import is_number
from ..inputs.table import Table
from .captions import tells_rows_apart
from .flags import flag_texts, is_group_named_flag
from .results import ALL, one_kind

WITHHELD = "*"
_IDENTIFIERS = ("name", "variable", "statistic", "term", "level", "q", "method")


def wide_table(
    result: pd.DataFrame, *, index: Any, columns: Any, show: Any, decimals: Any
) -> pd.DataFrame:
    show = choice("show", "interval" if show == "ci" else show, get_args(Shown))
    table = Table.read(result, "result")
    result, across = table.frame().reset_index(drop=True), table.names(columns)
    down = (
        [name for name in _naming(result, across) if name not in across]
        if index is None
        else table.names(index)
    )
    for name in ("estimate", *down, *across):
        table.column(name)
    (row, row_labels), (column, column_labels) = (
        _axis(result, down, "all"),
        _axis(result, across, "estimate"),
    )
    if pd.Series(row * len(column_labels) + column).duplicated().any():
        others = [
            name for name in _naming(result, [*down, *across]) if name not in (*down, *across)
        ]
        raise SurveyError(
            "Several estimates fall in one cell of the table. "
            + (
                f"Add {listing(others)} to index= or columns=, or select rows first."
                if others
                else "Drop the repeated rows."
            )
        )
    withheld = np.zeros(len(result), bool)
    if "flag" in result and not ("flag" in (*down, *across) and is_group_named_flag(result)):
        withheld = (flag_texts(result) != "").to_numpy()
    values = _cells(result, show, _decimals(result, decimals, withheld))
    values[withheld] = np.nan if show == "estimate" else WITHHELD
    cells = np.full(
        (len(row_labels), len(column_labels)),
        np.nan if show == "estimate" else "",
        dtype=values.dtype,
    )
    cells[row, column] = values
    return pd.DataFrame(cells, index=row_labels, columns=column_labels)


def _naming(result: pd.DataFrame, chosen: list[Any]) -> list[Any]:
    """List the `by` columns, and whichever others are needed to tell the rows apart."""
    names = list(result.columns[: list(result).index("variable")]) if "variable" in result else []
    if "flag" in names and not is_group_named_flag(result):
        names.remove("flag")
    joined = [n for n in result if n not in _IDENTIFIERS and tells_rows_apart(result, n)]
    for name in [*_IDENTIFIERS, *joined]:
        known = list(dict.fromkeys([*chosen, *names]))
        if name in result and name not in known:
            before = len(result.drop_duplicates(known)) if known else 1
            if len(result.drop_duplicates([*known, name])) > before:
                names.append(name)
    return names


def _axis(result: pd.DataFrame, names: list[Any], alone: str) -> tuple[Codes, pd.Index]:
    """Order groups as a result does, by category or else sorted, and statistics as they come."""
    if not names:
        return np.zeros(len(result), np.intp), pd.Index([alone])
    parts = []
    for name in names:
        if name in _IDENTIFIERS and not isinstance(result[name].dtype, pd.CategoricalDtype):
            codes, levels = pd.factorize(result[name])
            parts.append(with_missing_level(Labels(codes, levels.tolist())))
        else:
            labels = read_labels(result[name], f"Column {name!r}", category_order=True)
            parts.append(_with_all_last(with_missing_level(labels)))
    codes, places = crossed([(part.codes, part.count) for part in parts])
    shown = [
        pd.Index(one_kind([_label(part.levels[each], name) for each in place]), name=name)
        for name, part, place in zip(names, parts, places, strict=True)
    ]
    return codes, shown[0] if len(shown) == 1 else pd.MultiIndex.from_arrays(shown)


def _with_all_last(labels: Labels) -> Labels:
    """Put the group without a label before the margin."""
    if labels.levels[-2:] != [ALL, None]:
        return labels
    order = np.append(np.arange(labels.count - 2), [labels.count - 1, labels.count - 2])
    return Labels(order[labels.codes], [*labels.levels[:-2], None, ALL])


def _label(level: Any, name: Any) -> Any:
    if level is None:
        return "" if name in _IDENTIFIERS else "(missing)"
    if not (isinstance(level, str) or is_number(level)):
        return str(level).removesuffix(" 00:00:00")
    # A workbook would run text that starts with an equals sign as a formula.
    return f" {level}" if isinstance(level, str) and level.startswith("=") else level


def _decimals(result: pd.DataFrame, decimals: Any, withheld: Flags) -> Codes:
    """By default each statistic shows two digits of its typical standard error."""
    names = [name for name in ("name", "variable", "statistic", "term") if name in result]
    if decimals is not None and not isinstance(decimals, Mapping):
        return np.full(len(result), whole_number("decimals", decimals, 0))
    se = (
        result["se"].where((result["se"] > 0) & ~withheld)
        if "se" in result
        else pd.Series(np.nan, result.index)
    )
    typical = (
        se.groupby([result[name] for name in names], dropna=False, observed=True).transform(
            "median"
        )
        if names
        else se
    )
    places = np.clip(
        1 - np.floor(np.log10(typical.fillna(0.1).to_numpy(dtype=float))), 0, 12
    ).astype(int)
    for label, number in (decimals or {}).items():
        rows = result[names].eq(label).any(axis=1).to_numpy()
        if not rows.any():
            raise SurveyError(
                f"decimals= names {label!r}, which is no name or variable of the result. Check its "
                "spelling."
            )
        places[rows] = whole_number(f"decimals[{label!r}]", number, 0)
    return places


def _cells(result: pd.DataFrame, show: str, places: Codes) -> Floats:
    def text(name: str) -> pd.Series:
        values = Table(result, "result").column(name).to_numpy(dtype=float, na_value=np.nan)
        pairs = zip(values.tolist(), places.tolist(), strict=True)
        return pd.Series(
            [f"{value:z.{n}f}" if value == value else "NA" for value, n in pairs], dtype=object
        )

    if show == "estimate":
        return np.array(text("estimate").mask(result["estimate"].isna()), dtype=float)
    spread = text("se") if show == "se" else text("ci_low") + " to " + text("ci_high")
    return np.array(
        (text("estimate") + " (" + spread + ")").mask(result["estimate"].isna(), "NA"), dtype=object
    )
