"""The cells of a report table: each estimate's figures, how they are rounded, and their text.

The rows of bases have cells too: the respondents, their population, and their effective number.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, get_args

import numpy as np
import pandas as pd

from ..aliases import Base, Shown
from ..arrays import Codes, Flags, Floats
from ..errors import SurveyError, choice, listing, whole_number
from ..inputs.columns import read_numbers
from ..inputs.table import Table, as_list
from ..results import own_name
from .captions import figures
from .flags import Verdicts, is_share
from .meanings import is_ratio, texts

WITHHELD, FOR_REVIEW, COMPLEMENT, UNKNOWN = "*", "†", "‡", "NA"
P_DECIMALS = 3  # as journals ask, with smaller p-values written "<0.001"
# The figures that each choice of `show` adds to an estimate, and its name in a heading.
FIGURES = {
    "se": ["se"],
    "interval": ["ci_low", "ci_high"],
    "moe": ["moe"],
    "cv": ["cv"],
    "n": ["n"],
}
HEADINGS = {"se": "SE", "interval": "CI", "moe": "±MOE", "cv": "CV", "n": "n"}
_SUBJECTS = ("name", "variable", "statistic", "term")  # estimates that share these share decimals
_PERCENT_DECIMALS = 1  # in a summary, as journals and tab books print them
_MOST_DECIMALS = 12  # a float has about 16 digits, and sums of many lose the last few
# A benchmarked figure keeps a standard error of rounding, or of the tolerance of raking. No sample
# measures anything to this part of its size.
_NOISE = 1e-8
# The label of each kind of base for a whole sample, and for those who answered one question.
OF_SAMPLE = {"n": "n", "weighted": "Weighted n", "effective": "Effective n"}
OF_QUESTION = {"n": "Base (n)", "weighted": "Base (weighted)", "effective": "Base (effective)"}
NOTES = {
    "weighted": "The weighted {} is the population that the respondents stand for.",
    "effective": "The effective {} is Kish's: the squared sum of the weights, over the sum of "
    "their squares. It does not allow for clustering.",
}


@dataclass(frozen=True)
class Style:
    """What the user asked of the cells."""

    show: list[str]  # beside the estimate
    decimals: Any
    percent: Any
    separator: str  # between thousands

    @classmethod
    def read(cls, show: Any, decimals: Any, percent: Any, separator: str) -> Style:
        listed = ["interval" if each == "ci" else each for each in as_list(show) or [show]]
        chosen = dict.fromkeys(choice("show", each, get_args(Shown)) for each in listed)
        return cls([each for each in chosen if each != "estimate"], decimals, percent, separator)


def estimate_cells(
    result: pd.DataFrame,
    style: Style,
    verdicts: Verdicts,
    *,
    of_summary: bool = False,
) -> pd.DataFrame:
    """Give a row for each estimate, in which those that are withheld have no figures at all.

    The columns are `estimate` and the figures to show, in the estimate's own units; `percent`;
    `decimals` and `separator`, of the number as it is shown; `withheld`; and `mark`, which follows
    an estimate that is shown with a doubt.
    """
    withheld = verdicts.withheld

    def numbers(name: str) -> Floats:
        if name == "moe":
            return (numbers("ci_high") - numbers("ci_low")) / 2
        values = read_numbers(Table(result, "result").column(name), f"Column {name!r}")
        return np.where(withheld, np.nan, values)

    figures = ["estimate", *(figure for each in style.show for figure in FIGURES[each])]
    cells = pd.DataFrame({name: numbers(name) for name in figures})
    if of_summary and (style.percent is None or style.percent is True):
        percent = is_share(result)
    else:
        percent = in_percent(result, style.percent, cells["estimate"])
    se = numbers("se") if "se" in result else np.full(len(result), np.nan)
    places = np.maximum(_usual_decimals(result, cells["estimate"], pd.Series(se)) - 2 * percent, 0)
    if of_summary:
        places = np.where(percent, _PERCENT_DECIMALS, _alike(result, cells["estimate"], places))
    if isinstance(style.decimals, Mapping):
        for label, number in style.decimals.items():
            places[_named(result, label, "decimals")] = whole_number(
                f"decimals[{label!r}]", number, 0
            )
    elif style.decimals is not None:
        places[:] = whole_number("decimals", style.decimals, 0)
    return cells.assign(
        percent=percent,
        decimals=places,
        separator=style.separator,
        has_errors=True,
        withheld=withheld,
        mark=marks(verdicts),
    )


def marks(verdicts: Verdicts) -> list[str]:
    pairs = zip(verdicts.review.tolist(), verdicts.complement.tolist(), strict=True)
    return [FOR_REVIEW * review + COMPLEMENT * complement for review, complement in pairs]


def _named(result: pd.DataFrame, label: Any, argument: str) -> Flags:
    rows = result[[name for name in _SUBJECTS if name in result]].eq(label).any(axis=1)
    if not rows.any():
        raise SurveyError(
            f"{argument}= names {label!r}, which is no name or variable of the result. Check its "
            "spelling."
        )
    return rows.to_numpy(dtype=bool)


def _by_subject(result: pd.DataFrame, values: pd.Series, how: str) -> pd.Series:
    keys = [result[name] for name in _SUBJECTS if name in result]
    return values.groupby(keys, dropna=False, observed=True).transform(how) if keys else values


def in_percent(result: pd.DataFrame, percent: Any, estimate: pd.Series) -> Flags:
    """True means the shares. In a table with none it means fractions, such as a flag's mean."""
    chosen = np.zeros(len(result), dtype=bool)
    if not isinstance(percent, bool | np.bool_):
        for label in as_list(percent):
            chosen |= _named(result, label, "percent")
    elif percent:
        chosen = is_share(result)
        if not chosen.any() and not is_ratio(result).any():
            chosen = ~(_by_subject(result, estimate.abs(), "max") > 1).to_numpy()
        if not chosen.any():
            names = listing(result["variable"].unique()) if "variable" in result else "variables"
            raise SurveyError(
                "percent=True is for shares, and these estimates can go beyond 1. Leave it out, or "
                f"name what to multiply by 100, as in percent=[{names}]."
            )
    return chosen


