"""`tp.pool`: Rubin's rules for result tables that the user has already made."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Codes, Floats
from ..core.rubin import COUNTED, pooled
from ..errors import SurveyError, between, listing
from ..results import (
    BASES,
    NEWER,
    NUMBERS,
    USUAL_LEVEL,
    EstimateLabels,
    flag_texts,
    own_name,
    usual_name,
)
from ..statistics.statistic import FISHER, IDENTITY, LOG, LOGIT, Scale
from ..variance.estimate import Estimate

# The figures that the pool carries along.
_FURTHER = ("deff", "p_value", "line", "imputed", *COUNTED, "effective_n", *BASES, "smd", "base")
_FIGURES = (*NUMBERS, "fmi", "A", "B", "C", "confidence", *_FURTHER)
_SCALES = {each.name: each for each in (IDENTITY, LOG, LOGIT, FISHER)}
# By the result's `statistic`. One whose scale varies states it in a column, `interval_scale`.
_SCALE_OF = dict(proportion=LOGIT, survival=LOGIT, var=LOG, std=LOG, gini=LOG, corr=FISHER)


def pool(results: Iterable[pd.DataFrame], level: float = 0.95) -> pd.DataFrame:
    """Combine the same call on several imputations, or plausible values, by Rubin's (1987) rules.

    With m results, Ū their mean variance and B the variance between their estimates, the total
    variance is T = Ū + (1 + 1 / m) B. With λ = 1 − Ū / T and ν the design's degrees of freedom,
    the pooled ones are Barnard and Rubin's (1999)::

        1 / df = λ² / (m − 1) + (ν + 3) / ((1 − λ) ν (ν + 1))

    Parameters
    ----------
    results : iterable of DataFrames
        Two or more, which match row for row. The names in `variable` may differ in their
        numbers, as those of plausible values do.
    level : float, default 0.95
        The confidence level. Give the results the same, since a rare share keeps the reach of
        their own intervals.

    Returns
    -------
    DataFrame
        The same rows and columns, and `fmi`, the fraction of missing information. That is
        λ + 2 (1 − λ) / (df + 3), so with few degrees of freedom it is above zero even where nothing
        is missing. Intervals are built on the results' own scales, such as the logit for a
        proportion, and exponentiated coefficients are pooled as logarithms. An interval that
        reaches further on one side, as a quantile's does, keeps that shape.

    See Also
    --------
    Imputations : Makes the calls too, and pools tests.
    Design.agg : Several statistics in one table, for each imputation.

    References
    ----------
    Rubin, D. B. (1987). Multiple Imputation for Nonresponse in Surveys. Wiley.

    Barnard, J. and Rubin, D. B. (1999). Small-sample degrees of freedom with multiple imputation.
    Biometrika, 86.

    Examples
    --------
    >>> import pandas as pd
    >>> import pandas_twophase as tp
    >>> filled = [pd.DataFrame({"y": [1, 2, 6, value]}) for value in (3, 7)]
    >>> tp.pool(rows.survey().mean("y") for rows in filled)["estimate"].item()
    3.5
    """
    between("level", level, 0, 1)
    tables, flags = _matching(results)
    first = tables[0]
    own = {usual_name(name): name for name in figure_columns(first)}
    figures = {name: np.full(len(first), np.nan) for name in [*own, "fmi"]}
    kinds = pd.DataFrame({"statistic": first["statistic"].to_numpy(), "scale": _scales(first)})
    for (statistic, scale), rows in kinds.groupby(list(kinds), dropna=False).indices.items():
        copies = [_read_estimate(t, rows, str(statistic), _SCALES[str(scale)]) for t in tables]
        for name, values in pooled(copies, level).figures().items():
            if name in figures:
                figures[name][rows] = values[0]
    result = first.assign(**{column: figures[name] for name, column in own.items()})
    for name in {"n", *COUNTED}.intersection(own):
        result[own[name]] = result[own[name]].astype(first[own[name]].dtype)
    result[own_name(first, "fmi")] = figures["fmi"]
    if flags:  # what is too weak to show in one copy is so in the pool
        rules = [", ".join(each).split(", ") for each in zip(*flags, strict=True)]
        result["flag"] = [", ".join(filter(None, dict.fromkeys(each))) for each in rules]
    result = result.drop(columns=own.get("confidence", []))
    if level != USUAL_LEVEL:
        result[own_name(first, "confidence")] = float(level)
    last = [own_name(result, name) for name in NEWER]
    last = [name for name in last if name in result.columns[list(result).index("variable") :]]
    return result[[*result.columns.drop(last), *last]]


def _scales(table: pd.DataFrame) -> list[str]:
    """Name the scale of each row's interval."""
    names = table["statistic"].map(lambda name: _SCALE_OF.get(name, IDENTITY).name).astype(object)
    if (stated := own_name(table, "interval_scale")) in table:
        names = table[stated].astype(object).where(table[stated].isin(list(_SCALES)), names)
    return names.tolist()


