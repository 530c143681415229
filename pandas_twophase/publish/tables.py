"""Laying a result out: as the user asks, or as suits a summary, a model or a test."""

from __future__ import annotations

import re
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from ..confidentiality.release import for_release
from ..errors import SurveyError, listing, refuse
from ..inputs.table import Table
from ..results import as_text, own_name
from .axes import axis, column_for, identifiers
from .banners import is_summary, summary_layout
from .captions import figures, tells_rows_apart
from .flags import is_group_named_flag, verdicts
from .layout import P_VALUE, TableLayout
from .meanings import confidence, described, meanings, noun, outcome, term_baselines, texts
from .table_cells import (
    HEADINGS,
    NOTES,
    OF_QUESTION,
    WITHHELD,
    Style,
    base_of,
    cell_text,
    count_cells,
    estimate_cells,
    figure_cells,
    p_value_cells,
    read_bases,
    word_cells,
)
from .words import Words, factors

# Where a table goes: to a DataFrame of text or of plain numbers, onto a page, or into a sheet.
Medium = Literal["text", "numbers", "page", "sheet"]
# Each figure of a test, with its heading and decimals. Corrected tests have fractional df.
_OF_TESTS = {"f": ("F", 2), "df_num": ("df", 1), "df_den": ("Error df", 1)}
REFERENCE = "Reference"
_CUT = re.compile(r"cut\[(.*)\]", re.DOTALL)  # a threshold of an ordinal model
_LAST = ("Intercept", "Thresholds")  # readers look at these least, so they follow the variables


def lay_out(
    result: pd.DataFrame,
    medium: Medium,
    *,
    title: Any = None,
    index: Any,
    columns: Any,
    show: Any,
    decimals: Any,
    percent: Any,
    labels: Any,
    bases: Any,
    models: Any,
) -> TableLayout:
    """Choose the layout that suits a result, and fill it."""
    style = Style.read(show, decimals, percent, separator="," if medium == "page" else "")
    result = for_release(result)
    words, table = Words(labels, result), Table.read(result, "result")
    result = table.frame().reset_index(drop=True)
    result.attrs = {}  # pandas would copy the codebook at every step
    is_free = index is None and columns is None

    if "estimate" not in result and {*_OF_TESTS, "p_value"} <= set(result):
        refuse("A table of tests", bases=bases, models=models)
        if not (is_free and decimals is None and not percent and style.show in ([], ["se"])):
            raise SurveyError("A table of tests has one layout. Pass it only labels= or a title.")
        layout = _tests_layout(result, words)
    elif models is not None:
        refuse("A table with models=", index=index, columns=columns, bases=bases)
        for name in (*table.names(models), "variable", "method"):
            table.column(name)
        cells = estimate_cells(result, style, verdicts(result, ()))
        layout = models_layout(result, cells, table.names(models), show=style.show, words=words)
    elif is_free and is_summary(result):
        layout = summary_layout(
            result,
            estimate_cells(result, style, verdicts(result, ()), of_summary=True),
            show=style.show,
            words=words,
            compact=medium in ("text", "page"),
            bases=["n"] if bases is None else read_bases(bases),
        )
    else:
        across, down = table.names(columns), table.names(index)
        for name in ("estimate", *down, *across):
            table.column(name)
        if index is None:
            down = [name for name in _naming(result, across) if name not in across]
        has_terms = {"term", column_for(result, "p_value")} <= set(result)
        is_model = is_free and medium != "numbers" and has_terms
        readable = is_model or labels is not None or words.has_codebook
        layout = _crossed_layout(result, down, across, style, words, is_model, readable)
        layout = _with_bases(layout, result, read_bases(bases), words)
    return replace(layout, title=None if title is None else str(title))


