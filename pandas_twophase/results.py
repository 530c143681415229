"""The only place that builds a result table, and that knows the names of its columns.

A release may add a column to a table of estimates, whose name a user's `by` column already has.
The `by` column then keeps its name, and the result's own gains a trailing underscore. So whatever
reads such a column finds it with `own_name`, and tells what a column is with `usual_name`.

Two columns hold lists as text, and are read here too: a summary's `above`, and `flag`.
"""

from __future__ import annotations

import csv
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from .arrays import Codes, Flags
from .errors import SurveyError, listing, plain
from .inputs.codebook import Codebook
from .inputs.domains import GroupLevels

REVIEW, COMPLEMENT = "nchs_review", "nchs_complement"  # the flags that withhold nothing
_UNSET = ("false", "0", "0.0", "no", "nan", "none", "<na>")
_SET = ("true", "1", "1.0", "yes")
# The keys of a result's `attrs` under which tables and plots find their words.
LABELS, VALUE_LABELS = "labels", "value_labels"


def write_above(groups: list[str]) -> str:
    """Join the labels of groups. One with a comma, such as "(0, 5]", is quoted as in CSV."""
    return ", ".join(_quoted(group) if set(group) & set(',"\r\n') else group for group in groups)


def _quoted(text: str) -> str:
    return '"' + text.replace('"', '""') + '"'


def read_above(text: Any) -> list[str]:
    return next(csv.reader([as_text(text)], skipinitialspace=True), [])


def as_text(label: Any) -> str:
    """Write a label alike whether or not it went through a file, which makes 2025 into 2025.0."""
    if pd.api.types.is_scalar(label) and pd.isna(label):
        return ""
    label = plain(label)
    text = str(int(label) if isinstance(label, float) and label.is_integer() else label)
    return text.removesuffix(" 00:00:00")


ALL = "All"
NUMBERS = (
    *("estimate", "se", "variance", "cv", "ci_low", "ci_high", "df", "n"),
    *("var_phase1", "var_phase2"),
)

COUNTS = ("cases", "units")
# The weighted and effective number of a summary's group: its rows with a value, and all its rows.
BASES = ("weighted_base", "effective_base", "weighted_size", "effective_size")
_OF_SUMMARIES = (*BASES, "reported_as", "smd", "normalize", "base")
# These columns follow every column that a result had without them, in this order.
NEWER = (
    *(*COUNTS, "effective_n", *_OF_SUMMARIES),
    *("baseline", "outcome_baseline", "family", "chosen_times", "confidence"),
)
USUAL_LEVEL = 0.95  # a result has a `confidence` column only if its level is another
_LAST = ("name", "fmi", *NEWER)
# Every estimate that has one of these columns has always had it, so no program groups it by that
# name, and these names never change. A new column does not belong here.
_FIXED = (
    *("variable", "statistic", "method", *NUMBERS, "deff", "name", "q", "term", "flag"),
    *("A", "B", "C", "line", "power", "lower", "upper", "time"),
)


@dataclass(frozen=True, eq=False, kw_only=True)
class EstimateLabels:
    """What each entry of a components × domains array of estimates is."""

    statistic: str
    domains: int  # how many there are
    groups: Mapping[Any, Codes]  # for the name of each key of `by`, each domain's level
    variables: list[Any]  # of each component
    details: list[dict[str, Any]]  # each component's further labels, such as its level, q or term
    trailing: dict[str, Any]  # labels that all the estimates share
    # For each side of a two-way table, each component's level, where the components are its cells.
    cells: Mapping[Any, Codes] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class ResultRows:
    """Some rows of a result. A key that is not among `ranks` is "All" in these rows."""

    ranks: dict[Any, Codes]  # for each key's name, each row's level
    columns: dict[str, Any]  # arrays of numbers, or `RepeatedLabels` labels

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))

    def where(self, keep: Flags) -> ResultRows:
        ranks = {key: rank[keep] for key, rank in self.ranks.items()}
        return ResultRows(ranks, {name: column[keep] for name, column in self.columns.items()})


