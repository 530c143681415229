"""The side and the top of a wide table: which labels they have, and in what order."""

from __future__ import annotations

from collections import Counter, deque
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Codes, crossed
from ..inputs.columns import Labels, is_number, read_labels
from ..inputs.domains import with_missing_level
from ..results import ALL, as_text, one_kind, own_name
from .meanings import term_labels
from .words import Words

# The result columns that say what was estimated, from the widest to the narrowest.
_IDENTIFIERS = ("name", "variable", "statistic", "term", "level", "q", "method")
_SUBJECTS = ("name", "variable")  # each has its own order of statistics, terms and levels


def column_for(result: pd.DataFrame, name: str) -> str:
    """Find a column for a layout. The user may have moved it in front, among the groups."""
    own = own_name(result, name)
    return own if own in result else name


def identifiers(result: pd.DataFrame) -> list[str]:
    """List the columns that say what was estimated, under the names that this result gives them."""
    return [column_for(result, name) for name in _IDENTIFIERS]


def axis(
    result: pd.DataFrame, names: list[Any], *, alone: str, words: Words, readable_terms: bool
) -> tuple[Codes, pd.Index]:
    """Give each estimate's place on an axis, and the labels. With no names, that is `alone`.

    Groups are ordered as in a result, by category or else sorted, and the rest as they come.
    Without `readable_terms`, terms stay as patsy writes them.
    """
    if not names:
        return np.zeros(len(result), np.intp), pd.Index([words.heading(alone)])
    if readable_terms and "term" in names:
        result = result.assign(term=term_labels(result, words))
    parts = [_ordered(result, name, names[:place]) for place, name in enumerate(names)]
    codes, places = crossed([(part.codes, part.count) for part in parts])
    first = result.take(np.unique(codes, return_index=True)[1])
    own, shown = identifiers(result), []
    for name, part, place in zip(names, parts, places, strict=True):
        levels = [part.levels[each] for each in place]
        blank = "" if name in own else words.level(name, "(missing)")
        labels = [
            blank if level is None else word
            for level, word in zip(levels, in_words(first, name, levels, words), strict=True)
        ]
        is_ours = name in own or name in _summary_groups(result)
        title = words.heading(name) if is_ours else words.name(name)
        shown.append(pd.Index(one_kind(labels), name=title))
    return codes, shown[0] if len(shown) == 1 else pd.MultiIndex.from_arrays(shown)


def in_words(rows: pd.DataFrame, name: Any, levels: list[Any], words: Words) -> list[Any]:
    """Give the word for each row's level of the column `name`.

    The levels of `variable` are themselves variables, and those of `level` belong to the variable
    of their row. In a summary, `across` and `group` are such a pair too.
    """
    levels = [
        each if isinstance(each, str) or is_number(each) else as_text(each) for each in levels
    ]
    owners = [name] * len(rows)
    if name == column_for(rows, "level") and "variable" in rows:
        owners = rows["variable"].tolist()
    elif name == "group" and _summary_groups(rows):
        owners = rows["across"].tolist()
    elif name == "variable" or name in _summary_groups(rows):
        levels = [words.name(each) for each in levels]
    return [words.level(owner, level) for owner, level in zip(owners, levels, strict=True)]


def _summary_groups(result: pd.DataFrame) -> list[str]:
    """List the columns that name a summary's groups. They are text, in the groups' own order."""
    return ["across", "group"] if {"across", "group", "missing"} <= set(result) else []


def _ordered(result: pd.DataFrame, name: Any, outer: list[Any]) -> Labels:
    """Rank one column's labels. The `outer` columns stand before it on the same axis."""
    column = result[name]
    is_in_order = name in (*identifiers(result), *_summary_groups(result))
    if not is_in_order or isinstance(column.dtype, pd.CategoricalDtype):
        labels = read_labels(column, f"Column {name!r}", category_order=True)
        return _with_all_last(with_missing_level(labels))
    codes, levels = pd.factorize(column)
    labels = Labels(codes, levels.tolist())
    if name in _summary_groups(result):
        return with_missing_level(labels)
    subjects = [each for each in _SUBJECTS if each in result]
    if subjects and name not in _SUBJECTS:
        subject = result.groupby(subjects, dropna=False, observed=True, sort=False).ngroup()
        pairs = pd.DataFrame({"subject": subject.to_numpy(), "code": codes})[codes >= 0]
        scales = pairs.drop_duplicates().groupby("subject")["code"].agg(list).tolist()
        if _stand_apart(result, subjects, outer):
            # Each scale has rows of its own, so two may have the same labels in another order.
            place = pairs.groupby(["subject", "code"], sort=False).ngroup()
            ranks = np.full(len(codes), -1)
            ranks[codes >= 0] = place
            labels = Labels(ranks, [labels.levels[c] for c in pairs.drop_duplicates()["code"]])
        else:
            order = _merged(scales)
            ranks = np.append(np.argsort(order), -1).astype(np.intp)[codes]
            labels = Labels(ranks, [labels.levels[each] for each in order])
    return with_missing_level(labels)


def _stand_apart(result: pd.DataFrame, subjects: list[Any], outer: list[Any]) -> bool:
    """Tell whether the outer columns alone tell the subjects apart."""
    shown = [each for each in subjects if each in outer]
    return bool(shown) and not result[subjects].drop_duplicates().duplicated(shown).any()


def _merged(scales: list[list[int]]) -> list[int]:
    """Find one order that keeps each scale's own. Where they disagree, the first has its way."""
    queues = [deque(scale) for scale in scales]
    waiting = Counter(code for scale in scales for code in scale[1:])  # behind another label
    order: dict[int, None] = {}
    while queues:
        heads = [queue[0] for queue in queues]
        order[next((code for code in heads if not waiting[code]), heads[0])] = None
        for queue in queues:
            while queue and queue[0] in order:
                queue.popleft()
                if queue:
                    waiting[queue[0]] -= 1
        queues = [queue for queue in queues if queue]
    return list(order)


def _with_all_last(labels: Labels) -> Labels:
    """Put the group without a label before the margin."""
    if labels.levels[-2:] != [ALL, None]:
        return labels
    order = np.append(np.arange(labels.count - 2), [labels.count - 1, labels.count - 2])
    return Labels(order[labels.codes], [*labels.levels[:-2], None, ALL])
