"""The only place that builds a result table."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Codes, Floats
from ..errors import SurveyError, listing, plain
from ..inputs.domains import Domains

ALL = "All"
NUMBERS = (
    *("estimate", "se", "variance", "cv", "ci_low", "ci_high", "df", "n"),
    *("var_phase1", "var_phase2"),
)

Figures = dict[str, Floats]  # each result column, as components × domains


def result_table(
    domains: Domains,
    *,
    statistic: str,
    variables: list[Any],
    extra: list[dict[str, Any]],
    figures: dict[str, Figures],
) -> pd.DataFrame:
    """Lay out each method's figures, ordered by domain, then component, then method.

    `variables` and `extra` name each component: its variable, and its level, q or term.
    """
    shape = (domains.count, len(variables), len(figures))
    domain, component, method = np.indices(shape).reshape(3, -1)

    def repeated(values: list[Any], places: Any) -> Any:
        return one_kind(values).take(places)

    def numbers(name: str) -> Floats:
        return np.array([each[name] for each in figures.values()])[method, component, domain]

    columns = {
        "variable": repeated(variables, component),
        "statistic": repeated([statistic], np.zeros_like(method)),
        "method": repeated(list(figures), method),
        **{name: numbers(name) for name in NUMBERS},
        **{name: repeated([each[name] for each in extra], component) for name in extra[0]},
        **{name: numbers(name) for name in next(iter(figures.values())) if name not in NUMBERS},
    }
    return with_labels(domains.labels, domain, columns)


def with_labels(labels: dict[Any, pd.Series], domain: Any, columns: dict[str, Any]) -> pd.DataFrame:
    """Put the `by` columns, in their own types, in front of a result's columns."""
    if clash := [name for name in labels if name in columns]:
        raise SurveyError(
            f"by={listing(clash)} has the name of a result column. Copy it to another name first, "
            f"as with assign(group=lambda d: d[{clash[0]!r}])."
        )
    front = {
        name: _storable(column).take(domain).reset_index(drop=True)
        for name, column in labels.items()
    }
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
    """Take labels by position, with "All" for -1. They become categories, and "All" the last."""
    labels = labels.reset_index(drop=True)
    if isinstance(labels.dtype, pd.CategoricalDtype):
        codes, order = labels.cat.codes.to_numpy(), labels.cat.categories
    else:
        codes, order = pd.factorize(labels)
    shown = [str(plain(each)) for each in order.astype(str if order.dtype.kind == "M" else object)]
    if ALL in itertools.compress(shown, np.isin(np.arange(len(shown)), codes)):
        raise SurveyError(
            f"A group is already labelled {ALL!r}, which is the label of a margin. Rename it."
        )
    names = list(dict.fromkeys([*(each for each in shown if each != ALL), ALL]))
    place = pd.Index(names).get_indexer([*shown, None])
    return pd.Series(
        pd.Categorical.from_codes(
            np.append(place[codes], len(names) - 1)[places], names, ordered=True
        )
    )
