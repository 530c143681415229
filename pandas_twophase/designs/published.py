"""A file that comes with replicate weights."""

from __future__ import annotations

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Floats
from ..errors import SurveyError, between, choice, listing, refuse, require
from ..inputs.table import Table
from ..replicates.bootstrap import bootstrap_scale
from ..replicates.details import allows_negative, read_details
from ..replicates.hadamard import orthogonal_recipe
from ..replicates.replicate_weights import ReplicateRecipe, ReplicateWeights
from ..variance.small_cells import SmallCells
from .published_columns import PublishedWeights
from .published_scan import products_with_rank, rank_of, signatures_and_means
from .sampling_design import (
    CallContext,
    DesignOutline,
    MethodOptions,
    SamplingDesign,
    check_weights,
    method_name,
    read_center,
    read_fay_k,
    read_weights,
)

_OUR_OWN = ("restratified", "hybrid_replicates")  # whose scale depends on the sample
_KNOWN = ("bhs", "fay", "jackknife", "half_jackknife", "sdr", "bootstrap", *_OUR_OWN)
_FILL = (
    "Fill in 0 only where a replicate deletes the row. Where a stacked year has fewer columns, "
    "fill in its full weight. A year with no replicates must be declared and estimated apart."
)
_IF_UNDEFINED = "Merge small groups, or use columns that keep every row, as Fay's do."


class PublishedDesign(SamplingDesign):
    title = "Sample with published replicate weights"

    def __init__(
        self,
        table: Table,
        *,
        weight: Any,
        replicates: Any,
        method: Any,
        k: Any,
        scale: Any,
        center: Any,
        df: Any,
        details: Any,
    ) -> None:
        require("replicated()", weight=weight, replicates=replicates)
        table.column(weight)
        k = None if k is None else read_fay_k(k)
        names = _replicate_columns(table, replicates, weight)
        self.declare(weight=weight, replicates=names)
        self.pattern = (
            re.compile(replicates).pattern if isinstance(replicates, str | re.Pattern) else None
        )
        if method is None and scale is None:
            raise SurveyError(
                f"replicated() needs method= ({listing(_KNOWN, most=6)}) or scale=. The survey's "
                "documentation says which."
            )
        name = "replicates" if method is None else choice("method", method_name(method), _KNOWN)
        if name != "fay" and not (name == "bhs" and k == 0):
            refuse(f"method={method!r}", k=k)
        self.methods = self.replicate_methods = (name,)
        center = read_center(center)
        if scale is None:
            coefficients = _standard_scale(name, k, len(names), center)
        else:
            coefficients = _read_scale(scale, names)

        table, weights, columns = read_columns(table, weight, names, details)
        if not len(weights):
            check_weights(table.title(weight), weights, 0)  # which refuses
        self.table, self.weights = table, weights
        signature, mean = signatures_and_means(weights, columns)
        check_complete(table, names, mean)
        if name == "restratified":
            recipe = orthogonal_recipe(name, coefficients)
        else:
            rank = rank_of(products_with_rank(weights, columns)) if df is None else 0
            recipe = ReplicateRecipe(name, coefficients, max(rank - 1, 1))
        if df is not None:
            recipe = replace(recipe, degrees_of_freedom=between("df", df, 0, np.inf))
        recipe = replace(recipe, center=center, remedy_if_undefined=_IF_UNDEFINED)
        recipe, counts = read_details({} if details is None else details, recipe, table)
        self.published = PublishedWeights(recipe, weights, columns, signature, counts)
        # What the checks of the columns need to know.
        self.mean_of_columns, self.fay_k = mean, k or 0.0
        self.has_scale_of_method = scale is None or k is not None

    def replicates(self, options: MethodOptions, call: CallContext) -> ReplicateWeights:
        return self.published

    def small_cells(self, options: MethodOptions, call: CallContext) -> SmallCells | None:
        if options.method != "restratified":
            return None
        # These columns move every unit, so they do not show the PSUs. Each row stands for one.
        rows = call.of_kept(np.arange(len(self.weights)))
        return SmallCells(psu=rows, unit=rows)

    def replicate_name(self, name: Any) -> Any:
        raise SurveyError(
            "This design already has its published replicates. To change k, scale or center, "
            "declare it again with df.survey.replicated(...)."
        )

    def why_not(self, name: str) -> str:
        return "Published weights support only the method that they were made for."

    def outline(self) -> DesignOutline:
        return DesignOutline()