def _tests_layout(result: pd.DataFrame, words: Words) -> TableLayout:
    """Lay out `chisq`, `wald` or `ranktest`. Groups, terms and the like go down the side."""
    first = list(result).index("f")
    later = result.iloc[:, first:].select_dtypes(exclude="number")
    down = [*result.columns[:first], *(n for n in later if later[n].nunique(dropna=False) > 1)]
    row, labels = axis(result, down, alone="all", words=words, readable_terms=True)
    if len(labels) < len(result):
        raise SurveyError("Several tests fall in one row. Name them, as with assign(name='Sex').")
    *statistics, p_values = map(pd.Series, figures(result, *_OF_TESTS, "p_value"))
    parts = [
        figure_cells(values, places)
        for values, (_, places) in zip(statistics, _OF_TESTS.values(), strict=True)
    ]
    parts.append(p_value_cells(p_values, np.zeros(len(result), bool)))
    cells = [part.assign(row=row, column=column) for column, part in enumerate(parts)]
    headings = [*(heading for heading, _ in _OF_TESTS.values()), P_VALUE]
    columns = pd.Index([words.heading(each) for each in headings])
    return TableLayout(labels, columns, pd.concat(cells, ignore_index=True), show=[])


def _crossed_layout(
    result: pd.DataFrame,
    down: list[Any],
    across: list[Any],
    style: Style,
    words: Words,
    is_model: bool,
    readable_terms: bool,
) -> TableLayout:
    """Put some columns' labels down the side and others' across the top. A model gets p-values."""
    level = column_for(result, "level")
    if is_model and "term" not in down:  # a model of one term still names it
        down = [*down, "term"]
    if is_model and level in down and result["statistic"].str.startswith("regress").all():
        down = [name for name in down if name != "term"]
        down.insert(down.index(level) + 1, "term")  # each level of the outcome has its own terms
    shown = [*across, *down]
    row, rows = axis(result, down, alone="all", words=words, readable_terms=readable_terms)
    column, columns = axis(
        result, across, alone="estimate", words=words, readable_terms=readable_terms
    )
    if pd.Series(row * len(columns) + column).duplicated().any():
        raise _crowded(result, shown)
    cells = estimate_cells(result, style, verdicts(result, shown))
    cells = cells.assign(row=row, column=column, text=cell_text(cells, style.show))
    meaning = described(result, meanings(result, words, levels_shown=level in shown), shown, words)
    notes = _notes(result, cells)
    if is_model:
        tests = p_value_cells(result[column_for(result, "p_value")], cells["withheld"])
        cells = pd.concat([cells, tests.assign(row=row, column=1)], ignore_index=True)
        columns = pd.Index([*columns, words.heading(P_VALUE)])
    meaning = meaning if ": " in meaning else meaning[:1].upper() + meaning[1:]
    return TableLayout(
        rows, columns, cells, style.show, notes, confidence(result, shown, words), meaning
    )


def _notes(result: pd.DataFrame, cells: pd.DataFrame) -> tuple[str, ...]:
    kinds = set(zip(*(texts(result, n) for n in ("statistic", "family", "level")), strict=True))
    nouns = {noun(*each)[1] if each[0] == "regress_exp" else "" for each in kinds}
    notes = [f"Estimates are {nouns.pop()}."] if len(nouns) == 1 and all(nouns) else []
    is_difference = pd.Series(texts(result, "statistic")).str.endswith("_difference")
    if (is_difference & cells["percent"]).any():
        notes.append("Differences between percentages are in percentage points.")
    return tuple(notes)


def _with_bases(
    layout: TableLayout, result: pd.DataFrame, bases: list[str], words: Words
) -> TableLayout:
    """Add a row for each kind of base. The first cells are the estimates, in the result's order."""
    if not bases:
        return layout
    estimates, parts = layout.cells.iloc[: len(result)], [layout.cells]
    for place, kind in enumerate(bases, len(layout.rows)):
        of_columns = base_of(result, kind).groupby(estimates["column"])
        if (of_columns.nunique() > 1).any():
            raise SurveyError(
                "bases= gives each column one base, and these estimates rest on different rows "
                "within a column. Put the groups in columns=, or use show='n'."
            )
        # The count of a column that is wholly withheld may be the very thing to hide.
        withheld = estimates["withheld"].astype(bool).groupby(estimates["column"]).all()
        found = count_cells(of_columns.first().mask(withheld))
        found = found.assign(withheld=withheld, text=found["text"].mask(withheld, WITHHELD))
        parts.append(found.assign(row=place, column=found.index))
    labels = [(words.heading(OF_QUESTION[k]), *[""] * (layout.rows.nlevels - 1)) for k in bases]
    rows = pd.Index([*layout.rows, *(each if len(each) > 1 else each[0] for each in labels)])
    return replace(
        layout,
        rows=rows.set_names(layout.rows.names),
        cells=pd.concat(parts, ignore_index=True),
        own_notes=(*layout.own_notes, *(NOTES[k].format("base") for k in bases if k in NOTES)),
    )


