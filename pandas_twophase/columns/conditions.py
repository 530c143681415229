"""Query strings and masks, which choose the rows of a domain."""

from __future__ import annotations

import ast
import re
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Flags
from ..errors import SurveyError, listing
from .numbers import clean_text, factorize, is_number, read_numbers
from .scope import Scope
from .table import Table

_TOKEN = re.compile(r"""("(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')|`([^`]*)`|@(\w+)""")
_ROW_BY_ROW = {
    *("isin", "between", "isna", "notna", "isnull", "notnull", "abs", "round", "astype"),
    *("eq", "ne", "lt", "le", "gt", "ge", "str", "dt", "year", "month", "quarter"),
    *("startswith", "endswith", "contains", "match", "fullmatch", "lower", "upper", "len"),
}


class Query:
    """A query string with the user's ``@variables``, which any table can be tested against."""

    def __init__(self, text: str) -> None:
        self.text = text
        self._quoted: dict[str, str] = {}
        variables: list[str] = []

        def rewrite(token: re.Match[str]) -> str:
            if token[3]:
                variables.append(token[3])
                return "(0)"
            if token[2] is None:
                return token[0]
            return self._quoted.setdefault(token[2], f"_quoted_{len(self._quoted)}")

        try:
            nodes = list(ast.walk(ast.parse(_TOKEN.sub(rewrite, text).strip(), mode="eval")))
        except SyntaxError as error:
            raise SurveyError(
                f"The query {text!r} is not a valid expression. Compare with ==, and put a column "
                "name with spaces or dots in `backticks`."
            ) from error
        self._code = _TOKEN.sub(lambda token: token[0] if token[3] else rewrite(token), text)
        self.scope = Scope(variables)
        calls = [node.func for node in nodes if isinstance(node, ast.Call)]
        used = dict.fromkeys(n.id for n in nodes if isinstance(n, ast.Name) and n not in calls)
        spelled = {alias: name for name, alias in self._quoted.items()}
        self._names = {alias: spelled.get(alias, alias) for alias in used if alias != "inf"}
        # "size > size.median()" would mean one thing on the sample and another on a frame.
        self.row_by_row = (
            all(node.attr in _ROW_BY_ROW for node in nodes if isinstance(node, ast.Attribute))
            and not any(isinstance(call, ast.Constant) for call in calls)
            and not any(isinstance(v, pd.Series | pd.DataFrame) for v in self.scope.values.values())
        )

    def key(self) -> tuple[Any, ...]:
        """Give a value that two queries share if they have the same text and variables."""
        return self.text, self.scope.fingerprint()

    def columns(self, table: Table) -> list[Any]:
        """List the columns named, as the table spells them."""
        spelled = {str(name): name for name in table.data.columns}
        return [spelled.get(name, name) for name in self._names.values()]

    def mask(self, table: Table) -> Flags:
        whole = Table(table.data, table.role)
        operands = {}
        for alias, name in zip(self._names, self.columns(table), strict=True):
            if name in whole or name not in ("index", *table.data.index.names):
                operands[alias] = _comparable(whole.column(name), whole.title(name))
        try:
            result = pd.DataFrame(operands, index=table.data.index, copy=False).eval(
                self._code.strip(), engine="python", local_dict=self.scope.values, global_dict={}
            )
        except Exception as error:
            raise SurveyError(
                f"The query {self.text!r} failed on the {table.role}: {error}. Check its names, "
                "and convert numbers held as text with pd.to_numeric."
            ) from error
        return read_mask(result, table, f"The query {self.text!r}")


def _comparable(column: pd.Series, title: str) -> Any:
    """Convert a column so that a comparison gives one answer whatever type it arrived in."""
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype) and dtype.ordered or dtype.kind in "mM":
        return column.array
    if dtype.kind in "iub" and not column.hasnans:
        return column.to_numpy(dtype=bool if dtype.kind == "b" else np.int64)
    if dtype.kind == "b":
        return column.astype("boolean").array
    if dtype.kind in "iuf":
        return read_numbers(column, title)
    codes, distinct = factorize(column, title)
    values = [clean_text(value) for value in distinct]
    if all(isinstance(value, bool | np.bool_) for value in values):
        return pd.array([*values, None], dtype="boolean")[codes]
    if all(map(is_number, values)):
        return read_numbers(column, title)
    return np.array([*values, None], dtype=object)[codes]


def read_mask(mask: Any, table: Table, title: str = "where=") -> Flags:
    """Read a mask: a Series by its index, anything else by position. Missing counts as False."""
    index = table.data.index
    if np.ndim(mask) != 1:
        raise SurveyError(f"{title} must give one True or False for each row of the {table.role}.")
    if not isinstance(mask, pd.Series):
        if len(mask) != len(index):
            raise SurveyError(
                f"{title} has {len(mask):,} entries but the {table.role} has {len(index):,} rows. "
                "Give one for each row."
            )
        mask = pd.Series(mask, index=index)
    if pd.api.types.infer_dtype(mask, skipna=True) not in ("boolean", "empty"):
        raise SurveyError(
            f"{title} must give True or False, not values such as {listing(mask.head(3))}. "
            "Write a comparison."
        )
    values = mask.astype("boolean").to_numpy(dtype=bool, na_value=False)
    if mask.index.equals(index):
        return values if table.rows is None else values[table.rows]
    wanted = index if table.rows is None else index.take(table.rows)
    alignable = mask.index.is_unique and index.is_unique and mask.index.nlevels == index.nlevels
    if not alignable or (places := mask.index.get_indexer(wanted)).min(initial=0) < 0:
        raise SurveyError(
            f"{title} cannot be aligned with the {table.role}: its index lacks some of the labels, "
            "or labels repeat. Build the mask from the same DataFrame, or use a query string."
        )
    return values[places]
