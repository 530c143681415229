"""Converting a column for a query, so that it gives one answer whatever type it arrived in."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from .labels import LabelIndex, read_labels
from .numbers import is_float32, is_number, is_numeral, is_placeholder, read_numbers


def comparable(column: pd.Series, title: str, literals: list[Any]) -> Any:
    """`literals` are what the query compares the column with. Its labels are spelt to match."""
    dtype, texts = column.dtype, [each for each in literals if isinstance(each, str)]
    if dtype.kind in "mM":
        return column.array
    if dtype.kind == "b":
        return column.astype("boolean").array if column.hasnans else column.to_numpy(dtype=bool)
    if dtype.kind in "iuf" and not texts:
        whole = dtype.kind != "f" and not column.hasnans
        return column.to_numpy(dtype=np.int64) if whole else _numbers(column, title)
    labels = read_labels(column, title)
    levels = _respelt(labels.levels, texts, title)
    if all(isinstance(level, bool) for level in levels):
        return pd.array([*levels, None], dtype="boolean")[labels.codes]
    numerals = list(map(is_numeral, levels))
    if not texts and (all(map(is_number, levels)) or literals and any(numerals)):
        if all(found or is_placeholder(v) for found, v in zip(numerals, levels, strict=True)):
            return _numbers(column, title)
        levels = _respelt(levels, literals, title)
    if isinstance(dtype, pd.CategoricalDtype) and dtype.ordered:
        order = _respelt(
            read_labels(pd.Series(dtype.categories, dtype=dtype), title).levels, texts, title
        )
        return pd.Categorical([*levels, None], order, ordered=True)[labels.codes]
    return np.array([*levels, "" if "" in texts else None], dtype=object)[labels.codes]


def _numbers(column: pd.Series, title: str) -> Any:
    # As a float64, the float32 nearest to 0.2 would lie above 0.2.
    values = read_numbers(column, title)
    return values.astype(np.float32) if is_float32(column.dtype) else values


def _respelt(levels: list[Any], literals: list[Any], title: str) -> list[Any]:
    spelt = dict(zip(LabelIndex(levels, title).find(literals).tolist(), literals, strict=True))
    spelt.update((place, level) for place, level in enumerate(levels) if level in literals)
    return [spelt.get(place, level) for place, level in enumerate(levels)]