def _crowded(result: pd.DataFrame, chosen: list[Any]) -> SurveyError:
    others = [name for name in _naming(result, chosen) if name not in chosen]
    remedy = f"Add {listing(others)} to index= or columns=, or select rows first."
    if not others:
        remedy = (
            "If they come from different results, name each before joining them, as with "
            "assign(name='2024'). Rows that merely repeat go with drop_duplicates()."
        )
    return SurveyError(f"Several estimates fall in one cell of the table. {remedy}")


def _naming(result: pd.DataFrame, chosen: list[Any]) -> list[Any]:
    """List the `by` columns, and whichever others are needed to tell the rows apart."""
    names = list(result.columns[: list(result).index("variable")]) if "variable" in result else []
    if "flag" in names and not is_group_named_flag(result):
        names.remove("flag")
    own = identifiers(result)
    joined = [n for n in result if n not in own and tells_rows_apart(result, n)]
    for name in [*own, *joined]:
        known = list(dict.fromkeys([*chosen, *names]))
        if name in result and name not in known:
            before = len(result.drop_duplicates(known)) if known else 1
            if len(result.drop_duplicates([*known, name])) > before:
                names.append(name)
    return names


def models_layout(
    result: pd.DataFrame, cells: pd.DataFrame, models: list[Any], *, show: list[str], words: Words
) -> TableLayout:
    """Lay out a regression table: models side by side, with their terms grouped by variable.

    Each model gets a column of estimates and one of p-values. `models` names the models.
    """
    if "term" not in result or not set(texts(result, "statistic")) <= {"regress", "regress_exp"}:
        raise SurveyError(
            "models= lays out the coefficients of regress(), without versus=. For other results, "
            f"use columns={listing(models)}."
        )
    rows = pd.DataFrame({"model": _model_names(result, models, words), "term": result["term"]})
    if rows.duplicated().any():
        raise SurveyError(
            f"A term comes twice in one model of {listing(models)}. Give each model a name of its "
            "own before joining them, as with assign(model='Adjusted'). Several crude models may "
            "share a name if you drop their intercepts."
        )
    rows = rows.assign(
        baselines=term_baselines(result),
        n=next(figures(result, "n")),
        **{name: texts(result, name) for name in ("statistic", "variable", "level", "family")},
        against=texts(result, "outcome_baseline"),
    )
    estimates = cells.assign(text=cell_text(cells, show))
    (p_values,) = figures(result, own_name(result, "p_value"))
    tests = p_value_cells(pd.Series(p_values), cells["withheld"])

    blocks: dict[Any, dict[str, list[pd.DataFrame]]] = {}  # the cells, by heading and by label
    headings, columns, closing = {}, [], {"Outcome": [], "n": []}  # type: ignore[var-annotated]
    for model, own in rows.groupby("model", sort=False):
        if len(own[["statistic", "variable", "family"]].drop_duplicates()) > 1:
            raise SurveyError(
                f"The models named {model!r} differ in their outcome, family or scale, so one "
                "heading cannot describe them. Give each a name of its own."
            )
        first, place = own.iloc[0], len(columns)
        name = noun(first["statistic"], first["family"], first["level"])[0]
        name = words.heading(name[0].upper() + name[1:])
        beside = f" ({'; '.join(HEADINGS[each] for each in show)})" if show else ""
        columns += [(model, f"{name}{beside}"), (model, words.heading(P_VALUE))]
        referenced = set()
        for row, term in own.iterrows():
            key, headings[key], label, reference = _place(term, words)
            lines = blocks.setdefault(key, {})
            if reference is not None and key not in referenced:
                referenced.add(key)
                lines.setdefault(reference, []).append(word_cells([REFERENCE]).assign(column=place))
            lines.setdefault(label, []).append(estimates.loc[[row]].assign(column=place))
            lines[label].append(tests.loc[[row]].assign(column=place + 1))
        family = "ordinal" if own["term"].str.fullmatch(_CUT).any() else first["family"]
        modelled = outcome(first["variable"], first["level"], first["against"], family, words)
        closing["Outcome"].append(word_cells([modelled]).assign(column=place))
        is_withheld = cells.loc[own.index, "withheld"].all()
        size = word_cells([WITHHELD]) if is_withheld else _size_cell(own["n"])
        closing["n"].append(size.assign(column=place))

    order = sorted(blocks, key=lambda key: key in _LAST)
    lines_of = [
        ((headings[key], label), found) for key in order for label, found in blocks[key].items()
    ]
    lines_of += [
        ((words.heading("Model"), words.heading(k)), found) for k, found in closing.items()
    ]
    placed = [each.assign(row=row) for row, (_, found) in enumerate(lines_of) for each in found]
    return TableLayout(
        pd.MultiIndex.from_tuples([label for label, _ in lines_of]),
        pd.MultiIndex.from_tuples(columns),
        pd.concat(placed, ignore_index=True),
        show,
        _notes_of_models(rows),
        confidence(result, models, words),
    )


