"""A summary laid out: as a paper's first table across one column, or a tab book across several."""

from __future__ import annotations

import itertools
import string
from typing import Any

import numpy as np
import pandas as pd

from ..results import ALL, USUAL_LEVEL, as_text, read_above
from .layout import P_VALUE, TableLayout
from .meanings import confidence, texts
from .table_cells import (
    HEADINGS,
    NOTES,
    OF_QUESTION,
    OF_SAMPLE,
    UNKNOWN,
    WITHHELD,
    base_of,
    beside,
    cell_text,
    count_cells,
    estimate_text,
    figure_cells,
    marked,
    p_value_cells,
    write,
    written,
)
from .words import Words

_CELL = ["across", "group", "variable", "statistic", "level", "q"]
_STATISTICS = {
    "mean": "Mean",
    "std": "SD",
    "0.25": "Lower quartile",
    "0.5": "Median",
    "0.75": "Upper quartile",
}
_QUARTILES = ["0.25", "0.5", "0.75"]
SMD = "SMD"
_TESTS = {
    "proportion": "Rao and Scott's test for shares",
    "mean": "Wald's test for means",
    "median": "the design-based rank test of Lumley and Scott for medians",
}
# Names that start with one of these words each ask a question of their own, as is_voter does.
_NO_QUESTION = {
    *("is", "are", "was", "were", "has", "have", "had", "do", "does", "did", "can", "will"),
    *("would", "ever", "any", "no", "not", "in", "on", "flag", "dummy", "ind"),
}

Line = tuple[Any, pd.DataFrame]  # a row's label, and its cells with their `column`


def is_summary(result: pd.DataFrame) -> bool:
    """Tell by its columns, which outlast a file. Stacked summaries may not fit this layout."""
    if not {*_CELL, "n", "missing"} <= set(result):
        return False
    return bool(result["variable"].notna().all()) and not result.duplicated(_CELL).any()


def letter(place: int) -> str:
    """Name a column as a spreadsheet does: A to Z, and then AA."""
    before, last = divmod(place, len(string.ascii_uppercase))
    return (letter(before - 1) if before else "") + string.ascii_uppercase[last]


class Banner:
    """The columns of a summary's table: each group, and the tests after each `across` column."""

    def __init__(self, result: pd.DataFrame) -> None:
        self.keys = list(zip(*(map(as_text, result[n]) for n in ("across", "group")), strict=True))
        groups: dict[str, list[str]] = {}
        for across, group in dict.fromkeys(self.keys):
            groups.setdefault(across, []).append(group)
        compared = {across: own for across, own in groups.items() if across != ALL}
        self.is_tab_book = len(compared) > 1
        # A summary that names each variable's statistic is laid out as a journal's Table 1.
        is_table_one = not self.is_tab_book and any(texts(result, "reported_as"))
        self.has_tests = "p_value" in result
        self.has_smd = is_table_one and any(texts(result, "smd"))
        # A group's key is its `across` column and its label. A test's has a third part.
        self.places: dict[tuple[str, ...], int] = {}
        for across, own in groups.items():
            tests = [P_VALUE] * self.has_tests + [SMD] * self.has_smd if across != ALL else []
            for key in [*((across, each) for each in own), *((across, "", each) for each in tests)]:
                self.places[key] = len(self.places)
        named = [(across, group) for across, own in compared.items() for group in own if group]
        # Between just two groups, letters would only repeat the p-value.
        has_letters = "above" in result and len(named) > 2 and not is_table_one
        has_letters = has_letters and not any(texts(result, "normalize"))
        self.letters = {key: letter(k) for k, key in enumerate(named)} if has_letters else {}

    def labels(self, words: Words) -> pd.Index:
        def label(across: str, group: str, test: str = "") -> tuple[str, str]:
            if across == ALL:
                return str(words.heading(ALL)), ""
            if not group:
                return str(words.name(across)), test or "(missing)"
            mark = f" ({self.letters[across, group]})" if self.letters else ""
            return str(words.name(across)), f"{words.level(across, group)}{mark}"

        if list(self.places) == [(ALL, ALL)]:
            return pd.Index([words.heading(ALL)])
        return pd.MultiIndex.from_tuples([label(*key) for key in self.places])


