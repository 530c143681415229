"""An order of the rows that does not depend on how the file was sorted."""

from __future__ import annotations

import zlib
from typing import Any

import numpy as np

from ..arrays import Codes, cross
from ..errors import SurveyError
from .labels import read_labels
from .table import Table


def content_order(table: Table, *, shuffled: bool = True) -> Codes:
    """Rank the rows by their values, so that a split of them does not depend on their order.

    A split that followed the ranks of an outcome would err the same way in every sample. So
    unless ids alone tell the rows apart, the ranks are shuffled as the values themselves say.
    Independent random signs split nothing, and need no shuffle.
    """
    codes, count = np.zeros(len(table), dtype=np.intp), 1
    amounts: list[float] = []
    for name in table.data.columns:
        if count == len(table):
            break
        try:
            labels = read_labels(table.column(name), table.title(name))
        except SurveyError:
            continue  # a column of lists has no order, and no estimate can use it
        codes, before, _ = cross(codes, count, labels.codes + 1, labels.count + 1)
        count = len(before)
        amounts += _some_amounts(labels.levels)
    if not (amounts and shuffled):
        return codes
    seed = zlib.crc32(" ".join(f"{each:.3g}" for each in amounts).encode())
    return np.random.default_rng(seed).permutation(count)[codes]


def _some_amounts(levels: list[Any]) -> list[float]:
    """Give a few of some sorted labels, unless they are text, or count up by one as ids do."""
    few = [*levels[:: len(levels) // 16 + 1], *levels[-1:]]
    try:
        numbers = [float(each) for each in few]
    except (TypeError, ValueError):
        return []
    return [] if not numbers or numbers[-1] - numbers[0] == len(levels) - 1 else numbers