def _model_names(result: pd.DataFrame, models: list[Any], words: Words) -> list[str]:
    """Name each row's model, with any `by` group, method or level that has a fit of its own."""
    groups = [n for n in result.columns[: list(result).index("variable")] if n not in models]
    parts = [[str(words.level(n, as_text(each))) for each in result[n]] for n in (*models, *groups)]
    if result["method"].nunique() > 1 and "method" not in models:
        parts.append(texts(result, "method"))
    levels = zip(
        *(texts(result, n) for n in ("variable", "level", "outcome_baseline")), strict=True
    )
    parts.append(
        [str(words.level(name, level)) if against else "" for name, level, against in levels]
    )
    return [", ".join(filter(None, each)) for each in zip(*parts, strict=True)]


def _place(term: pd.Series, words: Words) -> tuple[Any, str, str, str | None]:
    """Give a coefficient's block, that block's heading, its label, and any reference level."""
    if term["term"] == "Intercept":
        return "Intercept", words.heading("Intercept"), "", None
    if cut := _CUT.fullmatch(term["term"]):
        levels = [str(words.level(term["variable"], each)) for each in cut[1].split("|")]
        return "Thresholds", words.heading("Thresholds"), " | ".join(levels), None
    parts = factors(term["term"])
    # A column is one variable however each model spells it, and its levels differ from its slope.
    key = tuple((each.column, each.level is None) for each in parts)
    heading = " × ".join(str(words.name(each.column)) for each in parts)
    labels = [
        each.basis if each.level is None else words.level(each.column, each.level) for each in parts
    ]
    label = " × ".join(filter(None, map(str, labels)))
    if len(parts) == 1 and parts[0].code in term["baselines"]:
        return (
            key,
            heading,
            label,
            str(words.level(parts[0].column, term["baselines"][parts[0].code])),
        )
    return key, heading, label, None


def _notes_of_models(rows: pd.DataFrame) -> tuple[str, ...]:
    notes = ["n is the unweighted number of rows that the model uses."]
    if (rows["term"].eq("Intercept") & rows["statistic"].eq("regress_exp")).any():
        notes.append(
            "The exponentiated intercept is no ratio. It is the odds, rate or mean at the "
            "reference levels, with every number at zero."
        )
    return tuple(notes)


def _size_cell(sizes: pd.Series) -> pd.DataFrame:
    """Give the n of a column, or its range if the column holds models of different rows."""
    if sizes.min() < sizes.max():
        return word_cells([f"{sizes.min():,.0f} to {sizes.max():,.0f}"])
    return count_cells(sizes.iloc[:1])