@dataclass(frozen=True, eq=False)
class RepeatedLabels:
    labels: list[Any]
    places: Codes

    def __len__(self) -> int:
        return len(self.places)

    def __getitem__(self, keep: Flags) -> RepeatedLabels:
        used, places = np.unique(self.places[keep], return_inverse=True)
        return RepeatedLabels([self.labels[each] for each in used], places)


def row_order(
    keys: Sequence[GroupLevels], ranks: Sequence[dict[Any, Codes]], sizes: Sequence[int]
) -> tuple[Codes, list[Codes]]:
    """Sort the rows of several blocks by their keys, with "All" last. Also gives their levels."""
    levels = [
        np.concatenate(
            [
                each.get(key.name, np.full(size, key.count))
                for each, size in zip(ranks, sizes, strict=True)
            ]
        )
        for key in keys
    ]
    order = np.lexsort(levels[::-1]) if keys else np.arange(sum(sizes))
    return order, [each[order] for each in levels]


def result_table(
    keys: Sequence[GroupLevels], parts: Sequence[ResultRows], margins: bool = False
) -> pd.DataFrame:
    """Join blocks into one table, in the order of their keys."""
    sizes = [len(block) for block in parts]
    order, levels = row_order(keys, [block.ranks for block in parts], sizes)
    names = dict.fromkeys(name for block in parts for name in block.columns)
    columns = {
        name: _joined([block.columns.get(name) for block in parts], sizes, order)
        for name in sorted(names, key=lambda name: _LAST.index(name) + 1 if name in _LAST else 0)
    }
    labels = {}
    for key, level in zip(keys, levels, strict=True):
        labels[key.name] = with_all(key.shown, level) if margins else key.shown.take(level)
    if "estimate" in columns:
        columns = {_free_name(name, labels): column for name, column in columns.items()}
    return with_labels(labels, None, columns)


def with_words(result: pd.DataFrame, codebook: Codebook) -> pd.DataFrame:
    """Put a codebook's words in `attrs`. Every result gets all, so that `pd.concat` keeps them."""
    if not codebook.is_empty:
        words = {name: dict(each.words) for name, each in codebook.codings.items() if each.words}
        result.attrs |= {LABELS: dict(codebook.labels), VALUE_LABELS: words}
    return result


def _free_name(name: str, groups: Collection[Any]) -> str:
    """Give the name that a column of estimates takes beside some `by` columns."""
    while name in groups and name not in _FIXED:
        name += "_"
    return name


def usual_name(column: Any) -> Any:
    """Give the name that one of a result's own columns has when no `by` column takes it."""
    usual = column.rstrip("_") if isinstance(column, str) else column
    return column if usual in _FIXED else usual


def group_columns(result: pd.DataFrame) -> list[Any]:
    """List the `by` columns, which stand before `variable`, or without it before `estimate`."""
    names = result.columns.tolist()
    return next((names[: names.index(n)] for n in ("variable", "estimate") if n in names), [])


def own_name(result: pd.DataFrame, name: str) -> str:
    """Give the name under which a table of estimates has, or would have, its column `name`.

    Joining tables may put a `by` column last. So `cases_` counts the cases wherever `cases` is.
    """
    groups = group_columns(result)
    names = result.columns.tolist()
    found = [each for each in names if each not in groups and usual_name(each) == name]
    return max(found, key=len, default=_free_name(name, [*groups, *result.index.names]))


def _joined(parts: list[Any], sizes: list[int], order: Codes) -> Any:
    """Join one column of several blocks. It is blank in those that lack it."""
    if not any(isinstance(part, RepeatedLabels) for part in parts):
        filled = [
            np.full(n, np.nan) if part is None else part
            for part, n in zip(parts, sizes, strict=True)
        ]
        return np.concatenate(filled)[order]
    labels: list[Any] = []
    places = []
    for part, size in zip(parts, sizes, strict=True):
        part = RepeatedLabels([None], np.zeros(size, np.intp)) if part is None else part
        places.append(len(labels) + part.places)
        labels += part.labels
    if all(isinstance(label, float | None) for label in labels) and any(labels):
        return np.array(labels, dtype=float)[np.concatenate(places)[order]]
    return one_kind(labels).take(np.concatenate(places)[order])