def _read_estimate(table: pd.DataFrame, rows: Codes, statistic: str, scale: Scale) -> Estimate:
    """Read some rows of a result, which have one statistic, as an `Estimate`."""
    own = {usual_name(name): name for name in figure_columns(table)}

    def column(name: str) -> Floats:
        return table[own[name]].to_numpy(dtype=float, na_value=np.nan)[None, rows]

    level: Any = (
        np.nan_to_num(column("confidence"), nan=USUAL_LEVEL) if "confidence" in own else USUAL_LEVEL
    )
    return Estimate(
        labels=EstimateLabels(
            statistic=statistic,
            domains=len(rows),
            groups={},
            variables=[None],
            details=[{}],
            trailing={},
        ),
        method="",
        value=column("estimate"),
        variance=column("variance"),
        df=column("df"),
        n=column("n"),
        level=level,
        scale=scale,
        interval="usual",
        parts={},
        contrasts=column("df"),
        limits=(column("ci_low"), column("ci_high")),
        columns={name: column(name) for name in _FURTHER if name in own},
    )


def figure_columns(table: pd.DataFrame) -> list[str]:
    own = {own_name(table, name) for name in _FIGURES}
    return [name for name in table.columns[list(table).index("variable") :] if name in own]


def _matching(results: Any) -> tuple[list[pd.DataFrame], list[pd.Series]]:
    """Check that the results match row for row. Their flags come apart from them."""
    tables = (
        []
        if isinstance(results, pd.DataFrame) or not isinstance(results, Iterable)
        else list(results)
    )
    needed = {"variable", "statistic", *NUMBERS[:-2]}
    if len(tables) < 2 or not all(
        isinstance(t, pd.DataFrame) and needed <= set(t.columns) for t in tables
    ):
        raise SurveyError(
            "pool() takes a list of two or more tables of estimates, one from each imputation. It "
            "cannot pool the tests of wald() or chisq(): call those on tp.Imputations(designs)."
        )
    flagged = ["flag" in t.columns[list(t).index("variable") :] for t in tables]
    flags = [flag_texts(t) for t in itertools.compress(tables, flagged)]
    tables = [t.drop(columns="flag") if has else t for t, has in zip(tables, flagged, strict=True)]
    # An index that was set to the groups names the rows as their columns would.
    labelled = any(name is not None for name in tables[0].index.names)
    first = tables[0] if labelled else tables[0].reset_index(drop=True)
    labels = [name for name in first.columns if name not in figure_columns(first)]
    for place, table in enumerate(tables[1:], 2):
        if list(table.columns) != list(first.columns) or len(table) != len(first):
            fault = f"has the shape {table.shape} or other columns, and the first {first.shape}"
        else:
            differing = [
                name for name in labels if not _alike(first[name], table[name], name == "variable")
            ]
            if labelled and not _alike(first.index, table.index, numbered=False):
                differing.append("index")
            if not differing:
                continue
            fault = f"differs from the first in {listing(differing)}"
        raise SurveyError(
            f"The results do not match row for row: number {place} {fault}. Make the same call on "
            "each. tp.Imputations(designs) allows for a group that some imputations lack."
        )
    return [first, *tables[1:]], flags


def _alike(first: Iterable[Any], other: Iterable[Any], numbered: bool) -> bool:
    """Plausible values are columns whose names differ in their numbers, as pv1 and pv2 do."""
    texts = [[str(value) for value in column] for column in (first, other)]
    if numbered:
        texts = [[re.sub(r"\d+", "", text) for text in column] for column in texts]
    return texts[0] == texts[1]
