"""Reading a result table for a plot, and finding the words for its rows and axes."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import pandas as pd

from ..arrays import Floats
from ..confidentiality.release import without_secrets
from ..errors import collect_warnings
from ..inputs.columns import read_numbers
from ..inputs.table import Table
from ..results import NEWER, NUMBERS, as_text, own_name, usual_name
from .axes import in_words
from .meanings import compared_with, comparison, is_ratio, noun, outcome, term_labels, texts
from .words import Words

# The columns that say something of an estimate, and never which one it is.
_FIGURES = (
    *(*NUMBERS, "method", "deff", "p_value", "flag", "A", "B", "C", "fmi", "imputed"),
    *("missing", "above", "interval_scale", "direct", "direct_se", "shrinkage", "protection"),
    *NEWER,
)
_COMPARED = {"_difference": "less that of", "_ratio": "as a ratio to that of"}


def read_result(result: Any) -> pd.DataFrame:
    """Check a result table, and leave out any blank rows that separate its parts."""
    with collect_warnings():
        table = Table.read(result, "result", keep=False)
    for name in ("variable", "statistic", "method"):
        table.column(name)
    return without_secrets(table.frame())


def figures(result: pd.DataFrame, *names: str) -> Iterator[Floats]:
    """Read some columns as numbers, in whatever type a file gave them back."""
    return (
        read_numbers(Table(result, "result").column(name), f"Column {name!r}") for name in names
    )


def subject(result: pd.DataFrame, words: Words | None = None) -> str:
    """Say what was estimated, such as "mean of pay"."""
    words = words or Words(result=result)
    kinds, endings = zip(*map(comparison, texts(result, "statistic")), strict=True)
    levels, families = texts(result, "level"), texts(result, "family")
    text = " and ".join(dict.fromkeys(each[0] for each in map(noun, kinds, families, levels)))
    variable = _only(texts(result, "variable"))
    if variable and _is_model(result):
        against = _only(texts(result, "outcome_baseline"))
        of = outcome(variable, _only(levels), against, _only(families), words)
        text += f" {'for' if kinds[0].startswith('regress') else 'of'} {of}"
    elif variable:
        text += f" of {words.name(variable)}"
    if _only(list(endings)):
        baseline = _only(texts(result, "baseline"))
        text += f", {_COMPARED[endings[0]]} {compared_with(result, baseline, words)}"
    return text


def _only(values: list[str]) -> str:
    """Give the text that every row has, or a blank if they differ."""
    return values[0] if len(set(values)) == 1 else ""


def _is_model(result: pd.DataFrame) -> bool:
    return bool(result["statistic"].str.startswith(("regress", "predict", "slope")).all())


def no_effect(result: pd.DataFrame) -> float | None:
    """Give the value that a difference, a coefficient or a ratio is tested against."""
    statistic = result["statistic"]
    if is_ratio(result).all():
        return 1
    is_change = statistic.isin(["regress", "slope"]) | statistic.str.endswith("_difference")
    return 0 if is_change.any() else None


@dataclass(frozen=True)
class Naming:
    """A column, or a level of the index, that says which estimate a row is."""

    column: Any
    title: str  # blank where the labels speak for themselves
    labels: list[str]


def naming(result: pd.DataFrame, name: Any, words: Words) -> Naming:
    """Put one column of a result into words."""
    column, variables = result[name], result["variable"].unique()
    if name == "term":
        return Naming(name, "", [each or "" for each in term_labels(result, words, ":")])
    is_group = list(result).index(name) < list(result).index("variable")
    if name == "q" and column.dtype.kind == "f" and not is_group:
        return Naming(name, "", ["" if pd.isna(each) else f"q = {each:g}" for each in column])
    labels = [
        ("(blank)" if is_group else "") if is_blank else as_text(word)
        for is_blank, word in zip(
            column.isna(), in_words(result, name, column.tolist(), words), strict=True
        )
    ]
    if name in ("variable", "statistic", "method", "name") and not is_group:
        return Naming(name, "", labels)
    is_of_variable = name == own_name(result, "level") or is_time_of_curve(result, name)
    title = variables[0] if is_of_variable and len(variables) == 1 else name
    return Naming(name, str(words.name(title)), labels)


def namings(result: pd.DataFrame, words: Words, *further: str) -> list[Naming]:
    """List whatever tells rows apart. The `further` columns count if they vary."""
    # An index says something unless it is the nameless row number.
    found = [
        Naming(
            each.name,
            "" if each.name is None else str(words.name(each.name)),
            [str(words.level(each.name, level)) for level in each],
        )
        for each in map(result.index.get_level_values, range(result.index.nlevels))
        if each.name is not None or each.dtype.kind != "i"
    ]
    first, level = list(result).index("variable"), own_name(result, "level")
    for place, (name, column) in enumerate(result.items()):
        if name in ("variable", "statistic", *further):
            is_needed = column.nunique() > 1
        elif name == level and _is_model(result):
            is_needed = column.nunique() > 1  # `subject` names the one level that is modelled
        else:  # a by column, which is last in a table that was joined on, or a term, a level or a q
            is_needed = (
                place < first or name in ("term", level, "q") or tells_rows_apart(result, name)
            )
        found += [naming(result, name, words)] if is_needed else []
    return found


def joined(parts: list[Naming], rows: int) -> tuple[list[str], str]:
    """Give each row one label, and those labels one title."""
    labels = zip(*(each.labels for each in parts), strict=True) if parts else [()] * rows
    title = ", ".join(each.title for each in parts if each.title)
    return [", ".join(filter(None, row)) or "all" for row in labels], title


def row_labels(result: pd.DataFrame, *further: str) -> tuple[list[str], str]:
    """Name each row by whatever tells rows apart. Also gives the names of those columns."""
    return joined(namings(result, Words(result=result), *further), len(result))


def tells_rows_apart(result: pd.DataFrame, name: Any) -> bool:
    """Joining an overall row to domain rows puts the by columns last, and blank in that row."""
    figure = usual_name(name) in _FIGURES and name == own_name(result, usual_name(name))
    figure = figure or "truth" in result  # a simulation's further columns are all figures
    # In a protected table these are the bounds of a withheld figure, which must never be shown.
    figure = figure or (
        name in ("lower", "upper") and bool({"protection", "exposed"} & set(result))
    )
    is_label = result[name].hasnans or result[name].dtype.kind not in "fiu"
    return not figure and (is_label or is_time_of_curve(result, name))


def is_time_of_curve(result: pd.DataFrame, name: Any) -> bool:
    statistics = result.get("statistic", []) if name == "time" else []
    return any(str(each).startswith("survival") for each in set(statistics))