def with_labels(labels: dict[Any, pd.Series], domain: Any, columns: dict[str, Any]) -> pd.DataFrame:
    """Put the `by` columns, at the positions `domain` if given, before a result's columns."""
    if clash := [name for name in labels if name in columns]:
        raise SurveyError(
            f"by={listing(clash)} has the name of a result column. Copy it to another name first, "
            f"as with assign({clash[0]}_group=lambda d: d[{clash[0]!r}])."
        )
    if domain is not None:
        labels = {name: column.take(domain) for name, column in labels.items()}
    front = {name: _storable(column).reset_index(drop=True) for name, column in labels.items()}
    return pd.DataFrame({**front, **columns})


def one_kind(values: list[Any]) -> Any:
    """Make labels into a column of one type, as Parquet needs. A mixture becomes text."""
    column = pd.Index(values, tupleize_cols=False)
    if column.dtype == object and pd.api.types.infer_dtype(column).startswith("mixed"):
        column = pd.Index([None if value is None else str(plain(value)) for value in values])
    return column.array


def _storable(column: pd.Series) -> pd.Series:
    """Keep a column's type, unless Parquet cannot hold it: mixed labels, or categories of bins."""
    if column.dtype == object and pd.api.types.infer_dtype(column).startswith("mixed"):
        return pd.Series(one_kind(column.tolist()))
    if isinstance(column.dtype, pd.CategoricalDtype):
        categories = column.dtype.categories
        if isinstance(categories, pd.IntervalIndex) and column.notna().any():
            return pd.Series(pd.arrays.IntervalArray(column.tolist(), closed=categories.closed))
        if categories.inferred_type.startswith("mixed"):
            return column.cat.rename_categories(str)
    return column


def with_all(labels: pd.Series, places: Codes) -> pd.Series:
    """Take labels by position, with "All" after the last. They become ordered categories."""
    labels = labels.reset_index(drop=True)
    if isinstance(labels.dtype, pd.CategoricalDtype):
        labels = labels.cat.remove_unused_categories()
        codes, order = labels.cat.codes.to_numpy(), labels.cat.categories
    else:
        codes, order = pd.factorize(labels)
    shown = [_as_text(each) for each in order.astype(str if order.dtype.kind == "M" else object)]
    if ALL in shown:
        raise SurveyError(
            f"A group is already labelled {ALL!r}, which is the label of a margin. Rename it."
        )
    names = list(dict.fromkeys([*shown, ALL]))
    place = pd.Index(names).get_indexer([*shown, None])
    return pd.Series(
        pd.Categorical.from_codes(
            np.append(place[codes], len(names) - 1)[places], names, ordered=True
        )
    )


def _as_text(label: Any) -> str:
    """A year that was read as a float is still "2025"."""
    label = plain(label)
    return str(int(label) if isinstance(label, float) and label.is_integer() else label)


def flag_texts(result: pd.DataFrame) -> pd.Series:
    """Read the flags as text. A user's own may be True and False, or 1 and 0.

    A file reads an empty flag back as missing, and False among text as "False".
    """
    texts = flags_as_written(result)
    lower = texts.str.casefold()
    return texts.mask(lower.isin(_UNSET), "").mask(lower.isin(_SET), "flagged")


def flags_as_written(result: pd.DataFrame) -> pd.Series:
    """Give the column of flags as text, which is empty where a flag is missing."""
    flags = result["flag"].astype(object).where(result["flag"].notna(), "")
    return flags.astype(str).str.strip().reset_index(drop=True)


def _flags_of_rows(result: pd.DataFrame) -> list[set[str]]:
    return [set(text.split(", ")) - {""} for text in flag_texts(result)]


def has_flag(result: pd.DataFrame, *names: str) -> Flags:
    """Mark the rows among whose flags is one of these."""
    return np.array([not each.isdisjoint(names) for each in _flags_of_rows(result)], dtype=bool)


def withheld_rows(result: pd.DataFrame) -> Flags:
    """Mark the rows that a report leaves out, and that an audit therefore takes as unknown."""
    flags = _flags_of_rows(result)
    return np.array([bool(each - {REVIEW, COMPLEMENT}) for each in flags], dtype=bool)