def _usual_decimals(result: pd.DataFrame, estimate: pd.Series, se: pd.Series) -> Codes:
    """Each statistic shows two digits of its median standard error.

    Figures that are exact show two decimals, or two digits of the least if that takes more.
    """
    size, least = estimate.abs(), 10.0**-_MOST_DECIMALS

    def second_digit(values: pd.Series, how: str) -> pd.Series:
        return 1 - np.floor(np.log10(_by_subject(result, values, how)))

    exact = np.fmax(second_digit(size.where(size > least), "min"), 2)
    places = second_digit(se.where(se > np.fmax(_NOISE * size, least)), "median")
    return np.array(places.fillna(exact).clip(0, _MOST_DECIMALS), dtype=int)


def _alike(result: pd.DataFrame, estimate: pd.Series, places: Codes) -> Codes:
    """Give a variable's figures the decimals of its first, and quartiles no more than they have."""
    places = np.array(
        pd.Series(places).groupby(result["variable"], observed=True).transform("first")
    )
    # A mean that is shown with its standard deviation needs at most three digits of that.
    is_spread = (result["statistic"] == "std") & (np.array(texts(result, "reported_as")) == "mean")
    spread = estimate.where(is_spread & (estimate > 0))
    spread = spread.groupby(result["variable"], observed=True).transform("median")
    places = np.fmin(places, (2 - np.floor(np.log10(spread))).clip(0).to_numpy()).astype(int)
    is_quartile = (result["statistic"] == "quantile").to_numpy(dtype=bool)
    for fewer in range(places.max() - 1, -1, -1):
        needs_more = _by_subject(result, (estimate - estimate.round(fewer)).abs() > 0, "any")
        places[is_quartile & ~needs_more & (places > fewer)] = fewer
    return places


def written(cells: pd.DataFrame, figure: str) -> pd.Series:
    """Write a figure that is in the estimate's units, with no sign of percent."""
    values = cells[figure] * np.where(cells["percent"], 100, 1)
    found = [
        f"{value:z{separator}.{places}f}" if value == value else UNKNOWN
        for value, separator, places in zip(
            values.tolist(), cells["separator"].tolist(), cells["decimals"].tolist(), strict=True
        )
    ]
    return pd.Series(found, index=cells.index, dtype=object)