def summary_layout(
    result: pd.DataFrame,
    cells: pd.DataFrame,
    *,
    show: list[str],
    words: Words,
    compact: bool,
    bases: list[str],
) -> TableLayout:
    """With `compact`, a median shares its row with the quartiles, as suits text."""
    banner = Banner(result)
    result = result.assign(reported_as=texts(result, "reported_as"))
    cells = cells.assign(
        column=[banner.places[key] for key in banner.keys],
        line=list(map(_line_of, result["statistic"], result["level"], result["q"])),
    )
    cells["letters"] = _letters(result, cells, banner)
    if not banner.is_tab_book and len(banner.places) > 1 and "cases" in result:
        cells["cases"] = result["cases"].astype(float).mask(cells["withheld"])
    cells["text"] = _texts(cells, show)

    variables = dict(list(result.groupby("variable", sort=False, observed=True)))
    blocks: dict[tuple[str, Any], list[Line]] = {}
    if bases and not banner.is_tab_book:
        blocks[words.heading("Sample"), ()] = [
            (words.heading(OF_SAMPLE[k]), _counts(base_of(result, k, with_missing=True), cells))
            for k in bases
        ]
    tested = set()
    for (heading, owner), members in _headings(variables, words, banner.is_tab_book).items():
        lines = blocks[heading, owner] = []
        # Boxes that the same people were asked share one base.
        is_shared = len({tuple(base_of(variables[name], "n")) for name in members}) == 1
        for name, box in members.items():
            own = variables[name]
            for kind in bases if banner.is_tab_book and not (is_shared and lines) else []:
                label = words.heading(OF_QUESTION[kind]) + ("" if is_shared else f": {box}")
                lines.append((label, _counts(base_of(own, kind), cells)))
            found = _lines(own, cells.loc[own.index], show=show, words=words, compact=compact)
            tested.add(test := _test_of(own))
            first = pd.concat([found[0][1], *(_tests(own, cells, banner) if test else [])])
            lines += [(found[0][0] if box is None else box, first), *found[1:]]
            if not banner.is_tab_book and own["missing"].any():
                label = words.heading("Missing (n)") + ("" if len(members) == 1 else f": {box}")
                lines.append((label, _counts(own["missing"], cells)))
    rows = [(key[0], str(label), each) for key, lines in blocks.items() for label, each in lines]

    shown_with = "an estimate"
    if compact and result["reported_as"].ne("").all():  # a mean's own label says what it has
        shown_with = "a percentage" if result["statistic"].eq("proportion").any() else ""
    return TableLayout(
        pd.MultiIndex.from_tuples([row[:2] for row in rows]),
        banner.labels(words),
        pd.concat([row[2].assign(row=place) for place, row in enumerate(rows)], ignore_index=True),
        show,
        _notes(result, banner, tested, bases),
        confidence(result, ["variable"], words),
        meaning="Row percentages" if any(texts(result, "normalize")) else "",
        shown_with=shown_with,
    )


def _line_of(statistic: str, level: Any, q: Any) -> str:
    return as_text({"proportion": level, "quantile": q}.get(statistic, statistic))


def _letters(result: pd.DataFrame, cells: pd.DataFrame, banner: Banner) -> list[str]:
    """Turn `above` into letters. Nothing is said of a cell that is withheld, or not shown."""
    if not banner.letters:
        return [""] * len(result)
    rows = list(zip(result["variable"], cells["line"], banner.keys, strict=True))
    shown = {row for row, hidden in zip(rows, cells["withheld"], strict=True) if not hidden}
    return [
        " ".join(
            banner.letters[across, other]
            for other in read_above(above)
            if {(name, line, (across, other)), (name, line, (across, group))} <= shown
        )
        for (name, line, (across, group)), above in zip(rows, result["above"], strict=True)
    ]


def _texts(cells: pd.DataFrame, show: list[str]) -> pd.Series:
    found = cell_text(cells, show)
    if "cases" in cells:  # a paper's "count (percentage)"
        inside = estimate_text(cells)
        if show:
            inside += ("; SE " if show[0] == "se" else "; ") + beside(cells, show)
        counted = marked(cells, write(cells["cases"], "{:,.0f}") + " (" + inside + ")")
        found = found.mask(cells["cases"].notna(), counted)
    return (found + " " + cells["letters"].astype(object)).str.rstrip()


def _headings(
    variables: dict[Any, pd.DataFrame], words: Words, is_tab_book: bool
) -> dict[tuple[str, Any], dict[Any, Any]]:
    """Put each variable under its heading, with its own label if it is one of a set of boxes.

    A set is binary variables whose labels name one question. In a tab book it is also neighbours
    whose names start alike, up to an underscore. That start must then have a label if each of them
    has one, or if it is a word such as "is".
    A heading's key also has its variable, since two may have the same label.
    """
    flags = [name for name, own in variables.items() if set(map(as_text, own["level"])) == {"True"}]
    stems = {name: str(name).partition("_")[0] for name in flags if "_" in str(name)[1:]}
    shared = {}
    for stem, run in itertools.groupby(variables, stems.get):
        boxes = list(run)
        stand_alone = all(words.name(each) != each for each in boxes)
        apart = words.name(stem) == stem and (stand_alone or str(stem).lower() in _NO_QUESTION)
        if is_tab_book and stem is not None and len(boxes) > 1 and not apart:
            shared.update(dict.fromkeys(boxes, stem))
    headings: dict[tuple[str, Any], dict[Any, Any]] = {}
    for name in variables:
        pair = words.question(name) if name in flags else None
        if pair is None and name in shared:
            pair = words.name(shared[name]), words.name(name)
        key = (str(pair[0]), None) if pair else (str(words.name(name)), name)
        headings.setdefault(key, {})[name] = pair[1] if pair else None
    return headings