def read_columns(
    table: Table, weight: Any, names: list[Any], details: Any
) -> tuple[Table, Floats, list[Floats]]:
    """Give the rows that have any weight, with their weights and their columns."""
    if not allows_negative(details):
        read_weights(table, weight)  # for its checks
    weights = table.complete(weight).copy()
    if not (kept := weights != 0).all():  # a row counts if any replicate gives it weight
        zero = np.flatnonzero(~kept)
        unweighted = table.take(zero)
        kept[zero] = np.any([np.abs(unweighted.numbers(c)) > 0 for c in names], axis=0)
        weights, table = weights[kept], table.where(kept)
    return table, weights, [_in_place(table, column) for column in names]


def check_complete(table: Table, names: list[Any], sums: Floats) -> None:
    """Refuse replicate weights that are missing or infinite, which any `sums` of them show."""
    if not np.isfinite(sums).all():
        for name in names:
            table.complete(name, _FILL)  # which says what is wrong


def _in_place(table: Table, name: Any) -> Floats:
    """Give a column of numbers in its own type, so that a narrow one is not copied."""
    column = table.data[name] if name in table else table.column(name)
    dtype = getattr(column.dtype, "numpy_dtype", column.dtype)
    if (
        not isinstance(column, pd.Series)
        or not isinstance(dtype, np.dtype)
        or dtype.kind not in "iuf"
    ):
        return table.complete(name, _FILL)
    column = column if table.rows is None else column.take(table.rows)
    return (
        table.complete(name, _FILL)
        if dtype is not column.dtype and column.hasnans
        else column.to_numpy(dtype)
    )


def _replicate_columns(table: Table, replicates: Any, weight: Any) -> list[Any]:
    if isinstance(replicates, str | re.Pattern):
        try:
            pattern = re.compile(replicates)
        except re.error as error:
            raise SurveyError(
                f"replicates={replicates!r} is not a regular expression: {error}. Write one such "
                r"as r'rep_\d+', or list the columns."
            ) from error
        names = [name for name in table.data.columns if pattern.fullmatch(str(name))]
    else:
        names = list(replicates) if pd.api.types.is_list_like(replicates) else [replicates]
    if len(names) < 2:
        raise SurveyError(
            f"replicates={replicates!r} gives {len(names)} columns, and two or more are needed. A "
            rf"pattern must match whole names, as r'rep_\d+' does. The columns are "
            f"{listing(table.data.columns, most=12)}."
        )
    if weight in names or pd.Index(names).has_duplicates:
        raise SurveyError(
            f"replicates= repeats a column or includes the full weight, {weight!r}. List each "
            r"replicate once; a pattern that ends in \d+ leaves the full weight out."
        )
    return names


def _standard_scale(name: str, k: float | None, count: int, center: str) -> Floats:
    if name in _OUR_OWN:
        raise SurveyError(
            f"method={name!r} needs scale=. Pass the design's recipe: replicated(**recipe)."
        )
    if name == "bootstrap":
        return bootstrap_scale(count, center)
    if name == "fay":
        require("method='fay'", k=k)
    fay = 1 / (count * (1 - (k or 0)) ** 2)
    others = {"jackknife": (count - 1) / count, "half_jackknife": 1.0, "sdr": 4 / count}
    return np.full(count, others.get(name, fay))


def _read_scale(scale: Any, names: list[Any]) -> Floats:
    if isinstance(scale, pd.DataFrame) and 1 <= scale.shape[1] <= 2:  # a Series that was stored
        scale = (scale.set_index(scale.columns[0]) if scale.shape[1] == 2 else scale).iloc[:, 0]
    if isinstance(scale, dict):
        scale = pd.Series(scale)
    if isinstance(scale, pd.Series) and scale.index.isin(names).any():
        if set(scale.index) != set(names) or scale.index.has_duplicates:
            raise SurveyError(
                f"scale= is indexed by {listing(scale.index)} but the replicates are "
                f"{listing(names)}. Give one coefficient for each."
            )
        scale = scale.loc[names]
    values = [scale] * len(names) if np.ndim(scale) == 0 else list(scale)
    if len(values) != len(names):
        raise SurveyError(
            f"scale= has {len(values)} values for {len(names)} replicates. Give one number, or "
            "one for each replicate."
        )
    coefficients = Table(pd.DataFrame({"scale": values}), "call").amounts("scale")
    if not coefficients.any():
        raise SurveyError("scale= is zero throughout. Give the coefficients of the variance.")
    return coefficients
