"""Marking the estimates that are too unreliable to publish.

`rules='nchs'` applies the US National Center for Health Statistics' standard for shares (Parker and
others 2017).

The standard tests the effective size, p (1 − p) / se², against 30. That size is n where p is 0 or
1, and an age-adjusted share gives its own in the column `effective_n`. The standard's other rules
rest on Korn and Graubard's (1998) 95% interval, which is Clopper and Pearson's for a sample of

    min(n, effective size × (t_(n − 1) / t_df)²).
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ..arrays import Flags, Floats
from ..errors import SurveyError, between, choice, warn, whole_number
from ..inputs.columns import read_numbers
from ..results import (
    COMPLEMENT,
    NEWER,
    REVIEW,
    flag_texts,
    flags_as_written,
    has_flag,
    own_name,
    usual_name,
    withheld_rows,
)

FIGURES = ("estimate", "se", "df", "n", "ci_low", "ci_high")
# These are all the standard's own.
_UPPER = 0.975
_LEAST_SIZE = 30
_TOO_WIDE = 0.30
_NARROW = 0.05
_MOST_RELATIVE_WIDTH = 1.30
_LEAST_FREEDOM = 8
_AGREEMENT = 1e-5  # between limits: loose enough for a file that keeps six decimals
_ROUNDING = 1e-9  # an effective size of exactly 30 passes, however its sums were rounded
REMEDY = (
    "Call proportion() with interval='beta' and df='domain', or df='design' on published "
    "replicate weights, and leave level at 0.95."
)


@np.errstate(all="ignore")
def nchs_rules(figures: dict[str, Floats], shares: Flags) -> dict[str, Flags]:
    """Mark the `shares` that break each rule. Each test is one that an unknown figure fails."""
    p, se, df, n, low, high = (figures[name] for name in FIGURES)
    allowance = special.stdtrit(n - 1, _UPPER) / special.stdtrit(df, _UPPER)
    at_edge = (p == 0) | (p == 1)
    given = figures.get("effective_n", np.full(len(p), np.nan))
    effective = np.where(np.isnan(given), p * (1 - p) / se**2, given)
    effective, size = (
        np.where(at_edge | (se == 0), n, np.minimum(n, effective * factor))
        for factor in (1, allowance**2)
    )
    # A share with no sampling error, such as a benchmarked one, has no interval to check.
    _check_interval(p, size, (low, high), shares & (df > 0) & ((se > _AGREEMENT) | at_edge))
    if (df[shares] % 1 > 0).any():
        warn(f"The NCHS standard takes a plain count for df, which is not a whole number. {REMEDY}")
    width = high - low
    broken = {
        "nchs_n": ~(n >= _LEAST_SIZE),
        "nchs_effective_n": ~(effective >= _LEAST_SIZE - _ROUNDING),
        "nchs_width": ~(width < _TOO_WIDE),
        "nchs_relative_width": ~((width <= _NARROW) | (width <= _MOST_RELATIVE_WIDTH * p)),
    }
    passes = ~np.any(list(broken.values()), axis=0)
    broken[REVIEW] = passes & (~(df >= _LEAST_FREEDOM) | at_edge)
    broken[COMPLEMENT] = passes & (width > _NARROW) & (width > _MOST_RELATIVE_WIDTH * (1 - p))
    return {rule: rows & shares for rule, rows in broken.items()}


def _check_interval(p: Floats, size: Floats, given: tuple[Floats, Floats], checked: Flags) -> None:
    cases = size * p
    low = np.where(p == 0, 0, special.betaincinv(cases, size - cases + 1, 1 - _UPPER))
    high = np.where(p == 1, 1, special.betaincinv(cases + 1, size - cases, _UPPER))
    gap = np.fmax(np.abs(low - given[0]), np.abs(high - given[1]))
    if (checked & (gap > _AGREEMENT)).any():
        raise SurveyError(
            "rules='nchs' needs Korn and Graubard's 95% interval, unrounded, and this table has "
            f"another. {REMEDY}"
        )


_OUR_RULES = "no_se|max_cv|min_n|min_df|max_width|min_units|min_cases|max_imputed|nchs_"
_SOURCES = {
    "units": "If each row is a unit, use min_n=. Only a design from df.survey(unit=) counts units.",
    "cases": "Call it on shares, from proportion(), summary() or a normalised crosstab().",
    "imputed": "Call it on totals, means or ratios of a column that was given to impute().",
}


def flagged(
    result: pd.DataFrame,
    *,
    max_cv: Any,
    min_n: Any,
    min_df: Any,
    max_width: Any,
    min_units: Any,
    min_cases: Any,
    rules: Any,
    max_imputed: Any,
) -> pd.DataFrame:
    def numbers(name: str) -> Floats:
        if (own := own_name(result, name)) not in result:
            remedy = _SOURCES.get(name, "Call it on a table of estimates.")
            if name in result:
                remedy += f" This table's {name!r} stands before the estimates, as a group does."
            raise SurveyError(f"flag() needs the column {name!r}. {remedy}")
        return read_numbers(result[own], f"Column {own!r} of the result")

    # Each test is written so that an unknown figure fails it.
    broken = {"no_se": np.isnan(numbers("se"))}
    if max_cv is not None:
        broken["max_cv"] = ~(numbers("cv") <= between("max_cv", max_cv, 0, np.inf))
    if min_n is not None:
        broken["min_n"] = ~(numbers("n") >= whole_number("min_n", min_n, 0))
    if min_df is not None:
        broken["min_df"] = ~(numbers("df") >= between("min_df", min_df, 0, np.inf))
    if max_width is not None:
        width = numbers("ci_high") - numbers("ci_low")
        broken["max_width"] = ~(width <= between("max_width", max_width, 0, np.inf))
    if min_units is not None:
        broken["min_units"] = ~(numbers("units") >= whole_number("min_units", min_units, 0))
    if min_cases is not None:
        cases = numbers("cases")
        applies = is_share(result) | ~np.isnan(cases)
        broken["min_cases"] = applies & ~(cases >= whole_number("min_cases", min_cases, 0))
    if max_imputed is not None:
        most = between("max_imputed", max_imputed, 0, 1)
        broken["max_imputed"] = np.nan_to_num(numbers("imputed")) > most
    if {"min_n", "min_units"} & set(broken) and _has_differences(result):
        warn(
            "A difference's counts cover both its sides, so one side may be far smaller than the "
            "rule allows. Flag the groups' own estimates too, and leave out those that fail."
        )
    if rules is not None:
        choice("rules", rules, ["nchs"])
        shares = is_share(result, differences=False)
        if not shares.any():
            raise SurveyError(
                f"rules='nchs' is a standard for shares, and this table has none. {REMEDY}"
            )
        needed = [*FIGURES, *["effective_n"] * (own_name(result, "effective_n") in result)]
        broken |= nchs_rules({name: numbers(name) for name in needed}, shares)
    flags = existing_flags(result)
    for rule, rows in broken.items():
        new = rows & ~flags.str.contains(rf"\b{rule}\b").to_numpy(dtype=bool)
        flags = flags.mask(new, flags + ", " + rule)
    names = list(result)
    if "flag" not in names:
        place = len(names)
        # The counts are newer than `flag`, which keeps its place.
        while usual_name(names[place - 1]) in NEWER:
            place -= 1
        names.insert(place, "flag")
    return result.assign(flag=flags.str.removeprefix(", ").array)[names]


def _has_differences(result: pd.DataFrame) -> bool:
    return any(
        str(each).endswith(("_difference", "_ratio")) for each in set(result.get("statistic", []))
    )


def is_share(result: pd.DataFrame, differences: bool = True) -> Flags:
    if "statistic" not in result:
        return np.zeros(len(result), dtype=bool)
    names = ["proportion", "proportion_difference"] if differences else ["proportion"]
    return np.array(result["statistic"].isin(names), dtype=bool)


@dataclass(frozen=True)
class Verdicts:
    """What the flags of a result ask for each estimate."""

    withheld: Flags
    review: Flags  # shown, with a mark for review
    complement: Flags  # shown, with a mark that one less the share is unreliable


def verdicts(result: pd.DataFrame, on_axes: Any = ("flag",)) -> Verdicts:
    """Read the flags. A `by` column named "flag" holds none, if it is among the `on_axes`."""
    if "flag" not in result or ("flag" in on_axes and is_group_named_flag(result)):
        return Verdicts(*np.zeros((3, len(result)), dtype=bool))
    withheld = withheld_rows(result)
    review, complement = (has_flag(result, name) & ~withheld for name in (REVIEW, COMPLEMENT))
    return Verdicts(withheld, review, complement)


def existing_flags(result: pd.DataFrame) -> pd.Series:
    """A flag that was set earlier stands."""
    if "flag" not in result:
        return pd.Series([""] * len(result), dtype=str)
    if is_group_named_flag(result):
        raise SurveyError(
            "A by= column is named 'flag', as the column of flags is. Rename it first."
        )
    return flag_texts(result)


def is_group_named_flag(result: pd.DataFrame) -> bool:
    """Groups stand before the estimates, and do not hold the names of our rules."""
    names = list(result)
    first = min(
        (names.index(name) for name in ("variable", "estimate") if name in names), default=0
    )
    texts = flags_as_written(result)
    ours = texts.str.contains(_OUR_RULES).any() or (texts == "").all()
    return names.index("flag") < first and not ours
