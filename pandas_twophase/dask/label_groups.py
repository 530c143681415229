"""Grouping rows by their raw labels, in a partition and across partitions.

Labels are tidied and ordered only on the client, where the whole sample's are known.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from ..arrays import Codes, Floats, per_group
from ..errors import SurveyError, listing
from ..inputs.columns import factorize


def grouped(keys: pd.DataFrame, marks: Iterable[Floats] = ()) -> tuple[Codes, Codes]:
    """Number the combinations of labels and marks. Gives each row's, and a row of each."""
    codes, count = np.zeros(len(keys), np.intp), min(len(keys), 1)
    for column in [*(column for _, column in keys.items()), *marks]:
        title = f"Column {getattr(column, 'name', None)!r} of the sample"
        own, distinct = factorize(column, title)
        codes, used = pd.factorize(codes * (len(distinct) + 1) + own)
        count = len(used)
    return codes, per_group(np.arange(len(keys)), codes, count)


def stacked(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Put frames end to end. Categories that each partition found for itself are sorted."""
    frames = [each for each in frames if len(each)] or frames[:1]
    columns = {name: _joined([f[name] for f in frames]).array for name in frames[0]}
    return pd.DataFrame(columns, frames[0].index.append([each.index for each in frames[1:]]))


def _joined(columns: list[pd.Series]) -> pd.Series:
    if all(isinstance(each.dtype, pd.CategoricalDtype) for each in columns):
        found = [each.cat.categories for each in columns]
        if not all(each.equals(found[0]) for each in found):
            if columns[0].cat.ordered:
                raise SurveyError(
                    f"The partitions order the categories of {columns[0].name!r} differently: "
                    f"{listing(found[0])} in the first. Give them one pd.CategoricalDtype."
                )
            union = pd.Categorical(found[0].append(found[1:])).categories
            columns = [each.cat.set_categories(union) for each in columns]
    return pd.concat(columns, ignore_index=True)


def ranks_in_runs(sorted_groups: Codes) -> Codes:
    """Number the members of each group from zero, where the groups are in order."""
    return np.arange(len(sorted_groups)) - np.searchsorted(sorted_groups, sorted_groups)
