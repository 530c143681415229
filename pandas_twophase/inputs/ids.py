"""Telling rows apart: by their ids in another table, and by an order of their own.

That order comes from the design's declared columns alone, so that no other column can change a
result.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import pandas.api.typing

from ..arrays import Codes, Floats, divide, rank_within
from .table import Table

# `random_keys` rounds relative sizes to these decimals, so single precision gives the same draw.
_DIGITS = 3


def ids_of_rows(table: Table, columns: list[Any]) -> pd.Index:
    """Give each row's labels in some columns, none of which may be missing."""
    keys = [table.key(name) for name in columns]
    arrays = [pd.Index(key.levels, tupleize_cols=False).take(key.codes) for key in keys]
    return arrays[0] if len(arrays) == 1 else pd.MultiIndex.from_arrays(arrays)


def kinds_of_ids(ids: pd.Index) -> list[str]:
    """Say of each column of some ids whether it holds numbers, text, or both."""
    kinds = [ids.get_level_values(level).inferred_type for level in range(ids.nlevels)]
    names = {
        "string": "text",
        "mixed-integer": "both text and numbers",
        "mixed": "both text and numbers",
    }
    return [names.get(kind, "numbers") for kind in kinds]


def declared_order(table: Table, columns: Iterable[Any]) -> Codes:
    """Rank the rows by some columns. Rows that are alike in all of them keep their positions."""
    keys = [table.labels(name).codes for name in columns if name in table]
    ranks = np.empty(len(table), dtype=np.intp)
    ranks[np.lexsort([np.arange(len(table)), *keys[::-1]])] = np.arange(len(table))
    return ranks


def random_keys(group: Codes, *, order: Codes, sizes: Floats, seed: int) -> Codes:
    """Draw a random number for each member of each group, whatever other groups there are.

    A fixed shuffle of the ranks would split every group alike, and so err the same way in each. So
    the draw is seeded by a group's own sizes, relative to its largest, and not by the group's name.
    """
    count = int(group.max(initial=-1)) + 1
    largest, content = np.zeros(count), np.zeros(count, np.uint64)
    np.maximum.at(largest, group, sizes)
    relative = divide(sizes, largest[group], 0).round(_DIGITS)
    rank = rank_within(group, order)
    np.add.at(content, group, _hashed(rank, relative))
    # Groups that are alike in every size still get different draws.
    copy = rank_within(pd.factorize(content)[0], np.arange(count))
    return _hashed(content[group], copy[group], rank, np.full(len(group), seed))


def _hashed(*columns: Codes) -> Codes:
    return pd.util.hash_pandas_object(
        pd.DataFrame(dict(enumerate(columns))), index=False
    ).to_numpy()
