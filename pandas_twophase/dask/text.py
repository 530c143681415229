"""Reading text, and what Dask turns into text, as pandas has it.

Dask's readers give every column of objects a type of text in which a gap is neither equal nor
unequal to "a". True, False and numbers in such a column become "True", "False" and numerals.
"""

from __future__ import annotations

from typing import Any

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd

from ..errors import SurveyError, listing
from ..inputs.table import as_list

_TEXT = pd.Series(["text"]).dtype  # as pandas reads it
KEEP_TYPES = "Call dask.config.set({'dataframe.convert-string': False}) before reading the file."
# Dask's operations that hand on the columns of their first operand with the values untouched.
_HANDING_ON = {
    *("Projection", "Drop", "RenameFrame", "ResetIndex", "Assign", "AssignAlign"),
    *("Filter", "Partitions", "Repartition"),
}


def _undone(expr: Any) -> Any:
    kind = type(expr).__name__
    if kind == "ArrowStringConversion":
        return expr.frame
    if kind == "FromPandas":
        return expr.substitute_parameters({"pyarrow_strings_enabled": False})
    if kind in _HANDING_ON:
        return type(expr)(_undone(expr.operands[0]), *expr.operands[1:])
    return expr


def unconverted(frame: Any) -> Any:
    """Give a Dask DataFrame with the values that its reader found, where they can be reached.

    Its rows, and the columns that were worked out in Dask, stay as Dask makes them.
    """
    return dd.DataFrame(_undone(frame.expr))


def _is_nullable_text(dtype: Any) -> bool:
    return isinstance(dtype, pd.StringDtype) and dtype.na_value is pd.NA


def converted_text(frame: Any) -> list[Any]:
    """List the columns that have Dask's type of text, unless the reader shows that they had it."""
    if dask.config.get("dataframe.convert-string") is False:
        return []
    reader = frame.expr
    while type(reader).__name__ in _HANDING_ON:
        reader = reader.operands[0]
    found = _undone(reader)
    own = {} if found._name == reader._name else dict(found._meta.dtypes)
    return [
        name
        for name, dtype in frame.dtypes.items()
        if _is_nullable_text(dtype) and not _is_nullable_text(own.get(name))
    ]


def still_converted(frame: Any) -> list[Any]:
    """List those that `unconverted` cannot give back."""
    types = unconverted(frame).dtypes
    return [name for name in converted_text(frame) if _is_nullable_text(types[name])]


def usual_text(column: pd.Series) -> pd.Series:
    return column.astype(_TEXT).where(column.notna(), np.nan)


def with_usual_text(data: pd.DataFrame, converted: list[Any]) -> pd.DataFrame:
    data = data.copy(deep=False)
    for name in data.columns.intersection(converted):
        data[name] = usual_text(data[name])
    return data


def on_usual_text(series: Any) -> Any:
    """Give a Dask Series as it would be if the columns that it reads had pandas' type of text."""
    done: dict[str, Any] = {}

    def redone(expr: Any) -> Any:
        if not _is_expr(expr) or expr.ndim > 1:
            return expr
        if expr._name not in done:
            _check_comparison(expr)
            done[expr._name] = expr
            if _is_converted_column(expr):
                meta = usual_text(expr._meta)
                done[expr._name] = dd.Series(expr).map_partitions(usual_text, meta=meta).expr
            else:
                operands = list(map(redone, expr.operands))
                if any(new is not old for new, old in zip(operands, expr.operands, strict=True)):
                    done[expr._name] = type(expr)(*operands)
        return done[expr._name]

    return dd.Series(redone(series.expr))


def _is_expr(operand: Any) -> bool:
    return hasattr(type(operand), "_parameters")


def _is_converted_column(expr: Any) -> bool:
    if type(expr).__name__ != "Projection" or (expr.frame.ndim, expr.ndim) != (2, 1):
        return False
    return expr._meta.name in converted_text(dd.DataFrame(expr.frame))


def _check_comparison(expr: Any) -> None:
    """Refuse to look for True or a number in a column where Dask may have made text of it."""
    if type(expr).__name__ not in ("EQ", "NE", "EQSeries", "NESeries", "Isin"):
        return
    column, other = expr.operands[:2]
    if not _is_converted_column(column):
        return
    if type(other).__name__ == "_DelayedExpr":  # which is how isin() holds its list
        other = other.obj.compute(scheduler="sync")
    values = [] if _is_expr(other) else as_list(other)
    if values and not any(isinstance(each, str) or pd.isna(each) for each in values):
        name = column._meta.name
        raise SurveyError(
            f"Dask holds column {name!r} as text, so that in a Dask Series no row equals "
            f"{listing(values)}. Compare it with text, which ddf[{name!r}].unique().compute() "
            f"lists. Or else: {KEEP_TYPES}"
        )


def other_reading(column: pd.Series) -> pd.Series | None:
    """Give True, False or numbers as Dask shows them, and Dask's "True" and "False" as values."""
    if column.dtype.kind != "O" or isinstance(column.dtype, pd.CategoricalDtype):
        return None
    if pd.api.types.infer_dtype(column) not in ("string", "empty"):
        return usual_text(column.astype("string"))
    words = {"True": True, "False": False}
    return column.map(words) if column.dropna().isin(list(words)).all() else None