def write(values: pd.Series, pattern: str) -> pd.Series:
    texts = [pattern.format(value) if value == value else UNKNOWN for value in values.tolist()]
    return pd.Series(texts, index=values.index, dtype=object)


def estimate_text(cells: pd.DataFrame) -> pd.Series:
    return written(cells, "estimate") + np.where(cells["percent"], "%", "").astype(object)


def beside(cells: pd.DataFrame, show: list[str]) -> pd.Series:
    """Write what goes in the brackets after each estimate, such as "0.4; n=120"."""
    writers = {
        "se": lambda: written(cells, "se"),
        "interval": lambda: written(cells, "ci_low") + " to " + written(cells, "ci_high"),
        "moe": lambda: "±" + written(cells, "moe"),
        "cv": lambda: "CV " + write(cells["cv"], "{:.1%}"),
        "n": lambda: "n=" + write(cells["n"], "{:,.0f}"),
    }
    texts = writers[show[0]]()
    for each in show[1:]:
        texts = texts + "; " + writers[each]()
    return texts


def marked(cells: pd.DataFrame, texts: pd.Series) -> pd.Series:
    """Add any mark of doubt, and replace whatever is unknown or withheld."""
    texts = texts + cells["mark"].astype(object)
    return texts.mask(cells["estimate"].isna(), UNKNOWN).mask(cells["withheld"], WITHHELD)


def cell_text(cells: pd.DataFrame, show: list[str]) -> pd.Series:
    texts = estimate_text(cells)
    return marked(cells, texts + " (" + beside(cells, show) + ")" if show else texts)


def count_cells(counts: pd.Series) -> pd.DataFrame:
    """Give cells for counts, such as bases."""
    return pd.DataFrame({"count": counts, "text": write(counts, "{:,.0f}")})


def figure_cells(values: pd.Series, decimals: int, withheld: Any = False) -> pd.DataFrame:
    """Give cells for figures that have no standard error, such as F."""
    cells = pd.DataFrame({"estimate": values.astype(float), "withheld": withheld})
    cells["estimate"] = cells["estimate"].mask(cells["withheld"])
    cells = cells.assign(decimals=decimals, percent=False, separator="", has_errors=False, mark="")
    return cells.assign(text=cell_text(cells, []))


def word_cells(texts: list[str]) -> pd.DataFrame:
    """Give cells that hold words in the place of a figure, such as "Reference"."""
    return pd.DataFrame({"text": pd.Series(texts, dtype=object), "is_words": True})


def p_value_cells(p_values: pd.Series, withheld: Any) -> pd.DataFrame:
    p_values, least = p_values.astype(float).mask(withheld), 10.0**-P_DECIMALS
    texts = write(p_values, f"{{:.{P_DECIMALS}f}}").mask(p_values < least, f"<{least:g}")
    return pd.DataFrame(
        {"p_value": p_values, "withheld": withheld, "text": texts.mask(withheld, WITHHELD)}
    )


def read_bases(bases: Any) -> list[str]:
    return list(dict.fromkeys(choice("bases", each, get_args(Base)) for each in as_list(bases)))


def base_of(result: pd.DataFrame, kind: str, *, with_missing: bool = False) -> pd.Series:
    """Give each estimate's base. `with_missing` counts the rows of its group that have no value."""

    def column(name: str) -> pd.Series:
        if own_name(result, name) not in result:
            raise SurveyError(
                f"bases={kind!r} needs the column {name!r}, which a result of summary() has. Use "
                "summary(), and keep its columns."
            )
        return pd.Series(next(figures(result, own_name(result, name))), result.index)

    if kind != "n":
        return column(f"{kind}_size" if with_missing else f"{kind}_base")
    # The n of a row percentage counts its row of the table, and `base` counts its column.
    answered = column("base").fillna(column("n")) if "normalize" in result else column("n")
    return answered + column("missing") if with_missing else answered