def _counts(counts: pd.Series, cells: pd.DataFrame) -> pd.DataFrame:
    found = count_cells(counts.astype(float)).assign(column=cells["column"])
    return found.drop_duplicates("column")


def _lines(
    own: pd.DataFrame, cells: pd.DataFrame, *, show: list[str], words: Words, compact: bool
) -> list[Line]:
    """Give the rows of one variable's estimates."""
    lines = dict(list(cells.groupby("line", sort=False)))
    if (own["statistic"] == "proportion").all():
        name = own["variable"].iloc[0]
        if list(lines) == ["True"] and words.level(name, "True") == "True":
            return [(words.heading("Yes"), lines["True"])]
        return [(words.level(name, level), each) for level, each in lines.items()]
    labels = {line: words.heading(_STATISTICS.get(line, line)) for line in lines}
    if not compact:
        return [(labels[line], each) for line, each in lines.items()]
    if own["reported_as"].iloc[0] == "mean" and {"mean", "std"} <= lines.keys():
        # The standard deviation takes the place of the standard error, as journals ask.
        mean, others = lines["mean"], [each for each in show if each != "se"]
        spread = lines.pop("std").set_index("column")
        spread = written(spread, "estimate").mask(spread["withheld"], WITHHELD)
        inside = mean["column"].map(spread).fillna(UNKNOWN)
        inside += "; " + beside(mean, others) if others else ""
        found = marked(mean, estimate_text(mean) + " (" + inside + ")")
        lines["mean"] = mean.assign(
            text=(found + " " + mean["letters"].astype(object)).str.rstrip()
        )
        labels["mean"] += (
            f" ({'; '.join([words.heading('SD'), *(HEADINGS[each] for each in others)])})"
        )
    elif "mean" in lines and show:
        labels["mean"] += f" ({'; '.join(HEADINGS[each] for each in show)})"
    for line in lines.keys() - {"mean"}:  # the figures of spread describe, and go without errors
        lines[line] = lines[line].assign(text=cell_text(lines[line], []))
    if all(q in lines for q in _QUARTILES):
        median = lines["0.5"]
        low, high = (
            median["column"].map(lines.pop(q).set_index("column")["text"]).fillna(UNKNOWN)
            for q in _QUARTILES[::2]
        )
        found = median["text"] + " (" + low + " to " + high + ")"
        lines["0.5"] = median.assign(text=found.mask(median["withheld"], WITHHELD))
        labels["0.5"] += " (quartiles)"
    return [(labels[line], each) for line, each in lines.items()]


def _test_of(own: pd.DataFrame) -> str:
    """Name the statistic that a variable's p-value compares, or nothing if that is not shown."""
    statistics = set(own["statistic"])
    if own["reported_as"].iloc[0] == "median":
        return "median"
    return next((each for each in ("proportion", "mean") if each in statistics), "")


def _tests(own: pd.DataFrame, cells: pd.DataFrame, banner: Banner) -> list[pd.DataFrame]:
    """Give a variable's p-values and standardised differences.

    A p-value is withheld if all the estimates that it compares are. A standardised difference is
    withheld if any is, since it would give that one back.
    """
    across = own["across"].map(as_text)
    tests = own.assign(withheld=cells["withheld"])[across != ALL].groupby(across, sort=False)
    found = {}
    if banner.has_tests:
        found[P_VALUE] = p_value_cells(tests["p_value"].first(), tests["withheld"].all())
    if banner.has_smd:
        found[SMD] = figure_cells(tests["smd"].first(), 2, tests["withheld"].any())
    return [
        each.assign(column=np.array([banner.places[k, "", name] for k in each.index], dtype=int))
        for name, each in found.items()
        if len(each)
    ]


def _notes(
    result: pd.DataFrame, banner: Banner, tested: set[str], bases: list[str]
) -> tuple[str, ...]:
    counts, base = ("Bases", "base") if banner.is_tab_book else ("Counts", "n")
    others = [NOTES[kind].format(base) for kind in bases if kind in NOTES]
    counts = f"Other {counts.lower()}" if others else counts
    notes = [
        *others,
        f"{counts} are unweighted. Estimates are weighted, and leave out missing values.",
    ]
    if any(texts(result, "normalize")):
        notes.append(
            "Percentages under the groups add up to 100 along each row. Those under "
            f"{ALL} are shares of the whole sample."
        )
    tests = [text for statistic, text in _TESTS.items() if statistic in tested]
    if banner.has_tests and len(banner.places) > 1 and tests:
        notes.append(f"p-values: {', and '.join(tests)}.")
    if banner.has_smd:
        notes.append(
            f"{SMD}: the standardised difference, of the second group less the first. For a "
            "categorical variable it is Yang and Dalton's, which has no sign."
        )
    if banner.letters:
        size = 100 - 100 * float(texts(result, "confidence")[0] or USUAL_LEVEL)
        notes.append(
            "Letters name the columns under the same heading that an estimate significantly "
            f"exceeds at the {size:.3g}% level, with Holm's correction within the row."
        )
    return tuple(notes)
