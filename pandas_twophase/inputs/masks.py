"""Reading True or False for each row."""

from __future__ import annotations

from typing import Any

import pandas as pd

from ..arrays import Flags
from ..errors import SurveyError, listing, warn
from .table import Table


def read_mask(mask: Any, table: Table, title: str = "where=") -> Flags:
    """Read a mask: a Series by its index, anything else by position. Missing counts as False."""
    index = table.data.index
    if not pd.api.types.is_list_like(mask, allow_sets=False) or getattr(mask, "ndim", 1) != 1:
        raise SurveyError(f"{title} must give one True or False for each row of the {table.role}.")
    if not isinstance(mask, pd.Series):
        if len(mask) != len(index):
            raise SurveyError(
                f"{title} has {len(mask):,} entries but the {table.role} has {len(index):,} rows. "
                "Give one for each row."
            )
        mask = pd.Series(mask, index=index)
    if pd.api.types.infer_dtype(mask, skipna=True) not in ("boolean", "empty"):
        raise SurveyError(
            f"{title} must give True or False, not values such as {listing(mask.head(3))}. "
            "Write a comparison."
        )
    values = mask.astype("boolean").to_numpy(dtype=bool, na_value=False)
    if mask.index.equals(index):
        return values if table.rows is None else values[table.rows]
    wanted = index if table.rows is None else index.take(table.rows)
    alignable = mask.index.is_unique and index.is_unique and mask.index.nlevels == index.nlevels
    if not alignable or (places := mask.index.get_indexer(wanted)).min(initial=0) < 0:
        raise SurveyError(
            f"{title} cannot be aligned with the {table.role}: its index lacks some of the labels, "
            "or labels repeat. Build the mask from the same DataFrame, or use a query string."
        )
    return values[places]


def warn_of_missing(text: str, columns: list[Any], kept: Flags, gaps: list[Flags]) -> None:
    """Say that some rows passed a test only because a value is missing, as under ``!=``."""
    if kept.any():
        names = [name for name, gap in zip(columns, gaps, strict=True) if (gap & kept).any()]
        warn(
            f"The condition {text[:200]!r} keeps {kept.sum():,} rows only because {listing(names)} "
            "is missing there, as pandas does. Add a test with .notna() to leave them out, or one "
            "with .isna() to keep them without this warning."
        )
